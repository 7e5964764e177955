"""A chart of the open ball Σ|bᵢ| < 1: bᵢ = sinh zᵢ / Σ cosh zⱼ, along the last axis.

This is the gradient of the convex function log Σ cosh zⱼ, so it is one to one and onto. Unlike
z / (1 + Σ|z|), it is smooth where an entry changes sign.
"""

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.inverse import invert
from twcm_jax._numerics.precision import by_precision, eps


def signs(b: Array) -> Array:
    """±1, and never 0. A formula that is smooth in b, once written with signs × b for |b|, keeps
    its derivatives at 0.
    """
    return jnp.where(b < 0, -1, 1).astype(b.dtype)


def margin(b: Array) -> float:
    """How far inside a point must be for its rounded sum to stay below 1."""
    return 16 * eps(b)


def with_gap(z: Array) -> tuple[Array, Array]:
    """The point b, and its gap 1 - Σ|b| without cancellation."""
    size = signs(z) * z
    top = lax.stop_gradient(size.max(-1, keepdims=True))
    large, small = jnp.exp(size - top), jnp.exp(-size - top)
    total = (large + small).sum(-1, keepdims=True)
    return signs(z) * (large - small) / total, (2 * small / total).sum(-1)


def from_free(z: Array) -> Array:
    """The point b, which is strictly inside however large z is."""
    return with_gap(z)[0] * (1 - margin(z))


def to_free(b: Array) -> Array:
    """The inverse of `from_free`."""
    size = signs(b) * b / (1 - margin(b))
    gap = jnp.maximum(1 - size.sum(-1), eps(b))

    def log_gap(log_r: Array) -> tuple[Array, Array]:
        # With r = 1 / Σ cosh z, the gap is Σ √(r² + b²) - |b|.
        r = jnp.exp(log_r)[..., None]
        root = jnp.sqrt(r * r + size * size)
        total = (r * r / (root + size)).sum(-1)
        return jnp.log(total), (r * r / root).sum(-1) / total

    lowest = jnp.log(gap / b.shape[-1])
    log_r = invert(log_gap, jnp.log(gap), lowest, lowest - 1, 1)
    return jnp.arcsinh(signs(b) * size * jnp.exp(-log_r)[..., None])


def near_edge(gap: Array) -> Array:
    """Whether a gap is as small as a search leaves it when the maximum is on the edge."""
    return gap < by_precision(gap, 1e-2, 1e-4)
