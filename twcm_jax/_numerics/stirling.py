"""What is left of log Γ and of its derivative, without the large terms that would cancel."""

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.elementary import polynomial
from twcm_jax._numerics.precision import by_precision

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]


def stirling_error(a: Array) -> Array:
    """log Γ(a), less (a - ½) log a - a + ½ log 2π."""
    large = a > by_precision(a, 3, 12)
    big, small = jnp.where(large, a, 12), jnp.where(large, 1, a)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_TAU / 2
    return jnp.where(large, polynomial(_STIRLING, 1 / (big * big)) / big, direct)


def log_minus_digamma(a: Array) -> Array:
    """log a - ψ(a), by its asymptotic series where the two terms cancel."""
    series = polynomial([0, 1 / 2, 1 / 12, 0, -1 / 120, 0, 1 / 252, 0, -1 / 240], 1 / a)
    return jnp.where(a > by_precision(a, 5, 30), series, jnp.log(a) - lax.digamma(a))
