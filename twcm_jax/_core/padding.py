"""Pad small concrete data to a few lengths, because compiled code serves only one shape.

Compiling takes far longer than running on a few thousand rows. The padding and cutting are done by
NumPy, since even a slice of a JAX array is compiled for each length.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from twcm_jax._core.devices import is_spread, is_traced

# From this many rows in all, the padding would cost a noticeable time at every call.
_MOST = 2**16
# Fewer points than this are evaluated by other formulas, which need no set-up.
_FEWEST_POINTS = 16


def padded_length(length: int, copies: int = 1) -> int:
    """The next of two lengths to an octave, for each of `copies` data sets of this length."""
    if length * copies >= _MOST:
        return length
    step = 2 ** max(0, 7 - copies.bit_length(), length.bit_length() - 2)
    return -(-length // step) * step


def can_pad(tree: Any) -> bool:
    """Whether these arrays are concrete, and each lies whole on one device or on the host."""
    return not is_traced(tree) and not is_spread(tree)


def on_host(change: Callable[[np.ndarray], np.ndarray], array: Any) -> Any:
    """`change(array)` by NumPy. An array that was committed to a device returns to it."""
    changed = change(np.asarray(array))
    committed = isinstance(array, jax.Array) and array.committed
    return jax.device_put(changed, *array.devices()) if committed else changed


def as_column(x: Any) -> Any:
    """`x[..., None]`, without compiling for small data."""
    small = x.size < _MOST and can_pad(x)
    return on_host(lambda a: a[..., None], x) if small else x[..., None]


def pad_rows(data: Any, weights: Any, length: int) -> tuple[Any, Any]:
    """Data (..., n, d) and weights (..., n), with the last row repeated at weight 0."""
    rows = data.shape[-2]
    if length == rows:
        return data, weights
    index = np.minimum(np.arange(length), rows - 1)
    zeros = np.zeros((*weights.shape[:-1], length - rows), weights.dtype)
    return (
        on_host(lambda a: a.take(index, -2), data),
        on_host(lambda a: np.concatenate([a, zeros], -1), weights),
    )


def pointwise(
    function: Callable[..., Any], model: Any, arrays: Sequence[Any], event_rank: int
) -> Any:
    """`function(model, *arrays)`, which treats each point alone, for arrays of one shape.

    The axes that come before the model's batch axes are joined into one, and that is padded.
    """
    shape, batch_shape = arrays[0].shape, model.batch_shape
    rank = max(0, len(shape) - event_rank - len(batch_shape))
    count, rest = math.prod(shape[:rank]), shape[rank:]
    copies = math.prod(np.broadcast_shapes(rest[: len(rest) - event_rank], batch_shape))
    if not (count >= _FEWEST_POINTS and 0 < count * copies < _MOST and can_pad((model, arrays))):
        return function(model, *arrays)
    length = padded_length(count, copies)
    if shape[:rank] == (length,):
        return function(model, *arrays)
    index = np.minimum(np.arange(length), count - 1)

    def pad(a: np.ndarray) -> np.ndarray:
        return a.reshape(count, *rest).take(index, 0)

    def cut(a: np.ndarray) -> np.ndarray:
        return a[:count].reshape(shape[:rank] + a.shape[1:])

    return jax.device_put(on_host(cut, function(model, *(on_host(pad, a) for a in arrays))))
