"""Polynomials and elementary functions, in forms that a CPU can vectorise.

XLA may call the C library for these one number at a time, which also breaks up the loop around the
call. `benchmarks/own_code.py` measures the gain. Other devices use their own instructions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._numerics.fusion import divide, on_cpu, stored
from twcm_jax._numerics.precision import by_precision


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ cₖ xᵏ. Written in `lax`, which traces several times faster than `jnp`."""
    if len(coefficients) > 12:
        # Two short chains of dependent steps run side by side, where one long one would wait.
        square = x * x
        return polynomial(coefficients[::2], square) + x * polynomial(coefficients[1::2], square)
    *rest, total = (c if isinstance(c, Array) else x.dtype.type(c) for c in coefficients)
    for coefficient in reversed(rest):
        total = lax.add(lax.mul(total, x), coefficient)
    return total


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """x = 2ⁿ m with √½ ≤ m < √2, and log m = 2 artanh((m - 1) / (m + 1))."""
    if x.dtype != np.float64 or not on_cpu():
        return lax.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    s = divide(m - 1, m + 1)
    series = s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


@jax.custom_jvp
@jax.jit
def arctan2(y: Array, x: Array) -> Array:
    """For finite arguments, by the Taylor series about the nearest multiple of π/4."""
    if not on_cpu():
        return jnp.arctan2(y, x)
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    diagonal = small > math.tan(math.pi / 8) * large
    bottom = jnp.where(diagonal, small + large, jnp.where(large == 0, 1, large))
    t = divide(jnp.where(diagonal, small - large, small), bottom)
    terms = [(-1) ** k / (2 * k + 1) for k in range(by_precision(t, 9, 20))]
    angle = t * polynomial(terms, t * t)
    angle = jnp.where(diagonal, math.pi / 4 + angle, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@arctan2.defjvp
def _arctan2_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    scale = 1 / (x * x + y * y)
    return arctan2(y, x), (x * scale) * dy - (y * scale) * dx


@jax.custom_jvp
def sinh(x: Array) -> Array:
    series = [1 / math.factorial(2 * k + 1) for k in range(by_precision(x, 5, 9))]
    half = lax.exp(x) / 2
    return stored(jnp.where(abs(x) < 1, x * polynomial(series, x * x), half - 0.25 / half))


sinh.defjvps(lambda tangent, value, _: jnp.sqrt(1 + value * value) * tangent)
