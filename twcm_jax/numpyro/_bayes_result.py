"""The result of a Bayesian fit."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike, is_concrete
from twcm_jax._core.checks import require_count
from twcm_jax._core.module import Module
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import REASONS, Status
from twcm_jax._core.text import table
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._io.extras import require
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.circle import wrap
from twcm_jax.numpyro import _diagnostics
from twcm_jax.numpyro._bayes_model import BayesModel

_PAIRS = ("12", "13", "23")
_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400


class BayesResult(Module):
    """Posterior draws and how the sampling went. It is a pytree, and indexing picks from a batch.

    The diagnostics are computed on the host, so read them outside `jit`.

    Attributes:
        model: the draws, as a TWCM whose last batch axis runs through each chain in turn.
        numpyro_model: the `BayesModel` that was sampled.
    """

    _fields = ("_seed", "model", "numpyro_model", "_statistics")
    _seed: Array
    model: TWCM
    numpyro_model: BayesModel
    _statistics: dict[str, Array]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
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
        """The draws by name: "loc_0" and the like, "phi", "rho", "hub" and "signs".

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
        """A new data set for each draw: shape (..., draws, num_rows, 3), by default as many rows as
        were fitted.
        """
        rows = self.numpyro_model._weights.shape[-1] if num_rows is None else num_rows
        return _replicate(self.model, key, require_count(rows, "num_rows"))

    def pointwise_log_likelihood(self, data: ArrayLike | None = None) -> Array:
        """Each row's log-density under each draw, of shape (..., draws, rows).

        Args:
            data: other rows to score. The default is the fitted rows, each times its weight.
        """
        fitted = self.numpyro_model
        if data is None:
            data, weights = jnp.stack(fitted._columns, -1), fitted._weights
        else:
            data, weights, *_ = prepare(data, None)
            data = self.model._points(data)
        return _score(self.model, data, weights)

    def to_arviz(self, *, predictive: bool = True) -> Any:
        """The posterior, sampler statistics, data and pointwise log-likelihoods, in ArviZ's form.

        Rows of weight 0 are left out. `predictive` adds a new data set for each draw.
        """
        self.numpyro_model._require_one()
        arviz = require("arviz", "arviz", "a posterior in ArviZ")
        rows = np.flatnonzero(np.asarray(self.numpyro_model._weights) != 0)
        data = jnp.stack(self.numpyro_model._columns, -1)[rows]
        posterior = self.samples
        if np.iscomplexobj(phi := posterior["phi"]):
            posterior |= {"phi": abs(phi), "phase": _diagnostics.about_mean(np.angle(phi), 0)}
        draws: dict[str, Any] = {
            "posterior": {n: a for n, a in posterior.items() if n not in self._fixed()},
            "log_likelihood": {"x": np.asarray(self.pointwise_log_likelihood())[:, rows]},
        }
        if predictive:
            key = jax.random.key(self._seed)
            draws["posterior_predictive"] = {"x": self.predictive(key, len(rows))}
        groups = jax.tree.map(lambda a: np.reshape(a, (self.num_chains, -1, *a.shape[1:])), draws)
        groups["sample_stats"] = self._statistics
        groups["observed_data"] = {"x": np.where(self.model.circular, wrap(data), data)}
        groups = jax.tree.map(np.asarray, groups)
        dims = {name: ["pair"] for name in ("phi", "phase", "rho")} | {"signs": ["column"]}
        coords = {"pair": list(_PAIRS), "row": rows, "column": list(self._names())}
        parts = {}
        for group, values in groups.items():
            names = dims | {"x": ["row"] if group == "log_likelihood" else ["row", "column"]}
            parts[group] = _dataset(values, names, coords, group != "observed_data")
        parts["posterior"].attrs.update(converged=int(self.converged), reason=self.reason)
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.InferenceData(**parts)
        return require("xarray", "arviz", "a posterior in ArviZ").DataTree.from_dict(parts)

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
        return self.columns or ("x1", "x2", "x3")

    def _fixed(self) -> tuple[str, ...]:
        """The entries of `samples` that this kind of dependence does not infer."""
        fixed = {"standard": ("signs",), "independent": ("signs", "hub", "phi", "rho")}
        return fixed.get(self.model.copula.dependence, ())

    @cached_property
    def _samples(self) -> dict[str, np.ndarray]:
        samples = {}
        for i, marginal in enumerate(self.model.marginals):
            for name, kind in marginal.parameters.items():
                draws = np.asarray(getattr(marginal, name))
                is_angle = kind == "angle"
                samples[f"{name}_{i}"] = _diagnostics.about_mean(draws, -1) if is_angle else draws
        values = map(np.asarray, _read(self.model.copula))
        return samples | dict(zip(("phi", "rho", "hub", "signs"), values, strict=True))

    @cached_property
    def _scalars(self) -> dict[str, np.ndarray]:
        """The continuous parameters' draws. Those of φ also reveal a hub that is stuck."""
        scalars = {name: a for name, a in self._samples.items() if "_" in name}
        phi = np.moveaxis(self._samples["phi"], -1, 0)
        for pair, draws in zip(_PAIRS, phi, strict=True):
            if np.iscomplexobj(draws):
                scalars[f"phi_{pair}"] = abs(draws)
                scalars[f"phase_{pair}"] = _diagnostics.about_mean(np.angle(draws), -1)
            elif "phi" not in self._fixed():
                scalars[f"phi_{pair}"] = draws
        return scalars

    def _measure(self, measure: Callable[[np.ndarray], float]) -> dict[str, Any]:
        def along(draws: np.ndarray) -> float:
            return measure(draws.reshape(self.num_chains, -1))

        return {name: np.apply_along_axis(along, -1, a)[()] for name, a in self._scalars.items()}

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
        names = self._names()
        about = dict(zip(_PAIRS, map(" ~ ".join, combinations(names, 2)), strict=True))
        for i, marginal in enumerate(self.model.marginals):
            about[str(i)] = f"{names[i]}, {marginal.name}"
        rows = [["", "", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"]]
        for name, draws in self._scalars.items():
            figures = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
            checks = f"{self._r_hat[name]:.3f}", f"{self._ess[name]:.0f}"
            label = about[name.rpartition("_")[2]]
            rows.append([name, label, *(f"{x:.4g}" for x in figures), *checks])
        choices = {
            "hub": (names[hub] for hub in self._samples["hub"]),
            "signs": ("".join("-+"[int(s > 0)] for s in row) for row in self._samples["signs"]),
        }
        chains, kept = self._statistics["diverging"].shape
        outcome = "converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        lines = [
            f"TWCM posterior ({self.model.copula.dependence} dependence), {chains} chains of "
            f"{kept} draws: {outcome}",
            table(rows, indent=2, right=range(2, 8)),
        ]
        for name, drawn in choices.items():
            if name not in self._fixed() and np.isfinite(self._samples["phi"]).all():
                shares = (f"{k} {n / (chains * kept):.3f}" for k, n in Counter(drawn).most_common())
                lines.append(f"probability of {name}: {', '.join(shares)}")
        return "\n".join([*lines, f"divergences: {self.num_divergences}"])


def _dataset(
    values: dict[str, Any], dims: dict[str, Any], coords: dict[str, Any], drawn: bool
) -> Any:
    """One of ArviZ's groups. Its two versions agree on this, and not on their converters."""
    xarray = require("xarray", "arviz", "a posterior in ArviZ")
    lead = ["chain", "draw"] if drawn else []
    group = xarray.Dataset({name: (lead + dims.get(name, []), a) for name, a in values.items()})
    return group.assign_coords({d: coords.get(d, np.arange(n)) for d, n in group.sizes.items()})


@jax.jit
def _read(copula: Any) -> tuple[Array, ...]:
    return copula.phi, copula.rho, copula.hub, copula.signs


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


@jax.jit
def _score(model: TWCM, data: Array, weights: Array) -> Array:
    shape, rows = model.batch_shape[:-1], data.shape[-2]
    if np.broadcast_shapes(shape, data.shape[:-2]) != shape:
        raise ValueError(f"data of shape {data.shape} do not suit fits of batch shape {shape}")
    data = jnp.broadcast_to(data, (*shape, rows, 3)).reshape(-1, rows, 3).astype(model.dtype)
    which = jnp.broadcast_to(jnp.arange(len(data)).reshape(*shape, 1), model.batch_shape)
    values = _over_draws(lambda draw, i: draw.log_prob(data[i]), model, which, rows)
    return values * jnp.broadcast_to(weights, (*shape, rows))[..., None, :].astype(values.dtype)
