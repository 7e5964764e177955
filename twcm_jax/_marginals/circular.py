"""The conventions of circular families: periodicity, and where the CDF starts."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.rows import light_sums
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import PI, TAU, Point, offset, unit, wrap
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import eps
from twcm_jax._numerics.roots import find_root


class CircularMarginal(Marginal):
    """Subclass this to add a family of angles, as the guide to marginals shows.

    The family must have a parameter `loc`. It writes `_log_density`, `_cumulative` and `_start`.
    The first two take the offset from `loc`, in [-π, π].
    """

    circular = True
    _symmetric: ClassVar[bool] = False
    loc: Array

    def _below(self) -> Array | float:
        """The probability of [loc - π, loc)."""
        return 0.5 if self._symmetric else -self._cumulative(jnp.full_like(self.loc, -PI))

    def _log_prob(self, x: Array) -> Array:
        return self._log_density(offset(x, self.loc))

    def _cdf(self, x: Array) -> Array:
        # loc ± π is one point, whose CDF is 0 whichever way its offset was rounded.
        angle = offset(x, self.loc)
        angle = jnp.where(angle > PI - 8 * eps(x), angle - TAU, angle)
        return _clip_value(self._below() + self._cumulative(angle), 0, 1)

    def _icdf(self, p: Array) -> Array:
        # Stop short of loc ± π, where `_cdf` jumps from 1 back to 0.
        end = PI - 16 * eps(p)
        return self.loc + _clip_value(self._quantile(p - self._below()), -end, end)

    def _to_copula(self, x: Array, origin: Array | None = None) -> Array:
        return self._turned(offset(x, self.loc), origin)

    def _normal_score(self, x: Array) -> Array:
        return self._probit(offset(x, self.loc))

    def _evaluate(self, x: Array, kind: Coordinate, origin: Array | None) -> tuple[Array, Array]:
        if kind != Coordinate.ANGLE:
            return super()._evaluate(x, kind, origin)
        angle = offset(x, self.loc)
        return self._log_density(angle), self._turned(angle, origin)

    def _turned(self, angle: Array, origin: Array | None) -> Array:
        u = TAU * self._cumulative(angle)
        return u if origin is None else u - self._to_copula(origin)

    def _from_copula(self, u: Array, origin: Array | None = None) -> Array:
        share = (u if origin is None else u + self._to_copula(origin)) / TAU
        share -= lax.stop_gradient(jnp.floor(share + self._below()))
        return stored(wrap(self.loc + self._quantile(stored(share))))

    def _solve(self, p: Array) -> Array:
        def evaluate(x: Array) -> tuple[Array, Array]:
            return self._cumulative(x) - p, jnp.exp(self._log_density(x))

        tail = jnp.minimum(p + self._below(), 1 - p - self._below())
        guess = jnp.clip(TAU * p, -PI, PI)
        return find_root(evaluate, guess, -PI, PI, close=eps(p) ** 0.6 * tail, noise=eps(p))


def _clip_value(x: Array, lower: float, upper: float) -> Array:
    """Remove an overshoot that is due to rounding, and leave the derivative alone."""
    fixed = lax.stop_gradient(x)
    return jnp.clip(fixed, lower, upper) + (x - fixed)


def resultant(x: Array, weights: Array) -> Point:
    """The weighted mean of e^{ix}."""
    return Point(*light_sums(unit, x, weights))
