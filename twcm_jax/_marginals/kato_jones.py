"""The four-parameter family of Kato and Jones (2015)."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike, is_concrete, require
from twcm_jax._core.domains import DOMAINS
from twcm_jax._core.module import select, take
from twcm_jax._core.optimize import Solution, maximize, second_order
from twcm_jax._core.rows import fused_sums
from twcm_jax._core.status import Status
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._marginals.wrapped_cauchy import WrappedCauchy
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, Point, unit, wrap
from twcm_jax._numerics.elementary import arctan2, log
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision, eps

Unpack = Callable[[Array], tuple[Array, Array, Point]]
# Six starts for the search, spread round the unit disk in which `_shape` lies.
_SHAPES = 0.8 * np.array([f(np.arange(6, dtype=np.float32) * (TAU / 6)) for f in (np.cos, np.sin)])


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

    def _in_range(self) -> Array:
        # The slack is float32's, as a fit on the edge may be scored in a finer precision.
        distance = jnp.sqrt(self._w().plus(Point(-self.gamma, 0)).norm2())
        inside = DOMAINS["unit"].contains
        return inside(self.gamma) & inside(self.rho) & (distance <= 1 - self.gamma + 2e-6)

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
        # ρ is a polar radius, so its 0 lies inside the family.
        flat = DOMAINS["unit"].at_end(self.gamma)  # type: ignore[misc]
        return flat | (self._shape().norm2() > 1 - by_precision(self.rho, 1e-3, 1e-7))

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        e = stored(unit(x))

        def climb(free: Array, unpack: Unpack) -> Solution:
            def escaped(free: Array) -> Array:
                return cls._from_parts(*unpack(free))._escaped()

            evaluate = partial(_second_order, unpack, e=e, weights=weights)
            return maximize(evaluate, free, escaped=escaped, max_steps=200)

        if start is not None:
            found = climb(start._to_free(), _unpack)
            return Estimate(start._with_free(found.point), found.status)

        # The first climb fits the cardioid, and the second goes on from there. They share one loop
        # with the other starts, which is compiled once.
        def next_climb(last: Array, entry: tuple[Array, Array]) -> tuple[Array, Solution]:
            place, free = entry
            loc, gamma = wrap(last[0]), DOMAINS["half"].from_free(last[1])
            onward = _pack(loc, gamma, Point(-gamma / (1 - gamma), 0))
            free = jnp.where(place == 1, onward, free)
            found = climb(free, lambda v: select(place == 0, _unpack_cardioid(v), _unpack(v)))
            return found.point, found

        cauchy = WrappedCauchy._estimate(x, weights).marginal
        length, mean = resultant(x, weights).polar()
        zero = jnp.zeros_like(mean)
        first = jnp.stack([mean, DOMAINS["half"].to_free(jnp.clip(length, 1e-3, 0.48)), zero, zero])
        gamma = jnp.clip(length, 0.02, 0.999)
        around = jax.vmap(_pack, (None, None, 0))(mean, gamma, Point(*_SHAPES.astype(x.dtype)))
        nested = jnp.stack([first, first, _pack(cauchy.loc, cauchy.concentration, Point(zero, 0))])
        starts = jnp.concatenate([nested, around])
        found = lax.scan(next_climb, first, (jnp.arange(len(starts)), starts))[1]
        cardioid, found = take(found, 0), jax.tree.map(lambda a: a[1:], found)
        values = jnp.stack([cauchy._mean_log_prob(x, weights), cardioid.value])

        # As in a normal mixture, a spike on one value makes the likelihood unbounded. So prefer any
        # true maximum that is as good as the nested fits, and report a spike only if there is none.
        slack = by_precision(x, 1e-5, 1e-8)
        sound = (found.status == Status.CONVERGED) & (found.value >= values.max() - slack)
        best = take(found, jnp.where(sound | ~sound.any(), found.value, -jnp.inf).argmax())
        r = cauchy.concentration
        fallback = select(
            values[0] >= values[1],
            (cauchy.loc, r, Point(r, zero)),
            _unpack_cardioid(cardioid.point),
        )
        parts = select(best.value >= values.max(), _unpack(best.point), fallback)
        return Estimate(cls._from_parts(*parts), best.status)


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
    """The inverse of `_unpack`. It stays off the edge, where a zero gradient traps a search."""
    radius = jnp.clip(jnp.sqrt(shape.norm2()), eps(loc), None)
    free = shape.scaled(jnp.arcsin(jnp.minimum(radius, 1 - 1e-6)) / radius)
    return jnp.stack([loc, DOMAINS["unit"].to_free(gamma), *free])


def _unpack(free: Array) -> tuple[Array, Array, Point]:
    """loc, γ and w, from unconstrained values.

    The shape's radius is the sine of a free value. A maximum on the family's edge then has zero
    gradient at a finite point, where Newton's method can stop.
    """
    gamma, v = DOMAINS["unit"].from_free(free[1]), Point(free[2], free[3])
    radius = jnp.sqrt(v.norm2() + eps(free))
    shape = v.scaled(jnp.sinc(radius / PI))
    return wrap(free[0]), gamma, shape.scaled(1 - gamma).plus(Point(gamma, 0))


def _unpack_cardioid(free: Array) -> tuple[Array, Array, Point]:
    """`_unpack` for the family w = 0, which ignores the last two entries."""
    zero = jnp.zeros_like(free[0])
    return wrap(free[0]), DOMAINS["half"].from_free(free[1]), Point(zero, zero)


def _second_order(unpack: Unpack, free: Array, e: Point, weights: Array) -> tuple[Array, ...]:
    """The mean log-likelihood at e = e^{ix}, its gradient and minus its Hessian, in one pass.

    Seen from the present `loc`, 2π f = 1 + 2 Re a / (e - b), where a = γ and b = w. Its derivatives
    in a and b are powers of q = 1 / (e - w). So the rows give only means of those, and autodiff
    works on the quadratic that they define, which is a handful of numbers.
    """
    loc, gamma, w = unpack(free)
    back = unit(-loc)
    pairs = list(combinations_with_replacement(range(4), 2))

    def terms(e: Point) -> list[Array]:
        q = e.times(back).plus(w.scaled(-1)).inverse()
        ratio = 1 + 2 * gamma * q.x
        first = q.scaled(jnp.where(ratio > eps(free), 2 / ratio, 0))
        second = first.times(q)
        slopes = [*first, *second]
        products = [slopes[i] * slopes[j] for i, j in pairs]
        return [log(jnp.maximum(ratio, eps(free))), *slopes, *second.times(q), *products]

    sums = fused_sums(terms, e, weights)
    places = [[pairs.index((min(i, j), max(i, j))) for j in range(4)] for i in range(4)]
    second, third = Point(sums[3], sums[4]), Point(sums[5], sums[6])

    def quadratic(moved: Array) -> Array:
        _, new_gamma, new_w = unpack(moved)
        angle = moved[0] - free[0]
        turn = Point(1 - angle * angle / 2, angle)
        da = turn.scaled(new_gamma).plus(Point(-gamma, 0))
        db = turn.times(new_w).plus(w.scaled(-1))
        bend = second.times(da).plus(third.times(db).scaled(gamma)).times(db).x
        step = jnp.stack([*da.conj(), *db.conj().scaled(gamma)])
        spread = (sums[7 + np.array(places)] * jnp.outer(step, step)).sum()
        return (sums[1:5] * step).sum() + bend - spread / 2

    return sums[0] - LOG_TAU, *second_order(quadratic, free)[1:]
