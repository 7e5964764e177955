"""The quadratic form zᵀΣ⁻¹z and log det Σ, with every point free to have its own Σ.

The variables are eliminated one at a time, along a first axis, so that each step vectorises over
the points. A batch of calls to LAPACK would take one small matrix at a time.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    if math.prod(tril.shape[:-2]) > 1:
        shape = jnp.broadcast_shapes(tril.shape[:-2], *map(jnp.shape, (*z, *seen)))
        points, flags = (jnp.stack([jnp.broadcast_to(a, shape) for a in v]) for v in (z, seen))
        factor = _lead(tril, list(points))[0]
        return _own_form(factor, jnp.where(flags, points, 0), flags.astype(tril.dtype))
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


@jax.custom_jvp
def _own_form(factor: Array, z: Array, seen: Array) -> tuple[Array, Array]:
    """`quadratic_form` where points have their own Σ, as a network's outputs do. Variables come
    first, `seen` is 1 or 0, and z is 0 where it was not seen.

    Differentiating through the elimination is several times slower, to compile and to run, than
    the rule below.
    """
    inverse, log_det = _inverse(factor, seen)
    return (_times(inverse, z) * z).sum(0), log_det


@_own_form.defjvp
def _own_form_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (factor, z, seen), (d_factor, d_z, _) = primals, tangents
    inverse, log_det = _inverse(factor, seen)
    pull = _times(inverse, z)
    white = _times(factor.swapaxes(0, 1), pull)
    d_form = 2 * (pull * (d_z - _times(d_factor, white))).sum(0)
    d_log_det = 2 * (_product(inverse, factor) * d_factor).sum((0, 1))
    return ((pull * z).sum(0), log_det), (d_form, d_log_det)


def _times(matrix: Array, vector: Array) -> Array:
    return sum(
        (matrix[:, k] * vector[None, k] for k in range(1, len(vector))),
        matrix[:, 0] * vector[None, 0],
    )


def _product(left: Array, right: Array) -> Array:
    return _times(left[:, :, None], right)


def _inverse(factor: Array, seen: Array) -> tuple[Array, Array]:
    """The inverse of the part of Σ that was seen, with zeros elsewhere, and that part's log det."""
    size = len(seen)
    eye = jnp.eye(size, dtype=seen.dtype).reshape(size, size, *(1,) * (seen.ndim - 1))
    both = seen[:, None] * seen[None]
    scatter = _product(factor, factor.swapaxes(0, 1)) * both + eye * (1 - both)

    def sweep(matrix: Array, k: Array) -> tuple[Array, Array]:
        # Gauss-Jordan elimination in place. After every variable's turn it leaves -Σ⁻¹.
        row, here = matrix[k], eye[k]
        pivot, others = row[k], 1 - here
        line = row * others - here
        rest = matrix * (others[:, None] * others[None])
        return rest - line[:, None] * (line * (1 / pivot)[None])[None], jnp.log(pivot)

    swept, logs = lax.scan(sweep, scatter, jnp.arange(size))
    return -swept * both, logs.sum(0)


def reordered(tril: Array, order: Sequence[int]) -> Array:
    """The lower triangular factor of Σ's rows and columns in this order."""
    if list(order) == list(range(len(order))):
        return tril[..., : len(order), : len(order)]
    rows = tril[..., list(order), :]
    return jnp.linalg.cholesky(jnp.einsum("...ik,...jk->...ij", rows, rows, precision="highest"))
