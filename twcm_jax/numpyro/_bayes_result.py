"""The result of a Bayesian fit."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.folding import Fold
from twcm_jax._core.arrays import ArrayLike, is_concrete
from twcm_jax._core.checks import require_count
from twcm_jax._core.module import Module
from twcm_jax._core.parameters import ANGLES, Parameters, column_names, pair_labels
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import REASONS, Status
from twcm_jax._core.text import table
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.step import count_params
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.circle import wrap
from twcm_jax.numpyro import _diagnostics
from twcm_jax.numpyro._arviz import to_arviz
from twcm_jax.numpyro._bayes_model import BayesModel
from twcm_jax.numpyro._priors import layout

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400


class _Scalar(NamedTuple):
    draws: np.ndarray
    about: str  # the variables that it describes

    @classmethod
    def of(cls, draws: np.ndarray, kind: str, about: str) -> Self:
        if kind == "folded_phase":  # The data do not give its sign.
            return cls(abs(draws), about)
        return cls(_diagnostics.about_mean(draws, -1) if kind in ANGLES else draws, about)


class BayesResult(Module):
    """Posterior draws and how the sampling went. It is a pytree, and indexing picks from a batch.

    The diagnostics are computed on the host, so read them outside `jit`.

    Attributes:
        model: the draws, as a TWCM whose last batch axis runs through each chain in turn.
        numpyro_model: the `BayesModel` that was sampled.
        columns: the names of the data's columns, if they had any.
        num_chains: how many chains were run.
        num_divergences: how many of the sampler's steps diverged.
    """

    _fields = ("_seed", "model", "numpyro_model", "_statistics")
    _seed: Array
    model: TWCM
    numpyro_model: BayesModel
    _statistics: dict[str, Array]

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("a BayesResult comes from fit_bayes")

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.numpyro_model._names

    @property
    def num_chains(self) -> int:
        return self._statistics["diverging"].shape[-2]

    @property
    def num_divergences(self) -> Array:
        return self._statistics["diverging"].sum((-2, -1))

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws by name: "loc_0" and the like, and the copula's, such as "phi" and "hub".

        An angle's draws lie within π of their mean direction, so ordinary summaries suit them.
        """
        return dict(self._samples)

    @property
    def r_hat(self) -> dict[str, Any]:
        """The rank-normalised split R-hat of each parameter, named as in the table."""
        return dict(self._r_hat)

    @property
    def ess(self) -> dict[str, Any]:
        """The bulk effective sample size of each parameter."""
        return dict(self._ess)

    @property
    def converged(self) -> Any:
        """Whether no step diverged, every R-hat is below 1.01, and every ESS is at least 400."""
        return self.reason == "converged"

    @property
    def reason(self) -> Any:
        """What is wrong with the run, or "converged": a string, or an array of them for a batch."""
        words = np.empty(self.batch_shape, object)
        for index in np.ndindex(self.batch_shape):
            words[index] = self._reason(index)
        return words if words.ndim else words.item()

    def predictive(self, key: Array, num_rows: int | None = None) -> Array:
        """A new data set for each draw: shape (..., draws, num_rows, d), by default as many rows as
        were fitted.
        """
        rows = self.numpyro_model._rows.weights.shape[-1] if num_rows is None else num_rows
        return _replicate(self.model, key, require_count(rows, "num_rows"))

    def pointwise_log_likelihood(self, data: ArrayLike | None = None) -> Array:
        """Each row's log-density under each draw, of shape (..., draws, rows).

        Args:
            data: other rows to score. The default is the fitted rows, each times its weight. After
                a fit with `missing="integrate"`, NaN cells are integrated out.
        """
        step = self.numpyro_model._step
        if data is None:
            data, weights = self._data(), self.numpyro_model._rows.weights
        else:
            data, weights, *_ = prepare(data, None, step.form.size)
            self.model._observed_points(data, (data == data) | (not step.missing))
        return _score(self.model, data, weights, step.missing)

    def to_arviz(self, *, predictive: bool = True) -> Any:
        """The posterior, sampler statistics, data and pointwise log-likelihoods, in ArviZ's form.

        Rows of weight 0 are left out. `predictive` adds a new data set for each draw.
        """
        self.numpyro_model._require_one()
        rows = np.flatnonzero(np.asarray(self.numpyro_model._rows.weights) != 0)
        posterior = {name: a for name, a in self._samples.items() if name not in self._fixed()}
        dims = {name: list(axes) for name, axes in self.model.copula._reported().items()}
        for name in [name for name, a in posterior.items() if np.iscomplexobj(a)]:
            posterior["phase"] = _diagnostics.about_mean(np.angle(posterior[name]), 0)
            posterior[name], dims["phase"] = abs(posterior[name]), dims[name]
        draws: dict[str, dict[str, ArrayLike]] = {
            "posterior": dict(posterior),
            "log_likelihood": {"x": np.asarray(self.pointwise_log_likelihood())[:, rows]},
        }
        if predictive:
            key = jax.random.key(self._seed)
            draws["posterior_predictive"] = {"x": self.predictive(key, len(rows))}
        groups = jax.tree.map(lambda a: np.reshape(a, (self.num_chains, -1, *a.shape[1:])), draws)
        data, names = self._data()[rows], list(self._names())
        groups["sample_stats"] = self._statistics
        groups["observed_data"] = {"x": np.where(self.model.circular, wrap(data), data)}
        pairs = [pair.spelled(names) for pair in pair_labels("", "", len(names))]
        coords = {"pair": pairs, "row": rows, "column": names, "other_column": names}
        outcome = {"converged": int(self.converged), "reason": self.reason}
        return to_arviz(jax.tree.map(np.asarray, groups), dims, coords, outcome)

    def __repr__(self) -> str:
        if not (isinstance(self._seed, Array | np.ndarray) and is_concrete(self)):
            return f"BayesResult({self.model!r})"
        if not self.batch_shape:
            return self._table()
        reasons = self.reason
        failed = [i for i in np.ndindex(self.batch_shape) if reasons[i] != "converged"]
        lines = [
            f"TWCM posteriors of batch shape {self.batch_shape}: "
            f"{reasons.size - len(failed)} of {reasons.size} converged",
            *(f"  {', '.join(map(str, i))}: NOT CONVERGED: {reasons[i]}" for i in failed[:10]),
        ]
        return "\n".join(lines + [f"  ... and {len(failed) - 10} more"] * (len(failed) > 10))

    def _names(self) -> tuple[str, ...]:
        return column_names(self.columns, self.model.event_shape[0])

    def _data(self) -> Array:
        """The fitted rows, with NaN in the cells that were not seen."""
        columns, _, seen = self.numpyro_model._rows
        data = jnp.stack(list(columns), -1)
        return data if seen is None else jnp.where(jnp.stack(list(seen), -1), data, jnp.nan)

    def _fixed(self) -> list[str]:
        """The entries of `samples` that are not inferred."""
        form = self.numpyro_model._step.form
        if not form.num_params:
            return list(self.model.copula._reported())
        chosen = self.model.copula._choices().signed and form.log_charts > np.log(layout(form).hubs)
        return ["hub"] * (layout(form).hubs == 1) + ["signs"] * (not chosen)

    @cached_property
    def _copula(self) -> tuple[dict[str, np.ndarray], Parameters]:
        return jax.device_get(_read(self.model.copula, self.model._fold))

    @cached_property
    def _scalars(self) -> dict[str, _Scalar]:
        """The continuous parameters' draws. The copula's also reveal a hub that is stuck."""
        names, scalars = self._names(), {}
        for i, marginal in enumerate(self.model.marginals):
            for name, kind in marginal.parameters.items():
                about = f"{names[i]}, {marginal.name}"
                scalars[f"{name}_{i}"] = _Scalar.of(
                    np.asarray(getattr(marginal, name)), kind, about
                )
        named = self._copula[1]
        each = zip(named.labels, np.moveaxis(np.asarray(named.values), -1, 0), strict=True)
        for label, draws in sorted(each, key=lambda pair: pair[0].variables):
            name = label._replace(name=label.name + "_" * bool(label.variables)).spelled(names)
            about = " ~ ".join(names[i] for i in label.variables) or "copula"
            scalars[name] = _Scalar.of(draws, label.kind, about)
        return scalars

    @cached_property
    def _samples(self) -> dict[str, np.ndarray]:
        of_marginals = list(self._scalars)[: count_params(self.numpyro_model._step.families)]
        plain = [name for name in self._copula[0] if name in self._scalars]
        own = {name: self._scalars[name].draws for name in of_marginals + plain}
        return own | {name: a for name, a in self._copula[0].items() if name not in own}

    def _measure(self, measure: Callable[[np.ndarray], float]) -> dict[str, Any]:
        def along(draws: np.ndarray) -> float:
            return measure(draws.reshape(self.num_chains, -1))

        return {n: np.apply_along_axis(along, -1, s.draws)[()] for n, s in self._scalars.items()}

    @cached_property
    def _r_hat(self) -> dict[str, Any]:
        return self._measure(_diagnostics.r_hat)

    @cached_property
    def _ess(self) -> dict[str, Any]:
        return self._measure(_diagnostics.ess)

    def _reason(self, index: tuple[int, ...]) -> str:
        if status := int(np.asarray(self.numpyro_model._status)[index]):
            return REASONS[Status(status)]
        names = list(self._scalars)
        r_hat, ess = (np.array([d[n][index] for n in names]) for d in (self._r_hat, self._ess))
        if np.isnan(r_hat).any():
            return "the draws are not finite, or never moved"
        faults = []
        if count := np.asarray(self._statistics["diverging"])[index].sum():
            faults.append(f"{count} of the steps diverged")
        if not r_hat.max() < _LARGEST_R_HAT:
            faults.append(f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}")
        if not ess.min() >= _LEAST_ESS:
            faults.append(f"the effective sample size is {ess.min():.0f} for {names[ess.argmin()]}")
        return "; ".join(faults) or "converged"

    def _table(self) -> str:
        rows = [["", "", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"]]
        for name, (draws, about) in self._scalars.items():
            figures = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
            checks = f"{self._r_hat[name]:.3f}", f"{self._ess[name]:.0f}"
            rows.append([name, about, *(f"{x:.4g}" for x in figures), *checks])
        chains, kept = self._statistics["diverging"].shape
        outcome = "converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        lines = [
            f"TWCM posterior ({self.numpyro_model._about()}), {chains} chains of {kept} draws: "
            f"{outcome}",
            table(rows, indent=2, right=range(2, 8)),
        ]
        names, (hubs, signs, _) = self._names(), jax.device_get(self.model.copula._choices())
        choices = {}
        if "hub" not in self._fixed():
            choices["probability of hub"] = [names[hub] for hub in hubs]
        if "signs" not in self._fixed():
            inferred = len(layout(self.numpyro_model._step.form).signs) > 1
            title = "probability of signs" if inferred else "signs, from the pairwise moments"
            choices[title] = ["".join("-+"[int(s > 0)] for s in row) for row in signs]
        for title, drawn in choices.items() if np.isfinite(self._copula[1].values).all() else ():
            shares = (f"{k} {n / len(drawn):.3f}" for k, n in Counter(drawn).most_common())
            lines.append(f"{title}: {', '.join(shares)}")
        return "\n".join([*lines, f"divergences: {self.num_divergences}"])


@jax.jit(static_argnums=1)
def _read(copula: Copula, fold: Fold) -> tuple[dict[str, Array], Parameters]:
    """The draws of what the copula reports, and of its continuous parameters one by one."""

    def named(draw: Copula) -> Parameters:
        return draw._named(draw, fold)

    for _ in copula.batch_shape:
        named = jax.vmap(named)
    return {name: getattr(copula, name) for name in copula._reported()}, named(copula)


def _over_draws(function: Callable[..., Array], model: TWCM, extra: Array, rows: int) -> Array:
    """`function(draw, entry of extra)`, in batches small enough to bound the memory."""
    shape = model.batch_shape
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), (model, extra))
    width = max(w for w in range(1, max(working_set() // rows, 1) + 1) if shape[-1] % w == 0)
    values = lax.map(lambda pair: function(*pair), flat, batch_size=width)
    return values.reshape(shape + values.shape[1:])


@jax.jit(static_argnums=2)
def _replicate(model: TWCM, key: Array, rows: int) -> Array:
    keys = jax.random.split(key, model.batch_shape)
    return _over_draws(lambda draw, key: draw.sample(key, (rows,)), model, keys, rows)


@jax.jit(static_argnums=3)
def _score(model: TWCM, data: Array, weights: Array, missing: bool) -> Array:
    shape, (rows, size) = model.batch_shape[:-1], data.shape[-2:]
    if np.broadcast_shapes(shape, data.shape[:-2]) != shape:
        raise ValueError(f"data of shape {data.shape} do not suit fits of batch shape {shape}")
    data = jnp.broadcast_to(data, (*shape, rows, size)).reshape(-1, rows, size).astype(model.dtype)

    def score(draw: TWCM, i: Array) -> Array:
        return draw.log_prob(data[i], ~jnp.isnan(data[i]) if missing else None)

    which = jnp.broadcast_to(jnp.arange(len(data)).reshape(*shape, 1), model.batch_shape)
    values = _over_draws(score, model, which, rows)
    return values * jnp.broadcast_to(weights, (*shape, rows))[..., None, :].astype(values.dtype)
