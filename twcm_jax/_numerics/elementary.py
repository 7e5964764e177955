"""Polynomials and elementary functions, in forms that a CPU can vectorise.

XLA may call the C library for these one number at a time, which also breaks up the loop around the
call. `benchmarks/own_code.py` measures the gain. Other devices use their own instructions.
As everywhere in XLA on a CPU, a subnormal number counts as zero.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._numerics.fusion import divide, stored
from twcm_jax._numerics.platforms import by_platform
from twcm_jax._numerics.precision import by_precision, eps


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


def _log_series(x: Array) -> Array:
    """x = 2ⁿ m with √½ ≤ m < √2, and log m = 2 artanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    s = divide(m - 1, m + 1)
    series = s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _arctan2_series(y: Array, x: Array) -> Array:
    """The Taylor series about the nearest multiple of π/4."""
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    # A power of two rounds nothing, and keeps the sum, difference and reciprocal in range.
    scale = jnp.where(large > 2.0**60, x.dtype.type(2.0**-60), x.dtype.type(2.0**60))
    small, large = small * scale, large * scale
    diagonal = (small > math.tan(math.pi / 8) * large) | (small == jnp.inf)
    top = jnp.where(diagonal, small - large, small)
    t = divide(top, jnp.where(diagonal, small + large, large))
    t = jnp.where((large == 0) | (large == jnp.inf), 0, t)
    terms = [(-1) ** k / (2 * k + 1) for k in range(by_precision(t, 9, 20))]
    angle = t * polynomial(terms, t * t)
    angle = jnp.where(diagonal, math.pi / 4 + angle, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


def _sinh_series(x: Array) -> Array:
    """The Taylor series near 0, and exponentials beyond."""
    series = [1 / math.factorial(2 * k + 1) for k in range(by_precision(x, 5, 9))]
    # e^|x| overflows a little sooner than half of it does.
    huge = abs(x) > 64
    half = lax.exp(jnp.where(huge, abs(x) - 1, abs(x)))
    half = jnp.where(huge, half * (math.e / 2), half / 2)
    far = jnp.sign(x) * (half - 0.25 / half)
    return stored(jnp.where(abs(x) < 1, x * polynomial(series, x * x), far))


_log = by_platform("log", cpu=_log_series, default=lax.log)
_arctan2 = by_platform("arctan2", cpu=_arctan2_series, default=lax.atan2)
_sinh = by_platform("sinh", cpu=_sinh_series, default=lax.sinh)


@jax.custom_jvp
def log(x: Array) -> Array:
    x = jnp.asarray(x)
    return _log(x) if x.dtype == np.float64 else lax.log(x)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


@jax.custom_jvp
@jax.jit
def arctan2(y: Array, x: Array) -> Array:
    dtype = jnp.result_type(y, x)
    return _arctan2(*jnp.broadcast_arrays(y.astype(dtype), x.astype(dtype)))


@arctan2.defjvp
def _arctan2_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    in_y, in_x = _arctan2_slopes(*primals)
    return arctan2(*primals), in_y * tangents[0] + in_x * tangents[1]


@jax.jit
def _arctan2_slopes(y: Array, x: Array) -> tuple[Array, Array]:
    """(x, -y) / (x² + y²), with the point scaled so that its squares stay in range."""
    size = lax.stop_gradient(jnp.maximum(abs(x), abs(y)))
    limit, factor = map(
        size.dtype.type, by_precision(size, (2.0**40, 2.0**80), (2.0**400, 2.0**600))
    )
    scale = jnp.where(size > limit, 1 / factor, jnp.where(size < 1 / limit, factor, 1))
    y, x = (jnp.where(size == jnp.inf, 1, part * scale) for part in (y, x))
    inverse = jnp.where(size == jnp.inf, 0, 1 / (x * x + y * y))
    return x * inverse * scale, -y * inverse * scale


@jax.custom_jvp
def sinh(x: Array) -> Array:
    return _sinh(jnp.asarray(x))


@sinh.defjvp
def _sinh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = sinh(*primals)
    # Far out the cosh equals |sinh| to rounding, and its square could overflow.
    far = abs(value) > 1 / eps(value)
    cosh = jnp.where(far, abs(value), jnp.sqrt(1 + jnp.where(far, 0, value) ** 2))
    return value, cosh * tangents[0]
