"""Smooth maps of the line, or the plane, into a bounded part of it."""

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.circle import Point


def shrinkage(square: Array, radius: Array | float) -> Array:
    """The factor that takes a vector of this squared length to within `radius` of 0.

    It is nearly 1 for a short vector. Unlike that of tanh, the map's slope dies slowly, so training
    can come back from the edge.
    """
    return lax.rsqrt(1 + square / radius**2)


def within(point: Point, radius: Array | float) -> Point:
    return point.scaled(shrinkage(point.norm2(), radius))


def beyond(point: Point, radius: Array | float) -> Point:
    """The inverse of `within`. A point past 95% of the radius, where that is flat, moves in."""
    point = point.scaled(lax.rsqrt(jnp.maximum(point.norm2() / (0.95 * radius) ** 2, 1)))
    return point.scaled(lax.rsqrt(1 - point.norm2() / radius**2))


def between(x: Array, low: Array | float, high: Array | float) -> Array:
    """Into (low, high), an interval that holds 0."""
    return x * shrinkage(x * x, jnp.where(x < 0, low, high))
