"""A goodness-of-fit test on the Rosenblatt transform, calibrated by the parametric bootstrap."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.arrays import ArrayLike, is_concrete, stack
from twcm_jax._core.checks import require_count, require_key
from twcm_jax._core.joint import Joint
from twcm_jax._core.module import Module
from twcm_jax._core.observations import Rows, normalised
from twcm_jax._core.text import table
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_batch
from twcm_jax._fitting.engine.driver import FitOne
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._inference.fitted import require_repeatable, was_fitted_to
from twcm_jax._models.mixture import Mixture
from twcm_jax._numerics.circle import PI, unit
from twcm_jax._numerics.fusion import stored

_ORDERS = 8  # of cosines along each axis, from the constant up


class GoodnessOfFit(Module):
    """The outcome of `goodness_of_fit`. It is a pytree, and indexing picks from a batch.

    Attributes:
        p_value: small if the model does not fit. NaN for a data set that could not be tested.
        statistic: the distance of the data's Rosenblatt transform from uniformity.
        resampled: the statistic of each resample, along a last axis. NaN where its fit failed.
    """

    _fields = ("p_value", "statistic", "resampled")
    p_value: Array
    statistic: Array
    resampled: Array

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("a GoodnessOfFit comes from twcm_jax.goodness_of_fit")

    @property
    def num_converged(self) -> Array:
        """How many resamples the p-value rests on."""
        return jnp.isfinite(self.resampled).sum(-1)

    def __repr__(self) -> str:
        if not (isinstance(self.p_value, Array | np.ndarray) and is_concrete(self)):
            return f"GoodnessOfFit(p_value={self.p_value!r}, statistic={self.statistic!r})"
        shape, count, shown = self.batch_shape, self.resampled.shape[-1], 10
        figures = map(np.ravel, (self.statistic, self.p_value, self.num_converged))
        rows = [["data set", "statistic", "p-value", "refits converged", "at the 5% level"]]
        for i, statistic, p, converged in zip(range(shown), *figures, strict=False):
            index = ", ".join(map(str, np.unravel_index(i, shape or (1,))))
            verdict = "rejected" if p <= 0.05 else "not rejected"
            verdict = "too few resamples to tell" if converged < 19 else verdict
            verdict = "NOT TESTED" if np.isnan(p) else verdict
            rows.append([index, f"{statistic:.2f}", f"{p:.3g}", f"{converged} of {count}", verdict])
        lines = [
            "Goodness of fit, by parametric bootstrap",
            table([row[not shape :] for row in rows], indent=2, right=range(4 if shape else 3)),
        ]
        if (size := math.prod(shape)) > shown:
            lines.append(f"  ... and {size - shown} more")
        if shape:
            p = np.asarray(self.p_value)
            lines.append(f"{(p <= 0.05).sum()} of {size} rejected, {np.isnan(p).sum()} not tested")
        return "\n".join(lines)


def distance(model: Joint, rows: Rows) -> Array:
    """Σ cₖ² / Π(1 + kᵢ), where cₖ is the mean of a product of cosines of the Rosenblatt transform.

    They are orthonormal on the cube, so each cₖ is near 0 if the model is right. Unlike the
    Cramér-von Mises distance, which it resembles, it takes time in proportion to the rows.

    Beyond three variables the cube has too many products, and a copula may have no such transform.
    The sum is then over the pairs (F(xᵢ | the rest), F(xⱼ)), which are independent uniforms too.
    Only complete rows count.
    """
    size = len(rows.columns)
    if rows.seen is not None:
        rows = Rows(rows.columns, normalised(rows.weights * jnp.stack(list(rows.seen)).all(0)))

    def cosines(p: Array) -> Array:
        terms = [jnp.ones_like(p), unit(PI * p).x]
        while len(terms) < _ORDERS:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return jnp.stack([terms[0], *(math.sqrt(2) * term for term in terms[1:])])

    def on_cube(rows: Rows) -> Array:
        first, *others = jax.vmap(cosines, 1)(model._rosenblatt(stack(rows.columns)))
        formula = "in,jn,kn->ijk" if size == 3 else "in,jn->ij"
        return jnp.einsum(formula, first * rows.weights[None], *others, precision="highest")

    def in_pairs(rows: Rows) -> Array:
        padded, x = model._padded(1), dict(enumerate(rows.columns))
        alone = [padded._univariate(i, {})._cdf(x[i]) for i in x]
        given = [padded._univariate(i, {j: x[j] for j in x if j != i})._cdf(x[i]) for i in x]
        a, b = (jax.vmap(cosines)(jnp.stack(stored(p))) for p in (given, alone))
        sums = jnp.einsum("ain,bjn,n->abij", a, b, rows.weights, precision="highest")
        return sums[~np.eye(size, dtype=bool)]

    decay = 1 / np.prod(1 + np.indices((_ORDERS,) * (3 if size == 3 else 2)), axis=0)
    decay.flat[0] = 0
    means = rows.sum(on_cube if size <= 3 else in_pairs).reshape(-1, *decay.shape)
    return (decay.astype(means.dtype)[None] * means**2).sum()


@dataclass(frozen=True)
class _Observed:
    """One data set's statistic, mean log-likelihood and total weight, given the model's arrays."""

    estimator: Estimator
    structure: Any

    def __call__(self, data: Array, weights: Array, *leaves: Array) -> tuple[Array, Array, Array]:
        model = jax.tree.unflatten(self.structure, leaves)
        clean = screening.screen(self.estimator, data, weights)
        total = jnp.where(clean.status > 0, jnp.nan, clean.total)
        value = clean.rows.mean(model._log_rows)
        return total * distance(model, clean.rows), value, clean.total


@dataclass(frozen=True)
class _Resampled:
    """The statistic of `size` draws from a model, refitted. They are padded to `rows`."""

    estimator: Estimator
    structure: Any
    rows: int

    def __call__(self, key: Array, index: Array, size: Array, *leaves: Array) -> Array:
        model = jax.tree.unflatten(self.structure, leaves[: self.structure.num_leaves])
        draw_key, start_key = jax.random.split(jax.random.fold_in(key, index))
        data = model.sample(draw_key, self.rows)
        if self.estimator.missing:
            # Copy the data's pattern of missing cells onto the draws, so that both hold as much
            # information. A row of weight 2 gives its pattern to two draws.
            gaps, given = leaves[-2:]
            ends = jnp.cumsum(jnp.where(gaps.all(1), 0, given))
            data = jnp.where(
                gaps[jnp.searchsorted(ends, jnp.arange(self.rows) + 0.5)], jnp.nan, data
            )
        weights = (jnp.arange(self.rows) < size).astype(data.dtype)
        shared = (start_key,) if isinstance(model, Mixture) else ()
        refit, _ = FitOne(self.estimator)(data, weights, *shared)
        statistic = size * distance(
            refit.model, screening.screen(self.estimator, data, weights).rows
        )
        return jnp.where(refit.converged & (size <= self.rows), statistic, jnp.nan)


def goodness_of_fit(
    key: Array,
    result: FitResult,
    data: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    num_resamples: int = 999,
) -> GoodnessOfFit:
    """Test whether the data could have come from the fitted kind of model.

    The statistic measures how far the data's Rosenblatt transform is from independent uniforms.
    Each resample is drawn from the fitted model and refitted in the same way as `result`, so the
    p-value allows for the estimation. It assumes independent rows and values that are not rounded.

    Args:
        key: a JAX random key.
        result: from `fit` or `fit_mixture`; a batch gives a batch of tests.
        data, weights: those that were fitted. A row of weight 2 counts twice, so a resample has as
            many rows as the weights add up to. Under `jit` they may add up to at most the rows.
        num_resamples: the smallest p-value is 1 / (1 + num_resamples). Resamples whose fit does not
            converge are left out.

    Raises:
        ValueError: if the fit did not converge, or was not made from these data and weights. In a
            batch or under `jit`, such a data set has a NaN p-value.
    """
    key, count = require_key(key), require_count(num_resamples, "num_resamples")
    if not isinstance(result, FitResult) or not isinstance(result.model, Joint):
        found = result.model if isinstance(result, FitResult) else result
        raise ValueError(
            f"result must be what fit or fit_mixture returned; got {type(found).__name__}"
            + " in a FitResult" * (found is not result)
        )
    require_repeatable(result, "a test of fit is")
    (size,), estimator, shape = result.model.event_shape, result._estimator, result.batch_shape
    result.model._require_conditionals(None if size <= 3 else size - 1)
    inputs = prepare(data, weights, size)
    if inputs.batch_shape != shape:
        raise ValueError(
            f"the result has batch shape {shape}, but the data and weights have "
            f"{inputs.batch_shape}; pass those that were fitted"
        )
    leaves, structure = jax.tree.flatten(result.model._astype(inputs.data.dtype))
    ranks, rows = [leaf.ndim - len(shape) for leaf in leaves], inputs.data.shape[-2]
    statistic, value, total = map_batch(
        _Observed(estimator, structure), (*inputs[:2], *leaves), (2, 1, *ranks), shape, rows
    )
    sizes = _sizes(result, value, total)

    # The number of rows must be known before anything runs, but traced weights are not.
    if is_concrete(inputs.weights):
        totals = np.asarray(inputs.weights).sum(-1, np.float64)
        rows = max(rows, round(totals[np.isfinite(totals)].max(initial=0)))
    index = np.arange(math.prod(shape) * count, dtype=np.uint32).reshape(*shape, count)
    extras = [jnp.expand_dims(a, len(shape)) for a in (sizes, *leaves)]
    if estimator.missing:
        extras += [jnp.isnan(inputs.data)[..., None, :, :], inputs.weights[..., None, :]]
        ranks += [2, 1]
    resampled = map_batch(
        _Resampled(estimator, structure, rows),
        (key, index, *extras),
        (0, 0, 0, *ranks),
        index.shape,
        rows * estimator.copies,
    )
    return _conclude(jnp.where(jnp.isnan(sizes), jnp.nan, statistic), resampled)


def _sizes(result: FitResult, value: Array, total: Array) -> Array:
    """How many rows each data set's resamples need, or NaN where it cannot be tested."""
    same = was_fitted_to(result, value, total)
    enough = jnp.round(total) > result._estimator.num_params
    if not result.batch_shape and is_concrete(same, result):
        if not result.converged:
            raise ValueError(f"only a fit that converged can be tested, but {result.reason}")
        if not same:
            raise ValueError(
                f"pass the data and weights that were fitted: the fit had {result.num_obs:.10g} "
                f"rows and log-likelihood {result.log_likelihood:.2f}, but these have "
                f"{total:.10g} and {value * total:.2f}"
            )
        if not enough:
            raise ValueError(f"weights count rows, and these add up to only {total:.4g}")
    size = jnp.round(total).astype(value.dtype)
    return jnp.where(result.converged & same & enough, size, jnp.nan)


@jax.jit
def _conclude(statistic: Array, resampled: Array) -> GoodnessOfFit:
    converged = jnp.isfinite(resampled).sum(-1, statistic.dtype)
    beyond = (resampled >= statistic[..., None]).sum(-1, statistic.dtype)
    p_value = jnp.where(converged > 0, (1 + beyond) / (1 + converged), jnp.nan)
    return GoodnessOfFit._new(p_value=p_value, statistic=statistic, resampled=resampled)
