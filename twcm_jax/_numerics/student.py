"""Student's t law, with derivatives of any order in its degrees of freedom.

JAX's incomplete beta function has no derivative in its parameters, and no inverse. Here the CDF is
an integral over r = √(ν log(1 + t²/ν)), in which the density is a normal curve times a slow factor.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softplus
from jax.scipy.special import ndtri
from numpy.polynomial import legendre

from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.elementary import log, polynomial
from twcm_jax._numerics.fusion import divide, sealed
from twcm_jax._numerics.inverse import invert
from twcm_jax._numerics.precision import by_precision, tiny
from twcm_jax._numerics.stirling import log_minus_digamma, stirling_error


def log1p(x: Array) -> Array:
    """log(1 + x), as a logarithm that vectorises plus what rounding took from its argument."""
    total = sealed(1 + x)
    return log(total) + lax.stop_gradient(divide(x - (total - 1), total))


def log_peak(df: Array, size: Array | int) -> Array:
    """The log-density at the centre of a standard t of `size` variables.

    The plain difference of two log-gamma functions loses every digit for large ν in float32.
    """
    a, h = jnp.broadcast_arrays(df / 2, jnp.asarray(size / 2, df.dtype))
    errors = stirling_error(jnp.stack([a + h, a]))
    return (a + h - 0.5) * jnp.log1p(h / a) - h * (1 + LOG_TAU) + errors[0] - errors[1]


def log_density(t: Array, df: Array) -> Array:
    return log_peak(df, 1) - (df + 1) / 2 * log1p(t * t / df)


def _growth(x: Array) -> Array:
    """x / (1 - e⁻ˣ), which is smooth through 0."""
    small = x < by_precision(x, 0.1, 0.02)
    safe = jnp.where(small, 1, x)
    series = polynomial([1, 1 / 2, 1 / 12, 0, -1 / 720, 0, 1 / 30240], jnp.where(small, x, 0))
    return jnp.where(small, series, divide(safe, 1 - jnp.exp(-safe)))


def _log_tail(r: Array, df: Array) -> tuple[Array, Array]:
    """The log of the mass beyond r ≥ 0, and the density in r over that mass."""
    r, wide = jnp.broadcast_arrays(r, df)
    # The integral ends where the normal curve has fallen by a factor of e¹⁸, or e³⁸ in float64.
    depth = by_precision(r, 36.0, 76.0)
    length = lax.stop_gradient(depth / (jnp.sqrt(r * r + depth) + r))
    total = jnp.zeros_like(r)
    rule = jnp.asarray(legendre.leggauss(by_precision(r, 14, 32)), r.dtype)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        s = length * ((node[0] + 1) / 2)
        term = jnp.exp(-s * (r + s / 2)) * jnp.sqrt(_growth((r + s) ** 2 / wide))
        return total + node[1] / 2 * term, None

    total = length * lax.scan(add, total, rule.T)[0]
    return log_peak(df, 1) - r * r / 2 + log(total), jnp.sqrt(_growth(r * r / wide)) / total


def cdf(t: Array, df: Array) -> Array:
    size = jnp.where(t < 0, -t, t)
    x = log1p(size * size / df)
    # r = √(νx), written so that it is smooth at t = 0.
    r = size * jnp.sqrt(_growth(x)) * lax.rsqrt(1 + size * size / df)
    tail = jnp.exp(_log_tail(r, df)[0])
    return jnp.where(t < 0, tail, 1 - tail)


def quantile(p: Array, df: Array) -> Array:
    """The inverse of `cdf`. It is huge but finite at 0 and 1."""
    p = jnp.broadcast_arrays(p, df)[0]
    tail = jnp.maximum(jnp.where(p > 0.5, 1 - p, p), tiny(p) ** 0.5)

    def depth(r: Array) -> tuple[Array, Array]:
        value, slope = _log_tail(r, df)
        return -value, slope

    r = invert(depth, -jnp.log(tail), -ndtri(lax.stop_gradient(tail)), -1.0, math.inf)
    x = jnp.minimum(r * r / df, by_precision(p, 60.0, 400.0))
    return jnp.where(p > 0.5, r, -r) * jnp.exp(x / 2) * lax.rsqrt(_growth(x))


def entropy(df: Array, size: int) -> Array:
    """That of a standard t of `size` variables."""
    a, h = df / 2, size / 2
    digammas = jnp.log1p(h / a) + log_minus_digamma(a) - log_minus_digamma(a + h)
    return (a + h) * digammas - log_peak(df, size)


def mean_log1p_square(scale: Array, df: Array) -> Array:
    """E log(1 + (scale × t)²), for a vector of scales and one `df`.

    This is the trapezoid rule in v, where log |t| = sinh v, which reaches even the heaviest tails.
    """
    step = 1 / 48
    v = np.arange(-4.5, 7.5, step)
    y, widths = (jnp.asarray(a, df.dtype) for a in (np.sinh(v), 2 * step * np.cosh(v)))
    masses = widths * jnp.exp(log_peak(df, 1) + y - (df + 1) / 2 * softplus(2 * y - jnp.log(df)))
    return (masses[None] * softplus(2 * (y[None] + jnp.log(scale)[:, None]))).sum(1)
