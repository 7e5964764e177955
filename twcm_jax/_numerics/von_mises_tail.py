"""The von Mises mass beyond an angle, with full relative accuracy however small it is."""

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre

from twcm_jax._numerics.circle import PI, small_sine
from twcm_jax._numerics.elementary import arctan2
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.von_mises_integrals import log_density


def log_tail(angle: Array, kappa: Array) -> Array:
    """The log of the mass between an angle of [0, π] and π.

    It is the density there times the integral of exp(-κ(cos a - cos(a + s))) over s. That is taken
    by Gauss-Legendre as far as the integrand matters: to e⁻³², or e⁻¹⁷ in float32.
    """
    a, k = lax.stop_gradient((angle, kappa))
    half_depth = by_precision(angle, 8.5, 16.0)
    sine, cosine = small_sine(a / 2), small_sine((PI - a) / 2)
    # The end e has sin²(e/2) = sin²(a/2) + rise. Its distance from a is found without cancelling.
    rise = half_depth / jnp.maximum(k, half_depth)
    top, side = jnp.sqrt(sine**2 + rise), jnp.sqrt(jnp.maximum(cosine**2 - rise, 0))
    reach = 2 * arctan2(rise / (top * cosine + side * sine + eps(a)), side * cosine + top * sine)
    length = jnp.where(cosine**2 > rise, reach, jnp.maximum(PI - angle, eps(angle)))

    shape = (-1,) + (1,) * length.ndim
    rule = legendre.leggauss(by_precision(angle, 12, 22))
    nodes, weights = (column.astype(angle.dtype).reshape(shape) for column in rule)
    half = length[None] * ((nodes + 1) / 4)
    middle = jnp.broadcast_to(angle, length.shape)[None] + half
    drop = 2 * small_sine(jnp.where(middle < PI / 2, middle, PI - middle)) * small_sine(half)
    total = (weights / 2 * jnp.exp(-jnp.broadcast_to(kappa, length.shape)[None] * drop)).sum(0)
    return log_density(angle, kappa) + jnp.log(length * total)
