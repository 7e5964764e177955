"""Newton's method for the copula of any dimension, in one chart."""

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.wrapped_cauchy import mwcc_formulas as formulas
from twcm_jax._copulas.wrapped_cauchy.mwcc_formulas import Spokes
from twcm_jax._core.ball_search import climb_in_ball
from twcm_jax._core.optimize import Solution, second_order
from twcm_jax._core.rows import sum_blocks
from twcm_jax._numerics.circle import Point
from twcm_jax._numerics.precision import by_precision


def as_point(free: Array, count: int) -> Point:
    """The z of `count` spokes, from their real parts followed by any imaginary ones."""
    return Point(free[:count], free[count:] if len(free) > count else None)


def climb(start: Array, offsets: Array, weights: Array) -> Solution:
    """The best z for complete rows, given the spokes' offsets from the hub, of shape (d - 1, n)."""

    def spokes(free: Array) -> Spokes:
        return Spokes.from_free(as_point(free, len(offsets)))

    def evaluate(free: Array) -> tuple[Array, ...]:
        root = spokes(free).frame()

        def coefficients(free: Array) -> Array:
            rest, local = spokes(free).in_frame(root)
            return jnp.concatenate([rest[None], *jax.tree.leaves(local)])

        # W is linear in the coefficients, so the derivatives in those are matrix products.
        def total(offsets: Array, weights: Array) -> tuple[Array, ...]:
            parts = formulas.features(Point(root.x[:, None], root.y[:, None]), offsets)
            one = Point(jnp.ones_like(offsets[:1]), 0 * offsets[:1])
            table = Point(*(jnp.concatenate(a)[: len(now)] for a in zip(one, *parts, strict=True)))
            w = Point(*(_dot(now, a) for a in table))
            x, y = table.times(Point(*(a[None] for a in w.inverse())))
            bend = _dot(x * weights[None], x.T) - _dot(y * weights[None], y.T)
            return -_dot(jnp.log(w.norm2()), weights), -2 * _dot(x, weights), 2 * bend

        now = coefficients(free)
        value, slope, bend = sum_blocks(total, offsets, weights)

        def nearby(free: Array) -> Array:
            step = coefficients(free) - now
            constant = spokes(free).log_normaliser(len(offsets) + 1)
            return value + _dot(slope + _dot(bend, step) / 2, step) - constant

        return second_order(nearby, free)

    smallest = by_precision(start, 1e-8, 1e-14)
    return climb_in_ball(evaluate, start, len(start), lambda free: spokes(free).gap < smallest)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
