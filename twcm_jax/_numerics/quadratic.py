"""The quadratic form zᵀΣ⁻¹z and log det Σ, with every point free to have its own Σ.

The variables are eliminated one at a time, along a first axis, so that each step vectorises over
the points. A batch of calls to LAPACK would take one small matrix at a time.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics.fusion import stored


def _lead(matrix: Array, z: Sequence[Array], rank: int = 0) -> tuple[Array, Array]:
    """The matrix and the points, with their variables first and as many other axes."""
    points = jnp.stack(jnp.broadcast_arrays(*z))
    rank = max(rank, points.ndim - 1, matrix.ndim - 2)
    matrix = jnp.moveaxis(matrix, (-2, -1), (0, 1))
    return (
        jnp.expand_dims(matrix, range(2, 4 + rank - matrix.ndim)),
        jnp.expand_dims(points, range(1, 2 + rank - points.ndim)),
    )


def whiten(tril: Array, z: Sequence[Array]) -> list[Array]:
    """L⁻¹z, for a lower triangular L of shape (..., d, d) and one array for each variable."""
    tril, rest = _lead(tril, z)
    white = []
    for i in range(len(z)):
        white.append(rest[0] * (1 / tril[i, i]))
        rest = rest[1:] - tril[i + 1 :, i] * white[-1][None]
    return white


def quadratic_form(
    tril: Array, z: Sequence[Array], seen: Sequence[Array] | None = None
) -> tuple[Array, Array]:
    """zᵀΣ⁻¹z and log det Σ for Σ = LLᵀ, over the variables that were seen at each point."""
    if seen is None:
        # Written out entry by entry, this is one loop over the points, where `whiten` stacks them.
        log_det = 2 * jnp.log(jnp.diagonal(tril, 0, -2, -1)).sum(-1)
        tril, white = _lead(tril, z)[0], list[Array]()
        for i, rest in enumerate(z):
            rest = jnp.expand_dims(rest, range(tril.ndim - 2 - jnp.ndim(rest)))
            rest = sum((-tril[i, j] * y for j, y in enumerate(white)), rest)
            white.append(rest * stored(1 / tril[i, i]))
        first, *others = (y * y for y in white)
        return sum(others, first), log_det
    scatter = jnp.einsum("...ik,...jk->...ij", tril, tril, precision="highest")
    matrix, rest = _lead(scatter, z, max(map(jnp.ndim, seen)))
    form = log_det = jnp.zeros((), tril.dtype)
    for flag in seen:
        pivot, head = jnp.where(flag, matrix[0, 0], 1), jnp.where(flag, rest[0], 0)
        form, log_det = form + head * head / pivot, log_det + jnp.log(pivot)
        slopes = matrix[1:, 0] * jnp.where(flag, 1 / pivot, 0)[None]
        rest = rest[1:] - slopes * head[None]
        matrix = matrix[1:, 1:] - slopes[:, None] * matrix[None, 0, 1:]
    return form, log_det


def reordered(tril: Array, order: Sequence[int]) -> Array:
    """The lower triangular factor of Σ's rows and columns in this order."""
    if list(order) == list(range(len(order))):
        return tril[..., : len(order), : len(order)]
    rows = tril[..., list(order), :]
    return jnp.linalg.cholesky(jnp.einsum("...ik,...jk->...ij", rows, rows, precision="highest"))
