"""Angles, and points of the plane."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._numerics.elementary import polynomial
from twcm_jax._numerics.fusion import chain, stored
from twcm_jax._numerics.precision import by_precision

PI = math.pi
TAU = 2 * math.pi
LOG_TAU = math.log(TAU)


class Point(NamedTuple):
    """x + iy as two real arrays, which vectorise on every device and in both precisions."""

    x: Any
    y: Any

    def plus(self, other: "Point") -> "Point":
        return Point(self.x + other.x, self.y + other.y)

    def times(self, other: "Point") -> "Point":
        return Point(self.x * other.x - self.y * other.y, self.x * other.y + self.y * other.x)

    def scaled(self, factor: Any) -> "Point":
        return Point(self.x * factor, self.y * factor)

    def conj(self) -> "Point":
        return Point(self.x, -self.y)

    def inverse(self) -> "Point":
        return self.conj().scaled(1 / self.norm2())

    def norm2(self) -> Array:
        return self.x * self.x + self.y * self.y

    def polar(self) -> tuple[Array, Array]:
        """Modulus and argument. Both, and their derivatives, are 0 at the origin."""
        zero = self.norm2() == 0
        x = jnp.where(zero, 1, self.x)
        return jnp.where(zero, 0, jnp.sqrt(x * x + self.y * self.y)), jnp.arctan2(self.y, x)


def _split_pi(x: Array) -> tuple[float, float]:
    """π as a sum: the nearest float of this dtype, and what that leaves out."""
    head = float(x.dtype.type(PI))
    return head, (PI - head) + math.sin(PI)


@jax.custom_jvp
def wrap(x: Array) -> Array:
    """The same angle in [-π, π). An angle already there is returned exactly."""
    head, tail = _split_pi(x)
    turns = lax.round(x * (1 / TAU))
    # The clip absorbs rounding at the cut. The bound is the last float below π, on both sides in
    # float32, whose nearest float to π is too large.
    below = float(np.nextafter(x.dtype.type(head), 0))
    lowest = -head if head <= PI else -below
    reduced = (x - turns * (2 * head)) - turns * (2 * tail)
    reduced = jnp.where((x >= -head) & (x < head), x, reduced)
    return jnp.clip(jnp.where(reduced >= head, lowest, reduced), lowest, below)


wrap.defjvp(lambda primals, tangents: (wrap(*primals), tangents[0]))


@jax.custom_jvp
def offset(x: Array, loc: Array) -> Array:
    """x - loc in [-π, π], for loc in that range. Exact when both are close to the cut at ±π."""
    head, tail = _split_pi(x)
    turns = lax.round((x - loc) * (1 / TAU))
    # Take a lone turn half from each side when loc is near the cut; otherwise take all from x.
    # Either way both subtractions are exact wherever x is close to loc.
    share = jnp.where(abs(loc) > 2, jnp.clip(turns, -1, 1), 0)
    return ((x - (2 * turns - share) * head) - (loc + share * head)) - turns * (2 * tail)


@partial(offset.defjvp, symbolic_zeros=True)
def _offset_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    value = stored(offset(*primals))
    one = jnp.where(jnp.isnan(value), value, 1)
    return chain(value, (one, -one), tangents)


_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def small_sine(angle: Array) -> Array:
    """For |angle| ≤ π/2."""
    return angle * polynomial(_SINE[: by_precision(angle, 7, 11)], angle * angle)


@jax.custom_jvp
@jax.jit
def unit(angle: Array) -> Point:
    """(cos, sin) by Taylor series on [-π/2, π/2]. It vectorises on CPU, where `jnp.cos` may not."""
    head, tail = _split_pi(angle)
    halves = lax.round(angle * (1 / PI))
    rest = jnp.clip((angle - halves * head) - halves * tail, -2, 2)
    sign = 1 - 2 * (halves - 2 * lax.floor(halves / 2))
    cosine = polynomial(_COSINE[: by_precision(angle, 7, 11)], rest * rest)
    return Point(sign * cosine, sign * small_sine(rest))


@unit.defjvp
def _unit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Point, Point]:
    point = unit(*primals)
    return point, Point(-point.y, point.x).scaled(tangents[0])


@jax.custom_jvp
def versine(angle: Array) -> Array:
    """1 - cos(angle), without the cancellation near 0."""
    return 2 * unit(angle / 2).y ** 2


versine.defjvp(lambda primals, tangents: (versine(*primals), unit(*primals).y * tangents[0]))
