"""Discrete choices, stored so that training cannot change them.

Every leaf of a model is a float, so that `jax.grad` takes the model whole. A choice among n is held
as n floats, of which the chosen one is the largest in size. It has no gradient, and neither weight
decay nor a little noise changes which one that is.
"""

from functools import reduce
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

# Among more choices than this, comparisons that are repeated in every loop are slow to compile.
_FEW = 4


def encode(index: Array | np.ndarray, count: int, dtype: DTypeLike) -> Array:
    """Choices from 0 to `count` - 1, along a new last axis. NumPy input stays on the host."""
    options = np.arange(count, dtype=np.int32).reshape(*(1,) * index.ndim, count)
    return (index[..., None] == options).astype(dtype)


@jax.jit
def decode(stored: Array) -> Array:
    """The inverse of `encode`. A failed fit's NaN gives 0."""
    if stored.shape[-1] > _FEW:
        return abs(stored).argmax(-1).astype(jnp.int32)
    # Comparisons fuse with the formula that reads the choice, where `argmax` would not.
    sizes = [abs(stored[..., i]) for i in range(stored.shape[-1])]
    index, largest = jnp.zeros_like(sizes[0], jnp.int32), sizes[0]
    for i, size in enumerate(sizes[1:], 1):
        index, largest = jnp.where(size > largest, i, index), jnp.maximum(size, largest)
    return index


def is_intact(stored: Array) -> Array:
    """Whether the choice can still be read. Decay could take it to 0 only by underflow."""
    return reduce(or_, (stored[..., i] != 0 for i in range(stored.shape[-1])))
