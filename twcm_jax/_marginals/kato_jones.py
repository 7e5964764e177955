"""The four-parameter family of Kato and Jones (2015)."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike, is_concrete, require
from twcm_jax._core.module import select, take
from twcm_jax._core.optimize import maximize, second_order
from twcm_jax._core.rows import sum_blocks
from twcm_jax._core.status import Status
from twcm_jax._marginals.cardioid import Cardioid
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._marginals.domains import DOMAINS
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._marginals.wrapped_cauchy import WrappedCauchy
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, Point, offset, unit, wrap
from twcm_jax._numerics.elementary import arctan2, log
from twcm_jax._numerics.precision import by_precision, eps


class KatoJones(CircularMarginal, name="kato_jones"):
    """Density (1 + 2γ (cos d - ρ cos λ) / (1 + ρ² - 2ρ cos(d - λ))) / 2π, with d = x - loc.

    γ is the mean resultant length, and w = ρe^{iλ} sets skewness and kurtosis, subject to
    |w - γ| ≤ 1 - γ. It is the cardioid at w = 0, and the wrapped Cauchy at w = γ.
    """

    parameters: ClassVar = {"loc": "angle", "gamma": "unit", "rho": "unit", "lam": "angle"}
    gamma: Array
    rho: Array
    lam: Array

    def __init__(self, loc: ArrayLike, gamma: ArrayLike, rho: ArrayLike, lam: ArrayLike) -> None:
        super().__init__(loc, gamma, rho, lam)

    def _check(self, values: dict[str, Any]) -> dict[str, Any]:
        def valid(gamma: Any, rho: Any, lam: Any) -> Any:
            xp = np if is_concrete(gamma, rho, lam) else jnp
            distance = xp.hypot(rho * xp.cos(lam) - gamma, rho * xp.sin(lam))
            return distance <= 1 - gamma + 8 * eps(gamma)

        message = "KatoJones's gamma must satisfy |rho exp(i lam) - gamma| <= 1 - gamma"
        gamma = require(valid, message, values["gamma"], values["rho"], values["lam"])
        return values | {"gamma": gamma}

    def _w(self) -> Point:
        return unit(self.lam).scaled(self.rho)

    def _shape(self) -> Point:
        """(w - γ) / (1 - γ), which ranges over the closed unit disk."""
        return self._w().plus(Point(-self.gamma, 0)).scaled(1 / (1 - self.gamma))

    def _log_density(self, x: Array) -> Array:
        return _log_density(self.gamma, self._w(), x)

    def _cumulative(self, x: Array) -> Array:
        # (log(1 - w e^{-ix}) - log(1 - w)) / w is q log(1 + wq) / (wq), which is regular at w = 0.
        w, half = self._w(), unit(x / 2)
        q = Point(half.y, half.x).scaled(2 * half.y).times(Point(1 - w.x, -w.y).inverse())
        return x / TAU + self.gamma / PI * q.times(_log1p_over(w.times(q))).y

    def _to_free(self) -> Array:
        return _pack(self.loc, self.gamma, self._shape())

    def _with_free(self, free: Array) -> Self:
        return self._from_parts(*_unpack(free))

    @classmethod
    def _from_parts(cls, loc: Array, gamma: Array, w: Point) -> Self:
        rho, lam = w.polar()
        return cls._new(loc=loc, gamma=gamma, rho=jnp.minimum(rho, 1 - eps(rho)), lam=wrap(lam))

    def _escaped(self) -> Array:
        return self.rho > 1 - by_precision(self.rho, 5e-5, 1e-7)

    def _on_edge(self) -> Array:
        return self._shape().norm2() > 1 - by_precision(self.rho, 1e-3, 1e-7)

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        def evaluate(free: Array) -> tuple[Array, ...]:
            def objective(free: Array, x: Array, weights: Array) -> Array:
                loc, gamma, w = _unpack(free)
                return (weights * _log_density(gamma, w, offset(x, loc))).sum()

            return sum_blocks(
                lambda x, w: second_order(lambda v: objective(v, x, w), free), x, weights
            )

        def climb(free: Array) -> Any:
            def escaped(free: Array) -> Array:
                return cls._from_parts(*_unpack(free))._escaped()

            return maximize(evaluate, free, escaped=escaped, max_steps=200)

        if start is not None:
            found = climb(start._to_free())
            return Estimate(start._with_free(found.point), found.status)

        cauchy = WrappedCauchy._estimate(x, weights).marginal
        cardioid = Cardioid._estimate(x, weights).marginal
        zero = jnp.zeros_like(cauchy.loc)
        nested = [
            cls._new(
                loc=cauchy.loc, gamma=cauchy.concentration, rho=cauchy.concentration, lam=zero
            ),
            cls._new(loc=cardioid.loc, gamma=cardioid.concentration, rho=zero, lam=zero),
        ]
        values = jnp.stack([family._mean_log_prob(x, weights) for family in nested])
        length, mean = resultant(x, weights).polar()
        gamma = jnp.clip(length, 0.02, 0.999)
        shapes = [Point(zero + 0.8 * np.cos(a), zero + 0.8 * np.sin(a)) for a in _DIRECTIONS]
        starts = [family._to_free() for family in nested] + [_pack(mean, gamma, s) for s in shapes]
        found = lax.map(climb, jnp.stack(starts))

        # As in a normal mixture, a spike on one value makes the likelihood unbounded. So prefer any
        # true maximum that is as good as the nested fits, and report a spike only if there is none.
        slack = by_precision(x, 1e-5, 1e-8)
        sound = (found.status == Status.CONVERGED) & (found.value >= values.max() - slack)
        best = take(found, jnp.where(sound | ~sound.any(), found.value, -jnp.inf).argmax())
        fitted = cls._from_parts(*_unpack(best.point))
        fallback = select(values[0] >= values[1], *nested)
        return Estimate(select(best.value >= values.max(), fitted, fallback), best.status)


_DIRECTIONS = np.arange(6, dtype=np.float32) * (TAU / 6)


def _log_density(gamma: Array, w: Point, x: Array) -> Array:
    # 2π f = 1 + 2γ Re 1/(e^{ix} - w). On the edge of the family it touches 0, hence the floor.
    gap = unit(x).plus(w.scaled(-1))
    return log(jnp.maximum(1 + 2 * gamma * gap.x / gap.norm2(), eps(x))) - LOG_TAU


def _log1p_over(z: Point) -> Point:
    """log(1 + z) / z."""
    small = z.norm2() < eps(z.x) ** 0.2
    near, far = select(small, z, Point(0, 0)), select(small, Point(1, 0), z)
    series = Point(0, 0)
    for k in range(10, 0, -1):
        series = series.times(near).scaled(-1).plus(Point(1 / k, 0))
    shifted = far.plus(Point(1, 0))
    logarithm = Point(log(shifted.norm2()) / 2, arctan2(shifted.y, shifted.x))
    return select(small, series, logarithm.times(far.inverse()))


def _pack(loc: Array, gamma: Array, shape: Point) -> Array:
    """The inverse of `_unpack`, kept just inside the edge, which a search could never leave."""
    radius = jnp.clip(jnp.sqrt(shape.norm2()), eps(loc), None)
    free = shape.scaled(jnp.arcsin(jnp.minimum(radius, 1 - 1e-6)) / radius)
    return jnp.stack([loc, DOMAINS["unit"].to_free(gamma), *free])


def _unpack(free: Array) -> tuple[Array, Array, Point]:
    """loc, γ and w. The shape's radius is a sine, so an optimum on the edge is stationary."""
    gamma, v = DOMAINS["unit"].from_free(free[1]), Point(free[2], free[3])
    radius = jnp.sqrt(v.norm2() + eps(free))
    shape = v.scaled(jnp.sinc(radius / PI))
    return wrap(free[0]), gamma, shape.scaled(1 - gamma).plus(Point(gamma, 0))
