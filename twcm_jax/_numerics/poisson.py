"""The Poisson kernel of the unit disk, in hyperboloid coordinates.

A point w of the disk is held as ξ = 2w / (1 - |w|²), which ranges over the whole plane and keeps
its precision as |w| → 1. With c = √(1 + |ξ|²), the kernel at a point e of the circle is

    (1 - |w|²) / |e - w|²  =  1 / Re(c - ξ̄e).

Divided by 2π it is the wrapped Cauchy density, from which the copula is also built.
"""

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.circle import PI, Point, unit
from twcm_jax._numerics.elementary import arctan2
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision


def height(xi: Point) -> Array:
    return jnp.sqrt(1 + xi.norm2())


def to_disk(xi: Point) -> Point:
    return xi.scaled(1 / (1 + height(xi)))


def from_disk(w: Point, largest: float) -> Point:
    """ξ for the point w, first pulled in to the radius `largest` if it lies beyond."""
    w = w.scaled(largest / jnp.sqrt(jnp.maximum(w.norm2(), largest**2)))
    return w.scaled(2 / (1 - w.norm2()))


def at_rim(xi: Point) -> Array:
    """Whether w is so near the circle that rounding, not data, would set the kernel's width."""
    return xi.norm2() > by_precision(xi.x, 3e4, 1e9) ** 2


def difference(larger: Array, smaller: Array, product: Array) -> Array:
    """larger - smaller without cancellation, given product = larger² - smaller²."""
    positive = smaller > 0
    total = larger + jnp.where(positive, smaller, -smaller)
    return jnp.where(positive, product / total, total)


def denominator(xi: Point, e: Point) -> Point:
    """c - ξ̄e. Its real part is positive, and is the reciprocal of the kernel."""
    along, across = xi.conj().times(e)
    return Point(difference(height(xi), along, 1 + across * across), -across)


def _at_zero(xi: Point) -> Array:
    return difference(height(xi), xi.x, 1 + xi.y * xi.y)


def mass(xi: Point, angle: Array) -> Array:
    """The kernel's signed share between 0 and `angle`, for |angle| ≤ 2π."""
    half = unit(angle / 2)
    return arctan2(half.y, _at_zero(xi) * half.x - xi.y * half.y) / PI


def angle_of_mass(xi: Point, share: Array) -> Array:
    """The inverse of `mass`. It counts from 0 whatever ξ is, so it is continuous in ξ."""
    half = unit(PI * share)
    return stored(2 * arctan2(*stored((_at_zero(xi) * half.y, half.x + xi.y * half.y))))


def frame(xi: Point) -> tuple[Array, Point]:
    """|ξ| and the direction of ξ, which is taken as 1 at the origin."""
    square = xi.norm2()
    inverse = jnp.where(square > 0, lax.rsqrt(square), 0)
    return square * inverse, Point(jnp.where(square > 0, xi.x * inverse, 1), xi.y * inverse)


def slopes(xi: Point, e: Point) -> tuple[Point, Point]:
    """Derivatives of `denominator` per unit of hyperbolic distance: outwards, and sideways.

    Its second derivative along any geodesic is the denominator itself, and the mixed one is 0.
    """
    size, direction = frame(xi)
    local, c = direction.conj().times(e), height(xi)
    return Point(size - c * local.x, -c * local.y), Point(-local.y, local.x)


def move(xi: Point, outwards: Array, sideways: Array) -> Point:
    """A step in the frame of `slopes`, which follows the geodesic to second order."""
    stretch = jnp.sqrt(1 + outwards**2 + sideways**2)
    return xi.scaled(stretch).plus(frame(xi)[1].times(Point(height(xi) * outwards, sideways)))
