"""Run a function of one model over a batch of them, in bounded memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import Shape
from twcm_jax._core.devices import lanes, with_free_layout
from twcm_jax._core.rows import working_set

T = TypeVar("T")


def over_models(
    function: Callable[..., Array], args: Sequence[T], shape: Shape, cost: int
) -> Array:
    """`function(*args)` for each entry of `shape`, with which every array of `args` starts.

    Args:
        cost: how many points one call holds at once.
    """

    def mapped(*args: T) -> Array:
        size = math.prod(shape)
        flat = jax.tree.map(lambda a: a.reshape(size, *a.shape[len(shape) :]), args)
        parts = lanes(size, args) if size else 1
        count = math.ceil(size // parts / max(1, working_set() // cost))
        if count <= 1:
            found = jax.vmap(function)(*flat)
            return found.reshape(shape + found.shape[1:])
        # Each chunk takes a slice of every device's part. The spare places repeat the last entry.
        length = size // parts
        width = math.ceil(length / count)
        places = jnp.minimum(jnp.arange(count * width), length - 1)

        def cut(a: Array) -> Array:
            event = a.shape[1:]
            a = a.reshape(parts, length, *event)[:, places].reshape(parts, count, width, *event)
            return a.swapaxes(0, 1).reshape(count, parts * width, *event)

        chunk = jax.checkpoint(lambda args: jax.vmap(function)(*args), prevent_cse=False)
        found = lax.map(chunk, jax.tree.map(cut, flat))
        event = found.shape[2:]
        found = found.reshape(count, parts, width, *event).swapaxes(0, 1)
        return found.reshape(parts, count * width, *event)[:, :length].reshape(shape + event)

    return with_free_layout(
        mapped if shape else function, args, [len(shape)] * len(args), len(shape)
    )
