"""The chart in which every real vector is a copula: |φ| = tanh |z|, that is |ξ| = sinh 2|z|."""

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics.elementary import sinh
from twcm_jax._numerics.precision import by_precision, eps


def _largest(z: Array) -> float:
    """The largest |z| whose tanh is safely below 1."""
    return by_precision(z, 7.5, 17.5)


def _moduli(z: Array) -> Array:
    """The modulus of the complex value that each of four entries belongs to.

    The term under the root keeps it smooth at 0, and is too small to change a result.
    """
    square = z[..., :2] ** 2 + z[..., 2:] ** 2 + eps(z) ** 2
    return jnp.sqrt(jnp.concatenate([square, square], axis=-1))


@jax.jit
def to_xi(z: Array) -> Array:
    if z.shape[-1] == 2:
        return sinh(2 * jnp.clip(z, -_largest(z), _largest(z)))
    z = jnp.clip(z, -1e9, 1e9)
    size = _moduli(z)
    # sinh(2s)/s, whose derivatives cancel for small s unless it is summed as a series.
    small = size < eps(z) ** 0.125 / 2
    square, safe = jnp.where(small, size, 0) ** 2, jnp.where(small, 1, size)
    series = 2 + square * (4 / 3 + square * (4 / 15 + square * 8 / 315))
    return z * jnp.where(small, series, sinh(2 * jnp.minimum(safe, _largest(z))) / safe)


def from_xi(xi: Array) -> Array:
    if xi.shape[-1] == 2:
        return jnp.arcsinh(xi) / 2
    size = _moduli(xi)
    return xi * jnp.arcsinh(size) / (2 * size)
