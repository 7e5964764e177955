"""A stationary autoregression of order 2, built on the copula."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.wrapped_cauchy.kernel import Kernel
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_count, require_level
from twcm_jax._core.module import select
from twcm_jax._core.parameters import Parameters
from twcm_jax._core.prediction import Prediction, predict
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.series import lags
from twcm_jax._models.series.process import Process
from twcm_jax._models.series.sequences import fill_gaps, latest
from twcm_jax._models.tilted import Tilted, cdf_start
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import TAU, Point


class History(NamedTuple):
    """What each step is conditioned on: the last value seen, and the one just before it."""

    last: Array  # the index of that value
    steps: Array  # how long ago it was, or 0 if there is none or this step is itself missing
    known: Array  # whether the step before it was seen

    @classmethod
    def of(cls, seen: Array, starts: Array) -> Self:
        last, first = jnp.pad(latest(seen)[:-1], (1, 0), constant_values=-1), latest(starts)
        steps = jnp.where(seen & (last >= first), jnp.arange(len(seen), dtype=last.dtype) - last, 0)
        return cls(last, steps, (last > first) & seen[last - 1])

    @property
    def complete(self) -> Array:
        return self.known & (self.steps == 1)

    def rows(self, x: Array) -> tuple[Array, ...]:
        """The series as rows that can be scored in any order."""
        return x, x[self.last], x[self.last - 1], self.steps, self.known


@saved_as("AR2")
class AR2(Process):
    """A series in which xₜ follows a TWCM's law of x₁ given (x₂, x₃) = (xₜ₋₁, xₜ₋₂).

    It starts in its stationary law, so it is strictly stationary for every copula. The copula's own
    `phi` are in general not the series' correlations: read those from `autocorrelation`.

    Across a gap, each value is conditioned on the last one seen, and on the one just before that if
    it was seen too. Each such law is exact. Their product is the likelihood, except that the second
    value after a gap ignores what came before the gap.

    Args:
        copula: a TWCC of standard dependence, for (xₜ, xₜ₋₁, xₜ₋₂) in that order.
        marginal: the distribution of every xₜ, circular or linear.
    """

    _fields = ("copula", "marginal")
    copula: TWCC
    marginal: Any

    def __init__(self, copula: TWCC, marginal: Marginal) -> None:
        if not isinstance(copula, TWCC) or copula.dependence != "standard":
            raise ValueError(
                "copula must be a TWCC of standard dependence, without signs or phases; "
                f"got {copula!r}"
            )
        if not isinstance(marginal, Marginal):
            raise ValueError(
                f"marginal must be a distribution, such as VonMises(0.0, 2.0); got {marginal!r}"
            )
        shape = arrays.broadcast_shapes(copula=copula.batch_shape, marginal=marginal.batch_shape)
        self._set(copula=copula._broadcast(shape), marginal=marginal._broadcast(shape))

    @property
    def event_shape(self) -> Shape:
        return ()

    def autocorrelation(self, num_lags: int) -> Array:
        """E cos(uₜ₊ₕ - uₜ) for h = 1, ..., `num_lags` along a last axis, with u = 2πF(x)."""
        steps = np.arange(require_count(num_lags, "num_lags")) + 1
        return self._run(AR2._autocorrelation, np.zeros(1, self.dtype), None, steps)

    def forecast(self, series: ArrayLike, steps: int, *, level: ArrayLike = 0.95) -> Prediction:
        """(point, lower, upper) for each of the next `steps` values, along a last axis.

        They are as in `TWCM.predict`: the median, and for an angle the shortest arc of probability
        `level`, anticlockwise from `lower` to `upper`. `series` is as in `log_prob`.
        """
        law = self._future(series, steps)
        level = require_level(level, law.dtype)
        shape = arrays.broadcast_shapes(forecasts=law._kernel.batch_shape, level=level.shape)
        return _predict(law, arrays.broadcast_to(level, shape))

    def forecast_distribution(self, series: ArrayLike, steps: int) -> Any:
        """The law of each of the next `steps` values on its own, along a last batch axis.

        It has `log_prob`, `cdf`, `icdf` and `sample`.
        """
        law = self._future(series, steps)
        return law._replace(_marginal=law._marginal._broadcast(law._kernel.batch_shape))

    def __repr__(self) -> str:
        return f"AR2({self.copula!r}, {self.marginal!r})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        first, second = self.autocorrelation(2).tolist()
        return [
            *self.marginal._describe(names),
            ["series", "autocorrelation", f"lag 1 {first:.4f}, lag 2 {second:.4f}"],
            *self.copula._describe(["t", "t-1", "t-2"]),
        ]

    def _circular(self) -> bool:
        return self.marginal.circular

    def _support(self, variable: int) -> tuple[float, float]:
        return self.marginal.support

    def _ahead(self, steps: Array, lag: Array, known: Array) -> Point:
        return lags.ahead(self.copula.hub, self.copula._xi, steps, lag, known)

    def _autocorrelation(self, x: Array, starts: Array, steps: Array) -> Array:
        zero = jnp.zeros_like(steps, x.dtype)
        return poisson.to_disk(self._ahead(steps, zero, zero > 0)).x

    def _future(self, series: Any, steps: int) -> Any:
        """The forecasts' law, with a marginal that is not yet broadcast."""
        horizons = np.arange(require_count(steps, "steps")) + 1
        x, lengths = self._steps(series)
        if arrays.is_concrete(x):
            lower, upper = self.marginal.support
            message = f"series must lie inside the marginal's support ({lower:g}, {upper:g})"
            arrays.require(lambda x: ~((x <= lower) | (x >= upper)), message, x)
        ends = np.cumsum(lengths or x.shape[-1:]) - 1
        kernel = self._run(AR2._kernels, x, lengths, ends, horizons)
        return _tilt(self.marginal, kernel, lengths is not None)

    def _kernels(self, x: Array, starts: Array, ends: Array, horizons: Array) -> Kernel:
        """The law of u at each horizon after each end, in the shape (ends, horizons)."""
        x, seen = fill_gaps(x)
        last, first = latest(seen)[ends], latest(starts)[ends]
        pair = x[jnp.stack([last, last - 1])]
        outside = (pair <= self.marginal.support[0]) | (pair >= self.marginal.support[1])
        u, before = jnp.where(outside, jnp.nan, self.marginal._to_copula(pair))[..., None]
        # What is not known must not reach the result, even as NaN.
        some, known = (last >= first)[:, None], ((last > first) & seen[last - 1])[:, None]
        u, lag = jnp.where(some, u, 0), jnp.where(known, before - u, 0)
        steps = jnp.where(some, (ends - last)[:, None] + horizons[None], 0)
        law = self._ahead(*(a.ravel() for a in jnp.broadcast_arrays(steps, lag, known)))
        return Kernel._of(Point(*(a.reshape(steps.shape) for a in law)))._turned(u)

    def _log_ratio(self, u: Array, last: Array, before: Array, steps: Array, known: Array) -> Array:
        complete, lag = known & (steps == 1), before - last
        direct = self.copula._tilt(0, {1: jnp.zeros_like(lag), 2: lag})
        bridged = Kernel._of(self._ahead(jnp.where(complete, 0, steps), lag, known))
        return select(complete, direct, bridged)._log_ratio(u - last)

    def _log_rows(self, rows: Sequence[Array], seen: None = None) -> Array:
        """The terms of the likelihood, from `History.rows`."""
        u = self.marginal._to_copula(jnp.stack(rows[:3]))
        return self.marginal._log_prob(rows[0]) + self._log_ratio(u[0], u[1], u[2], *rows[3:])

    def _terms(self, x: Array, starts: Array) -> Array:
        x, seen = fill_gaps(x)
        rows = History.of(seen, starts).rows(self.marginal._to_copula(x))
        return jnp.where(seen, self.marginal._log_prob(x) + self._log_ratio(*rows), 0)

    def _simulate(self, key: Array, length: int) -> Array:
        p = arrays.open_uniform(key, (max(length, 2),), self.dtype)

        # Each law is inverted from a fixed angle, so draws are continuous in the parameters.
        def step(pair: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], Array]:
            before, last = pair
            law = self.copula._tilt(0, {1: last, 2: before})
            return (last, TAU * law._turns(share)), before

        first = TAU * p[0]
        increment = Kernel._of(lags.stationary_increment(self.copula.hub, self.copula._xi))
        second = TAU * increment._turned(first)._turns(p[1])
        u = lax.scan(step, (first, second), jnp.roll(p, -2)[:length])[1]
        # Only differences of u matter, so that fixed angle can be where the marginal's CDF starts.
        x = self.marginal._from_copula(u + cdf_start(self.marginal))
        return jnp.where(jnp.isnan(second), jnp.nan, x)

    def _to_free(self) -> Array:
        return jnp.concatenate([self.marginal._to_free(), self.copula._to_free()])

    def _with_free(self, free: Array) -> Self:
        marginal, copula = self.marginal._with_free(free[:-2]), self.copula._with_free(free[-2:])
        return self._new(copula=copula, marginal=marginal)

    def _escaped(self) -> Array:
        return self.copula._escaped() | self.marginal._escaped()

    def _on_edge(self) -> Array:
        return self.marginal._on_edge()

    def _named(self, like: Self) -> Parameters:
        return Parameters.join(
            [self.marginal._named(like.marginal), self.copula._named(like.copula)]
        )

    @classmethod
    def _load(cls, node: Node) -> Self:
        return cls(node.model("copula"), node.model("marginal"))


@partial(jax.jit, static_argnums=2)
def _tilt(marginal: Any, kernel: Kernel, listed: bool) -> Tilted:
    kernel = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0) if listed else a[..., 0, :], kernel)
    rank = len(marginal.batch_shape)
    marginal = jax.tree.map(lambda a: jnp.expand_dims(a, rank), marginal._for_use(kernel.dtype))
    return Tilted._new(_marginal=marginal._with_rank(len(kernel.batch_shape)), _kernel=kernel)


@jax.jit
def _predict(law: Any, level: Array) -> Prediction:
    marginal, kernel = (part._with_rank(level.ndim) for part in (law._marginal, law._kernel))
    return predict(Tilted._new(_marginal=marginal, _kernel=kernel), level)
