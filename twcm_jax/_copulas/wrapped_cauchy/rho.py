"""To and from the paper's parameters ρ = (ρ₁₂, ρ₁₃, ρ₂₃).

With the hub h and spokes j < k, ρ is proportional to (ρₕⱼ, ρₕₖ, ρⱼₖ) = (b, c, bc), where
b = -ξⱼ / (cⱼ + cₖ) and likewise c. The paper's condition on ρ is |b| + |c| < 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.wrapped_cauchy.hub import from_hub_order, to_hub_order
from twcm_jax._core.arrays import finite, is_concrete, require, stack, unstack


def _signs_agree(rho: Any) -> Any:
    return (rho < 0).sum(-1) % 2 == 0


def _has_hub(rho: Any) -> Any:
    ordered = (np if is_concrete(rho) else jnp).sort(abs(rho), axis=-1)
    return ordered[..., 0] / ordered[..., 1] + ordered[..., 0] / ordered[..., 2] < 1


_CONDITIONS = (
    (lambda rho: finite(rho).all(-1), "rho must be finite (for independence, use from_phi)"),
    (
        lambda rho: (rho != 0).all(-1),
        "no entry of rho may be zero (for independence, use from_phi)",
    ),
    (_signs_agree, "the product rho12 * rho13 * rho23 must be positive"),
    (_has_hub, "rho must satisfy |rho_jk| < |rho_ij rho_ik| / (|rho_ij| + |rho_ik|) for some i"),
)


def check_rho(rho: Any) -> Any:
    """Raise for a concrete ρ that is invalid, and make a traced one NaN."""
    for condition, message in _CONDITIONS:
        if is_concrete(rho):
            require(condition, message, rho)
        else:
            rho = rho * jnp.where(condition(rho), 1, jnp.nan).astype(rho.dtype)[..., None]
    return rho


@jax.jit
def from_rho(rho: Array) -> tuple[Array, Array]:
    """The hub, and the real ξ of its two spokes."""
    # Reversed, entry i belongs to the pair without variable i. The hub's entry is the smallest.
    opposite = rho[..., ::-1]
    hub = abs(opposite).argmin(-1)
    smallest, without_j, without_k = to_hub_order(hub, unstack(opposite))
    b, c = smallest / without_j, smallest / without_k
    norm = jnp.sqrt((1 - b - c) * (1 + b + c) * (1 - b + c) * (1 + b - c))
    return hub, stack([-2 * b / norm, -2 * c / norm])


def to_rho(hub: Array, b: Array, c: Array) -> Array:
    """ρ with product 1. Where a spoke is independent of the hub, this is the limit: 0 or ±∞."""
    b3, c3 = jnp.cbrt(b), jnp.cbrt(c)
    # At full independence the limit is taken along b = c, from positive dependence.
    neither = (b == 0) & (c == 0)
    hub_j, hub_k = (jnp.where(neither, -jnp.inf, p / q**2) for p, q in ((b3, c3), (c3, b3)))
    return stack(from_hub_order(hub, (b3 * c3, hub_k, hub_j))[::-1])
