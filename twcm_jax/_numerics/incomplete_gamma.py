"""The regularised incomplete gamma function, with second derivatives in its shape."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.precision import eps


def log_density(a: Array, x: Array) -> Array:
    return (a - 1) * jnp.log(x) - x - lax.lgamma(a)


@jax.custom_jvp
def lower_gamma(a: Array, x: Array) -> Array:
    """P(a, x) for x > 0."""
    return lax.igamma(*jnp.broadcast_arrays(a, x))


@jax.custom_jvp
def _shape_slope(a: Array, x: Array) -> Array:
    return lax.igamma_grad_a(*jnp.broadcast_arrays(a, x))


@lower_gamma.defjvp
def _lower_gamma_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    slopes = _shape_slope(*primals), jnp.exp(log_density(*primals))
    return lower_gamma(*primals), slopes[0] * tangents[0] + slopes[1] * tangents[1]


@_shape_slope.defjvp
def _shape_slope_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # JAX has no ∂²P/∂a². A central difference of the exact slope keeps two thirds of the digits.
    a, x = primals
    step = eps(a) ** (1 / 3) * jnp.minimum(a, jnp.sqrt(a))
    in_a = (_shape_slope(a + step, x) - _shape_slope(a - step, x)) / (2 * step)
    in_x = jnp.exp(log_density(a, x)) * (jnp.log(x) - lax.digamma(a))
    return _shape_slope(a, x), in_a * tangents[0] + in_x * tangents[1]
