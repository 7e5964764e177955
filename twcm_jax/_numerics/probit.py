"""The standard normal's quantile function, which stays finite at the ends of its range."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.precision import by_precision, eps


@jax.custom_jvp
def _of_log(log_p: Array) -> Array:
    return ndtri(jnp.exp(log_p))


_of_log.defjvps(lambda tangent, z, log_p: tangent * jnp.exp(log_p + (z * z + LOG_TAU) / 2))


def probit(p: Array) -> Array:
    """Φ⁻¹(p), where p is known to within rounding of 1, so that both tails end at that size."""
    upper = p > 0.5
    z = _of_log(jnp.log(jnp.maximum(jnp.where(upper, 1 - p, p), eps(p) / 2)))
    return jnp.where(upper, -z, z)


def probit_of_tail(log_tail: Array, upper: Array) -> Array:
    """Φ⁻¹(p), from the log of the nearer tail's mass: 1 - p where `upper`, and elsewhere p."""
    limit = by_precision(log_tail, -60.0, -600.0)
    far = log_tail < limit
    # Where the mass would underflow, solve log Φ(z) = log p by Mills's asymptotic series.
    square = depth = -2 * jnp.where(far, log_tail, limit) - math.log(2 * math.pi)
    for _ in range(4):
        s = 1 / square
        square = depth + jnp.log(s * (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))) ** 2)
    z = jnp.where(far, -jnp.sqrt(square), _of_log(jnp.where(far, -1, log_tail)))
    return jnp.where(upper, -z, z)
