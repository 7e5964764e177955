"""The best density that the data allow, in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from twcm_jax._core.arrays import ArrayLike, is_concrete
from twcm_jax._core.checks import parse_missing, require_key
from twcm_jax._core.module import take
from twcm_jax._core.status import Status
from twcm_jax._fitting.em.gaussian_step import GaussianStep
from twcm_jax._fitting.em.stereographic_step import StereographicStep
from twcm_jax._fitting.em.summed import Summed
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._marginals.normal import LogNormal
from twcm_jax._models.mixture import Mixture
from twcm_jax._selection.density import ladder, stacking
from twcm_jax._selection.density.density_result import DensityResult
from twcm_jax._selection.density.training_rows import Sample, sample_of
from twcm_jax._selection.selection import select

# The lightest components are dropped, up to this much weight in all.
_NEGLIGIBLE = 1e-4
# A stereographic t cannot be nearly uniform. If components that are wider than this variance hold
# this share of the angles, Gaussian copulas of von Mises laws are tried too.
_BROAD, _BROAD_SHARE = 1.0, 0.2


@dataclass(frozen=True)
class _Recipe(Estimator):
    """What a result needs to know of how it was fitted."""

    families: Families
    method: str
    missing: bool
    smoothed: bool = True


class _Stack(NamedTuple):
    step: Summed
    model: Mixture  # on the host
    count_weights: dict[int, float]
    held_out: dict[str, float]


def fit_density(
    key: Array,
    data: ArrayLike,
    *,
    circular: bool | Sequence[bool] | None = None,
    groups: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    missing: str = "raise",
) -> DensityResult:
    """Estimate the density of angles, and any linear variables beside them, with nothing to tune.

    Mixtures of 1, 2, 4, ... components are fitted to six folds, and averaged with the weights that
    best predict the rows held out. The result's `model` is one ordinary `Mixture`, and its
    `held_out` has the cross-validated scores. This function cannot run inside `jit`.

    Args:
        key: a JAX random key, for the starts.
        data: shape (n, d), with angles in radians; or a DataFrame or `Dataset`. It needs 20 rows.
        circular: which columns are angles. By default, those that a `Dataset` says, and otherwise
            all. A linear column whose values are all above 0 is modelled as positive.
        groups: a label for each row, such as its protein or its run. Rows that share one are held
            out together. By default, a `Dataset`'s groups, or else blocks of consecutive rows.
        weights: shape (n,). Only their ratios matter, and a row of weight 0 is ignored.
        missing: "integrate" takes a NaN cell as unobserved. With "raise", NaN is a bad value.

    Raises:
        ValueError: for a bad shape, option or value.
    """
    key, inputs = require_key(key), prepare(data, weights)
    if not is_concrete(inputs.data, inputs.weights, key, jax.device_put(0)):
        raise ValueError(
            "fit_density cannot run inside jit or vmap: the data decide what it returns"
        )
    if groups is None and len(getattr(data, "groups", ())) > 1:
        groups = getattr(data, "group_index", None)
    sample = sample_of(inputs, circular, groups, parse_missing(missing))
    families, gaps = sample.families, bool(np.isnan(sample.values).any())

    with tqdm(unit="component", delay=2, disable=None, leave=False) as progress:
        found = []
        if all(family.circular for family in families):
            found.append(_stack(key, StereographicStep(families, gaps), sample, progress))
        if not found or _is_broad(found[0]):
            found.append(_stack(key, GaussianStep(families, gaps), sample, progress))
        best = max(found, key=lambda stack: stack.held_out["density"])
        progress.set_description("single TWCMs")
        twcm, twcm_score = _best_twcm(sample, missing, inputs.names)

    def on_device(tree: object) -> object:
        return jax.tree.map(lambda a: jnp.asarray(np.asarray(a, inputs.data.dtype)), tree)

    model: Mixture = on_device(best.model)  # type: ignore[assignment]
    logs = model.log_prob(sample.values, ~np.isnan(sample.values) if gaps else None)
    return DensityResult._new(
        model=model,
        log_likelihood=on_device(np.asarray(logs, float) @ sample.weights),
        num_obs=on_device(sample.weights.sum()),
        status=jnp.asarray(int(Status.CONVERGED), jnp.int32),
        history=None,
        held_out=on_device(best.held_out | twcm_score),
        twcm=twcm,
        count_weights=on_device(best.count_weights),
        num_folds=len(sample.folds),
        columns=inputs.names,
        _estimator=_Recipe(families, best.step.label, parse_missing(missing)),
    )


def _stack(key: Array, step: Summed, sample: Sample, progress: tqdm) -> _Stack:
    rungs = ladder.climb(key, step, sample.measured(), sample.folds, progress)
    if not rungs:
        raise ValueError(
            "no mixture gives every held-out row a density; look for wild values, such as codes "
            "for missing data, or rescale the linear columns"
        )
    scored, logs = np.concatenate(sample.folds), np.stack([rung.logs for rung in rungs], axis=1)
    weights = sample.weights[scored] / sample.weights[scored].sum()
    sizes = np.array([rung.size * len(rung.fits) for rung in rungs])
    shares = stacking.stack(logs[0], sizes, weights, sample.groups[scored])

    kept, parts = np.flatnonzero(shares), []
    count_weights: dict[int, float] = {}
    for i in kept:
        count, fits, _ = rungs[i]
        count_weights[count] = count_weights.get(count, 0.0) + shares[i]
        offset = np.log(shares[i] / len(fits))
        parts += [fit._replace(log_weights=fit.log_weights + offset) for fit in fits]
    fair = stacking.nested(logs[0, kept], weights, sample.labels()[scored])
    joint, *margins = (stacking.mixed(each[kept], fair) @ weights for each in logs)
    held_out = {"density": joint, "independent": sum(margins)}
    return _Stack(step, _pruned(parts), count_weights, held_out)


def _pruned(parts: Sequence[Mixture]) -> Mixture:
    """All the parts' components, heaviest first, less those that carry no weight."""
    whole = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    order = np.argsort(whole.log_weights, kind="stable")
    whole = take(whole, order[np.exp(whole.log_weights[order]).cumsum() > _NEGLIGIBLE][::-1])
    logs = whole.log_weights.astype(float)
    return whole._replace(log_weights=logs - np.logaddexp.reduce(logs))


def _is_broad(stack: _Stack) -> bool:
    variances = 4 * (stack.model.components.scale_tril**2).sum(-1)
    return bool(np.exp(stack.model.log_weights) @ (variances > _BROAD).mean(1) > _BROAD_SHARE)


def _best_twcm(
    sample: Sample, missing: str, names: tuple[str, ...] | None
) -> tuple[FitResult | None, dict[str, float]]:
    """The TWCM that best predicts the same folds, and its score."""
    if len(sample.families) > 3 or (sample.labels() < 0).any():
        return None, {}

    def pool(family: type[Marginal]) -> list[str]:
        if family.circular:
            return ["von_mises", "wrapped_cauchy"]
        return ["log_normal", "weibull"] if family is LogNormal else ["normal"]

    try:
        found = select(
            sample.values,
            list(map(pool, sample.families)),
            criterion="held_out",
            weights=sample.weights,
            folds=len(sample.folds),
            groups=sample.labels(),
            missing=missing,
        )
    except ValueError:  # as with heavy ties, which the mixtures' prior withstands
        return None, {}
    score = found.candidates[0].held_out / sample.weights.sum()
    return found.best._replace(columns=names), {"twcm": score}
