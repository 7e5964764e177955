"""JAX's uniform draws, bit for bit, in one loop.

On a CPU, JAX makes five passes over four arrays for the rounds of Threefry (Salmon, Moraes, Dror
and Shaw, 2011). Written out, the rounds stay in registers. `benchmarks/own_code.py` has the gain.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`jax.random.uniform(key, shape, dtype)`, which other generators and settings are left to."""
    usual = jax.threefry_partitionable.value and jax.random.key_impl(key) == "threefry2x32"
    if not usual or dtype not in (np.float32, np.float64) or math.prod(shape) >= 2**32:
        return jax.random.uniform(key, shape, dtype)
    return _uniform(jax.random.key_data(key), shape, np.dtype(dtype))


@partial(jax.jit, static_argnums=(1, 2))
def _uniform(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    # Each draw encrypts its own position in the array.
    position = jnp.zeros(shape, np.uint32)
    for axis, size in enumerate(shape):
        position = position * np.uint32(size) + lax.broadcasted_iota(np.uint32, shape, axis)
    keys = words[0], words[1], words[0] ^ words[1] ^ _PARITY
    a, b = keys[0], position + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(turn))
            b = lax.bitwise_xor(a, left | lax.shift_right_logical(b, np.uint32(32 - turn)))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    # The leading bits become the fraction of a number in [1, 2).
    if dtype == np.float32:
        bits = (a ^ b) >> 9
    else:
        bits = (a.astype(np.uint64) << 20) | (b >> 12).astype(np.uint64)
    return lax.bitcast_convert_type(bits | np.ones((), dtype).view(bits.dtype), dtype) - 1
