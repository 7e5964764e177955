"""Weighted means over the rows of one data set, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.devices import lanes


def working_set() -> int:
    """Rows to work on at once: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 2**16 if jax.default_backend() == "cpu" else 2**21


def sum_blocks(total: Callable[[Any, Array], Any], rows: Any, weights: Array) -> Any:
    """`total(rows, weights)`, for a function that is a weighted sum over the last axis.

    Long inputs are summed block by block, so that intermediate arrays stay small.
    """
    size = weights.shape[-1]
    parts = lanes(size)
    length, width = size // parts, working_set()
    if length <= 2 * width:
        return total(rows, weights)
    rows, weights = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], parts, length), (rows, weights))

    def block(start: Array) -> Any:
        # The last block slides back to fit, and gives no weight to the rows it sees again.
        begin = jnp.minimum(start, length - width)
        piece, weight = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, begin, width, a.ndim - 1), (rows, weights)
        )
        weight = jnp.where(jnp.arange(width)[None] >= start - begin, weight, 0)
        return jax.vmap(total, in_axes=-2)(piece, weight)

    sums = lax.map(block, jnp.arange(0, length, width))
    return jax.tree.map(lambda a: a.sum((0, 1)), sums)


def weighted_sums(terms: Callable[[Any], Any], rows: Any, weights: Array) -> Array:
    """Σ weight × term, for each array in the sequence `terms(rows)`."""

    def total(rows: Any, weights: Array) -> Array:
        return (jnp.stack(list(terms(rows))) * weights[None]).sum(-1)

    return sum_blocks(total, rows, weights)
