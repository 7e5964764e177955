"""Series with gaps, and several of them laid end to end so that none needs padding."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape


def lone_column(series: Any, event_rank: int) -> Any:
    """A table's only column, where a step is one number. Its rows are steps, never a batch."""
    if event_rank or not hasattr(series, "columns"):
        return series
    if len(series.columns) != 1:
        raise ValueError(f"series must have one column, but has {len(series.columns)}")
    return np.asarray(series)[:, 0]


def as_sequences(series: Any, event_rank: int) -> list[Any] | None:
    """The sequences of a list, or of a `Dataset` with groups. None for anything else."""
    is_dataset = isinstance(getattr(series, "dropped", None), Mapping)
    if is_dataset and (dropped := sum(series.dropped.values())):
        warnings.warn(
            f"{dropped} rows were dropped when these data were read, which closes up their gaps; "
            "pass an array with NaN in their place",
            stacklevel=4,
        )
    if is_dataset and series.group_index is not None:
        order = np.argsort(series.group_index, kind="stable")
        values = np.asarray(lone_column(series, event_rank))
        return np.split(values[order], np.cumsum(np.bincount(series.group_index))[:-1])
    if not isinstance(series, list | tuple) or not series:
        return None
    if arrays.as_numbers(series[0], "series").ndim <= event_rank:
        return None
    return [lone_column(part, event_rank) for part in series]


def join(sequences: Sequence[Any], event_shape: Shape, dtype: Any) -> tuple[Any, list[int]]:
    """One array of all the steps, and the length of each sequence. `dtype` is the default one."""
    parts = [arrays.as_numbers(part, f"sequence {i}") for i, part in enumerate(sequences)]
    for i, part in enumerate(parts):
        if not part.ndim or not len(part) or part.shape[1:] != event_shape:
            wanted = ", ".join(map(str, event_shape))
            raise ValueError(
                f"each sequence must have shape (length,{' ' * bool(wanted)}{wanted}) and at least "
                f"one step, but sequence {i} has shape {part.shape}"
            )
    whole = (np if arrays.is_concrete(parts) else jnp).concatenate(parts)
    tables = [p if hasattr(s, "columns") else s for s, p in zip(sequences, parts, strict=True)]
    return arrays.cast(whole, arrays.float_dtype(tables, default=dtype)), list(map(len, parts))


def first_steps(lengths: Sequence[int]) -> np.ndarray:
    """Which of the joined steps begin a sequence."""
    starts = np.zeros(sum(lengths), bool)
    starts[np.cumsum(lengths) - lengths] = True
    return starts


def split(steps: Array, lengths: Sequence[int], axis: int) -> list[Array]:
    """The inverse of `join`."""
    ends = np.cumsum(lengths)[:-1]
    if arrays.is_concrete(steps):
        return jax.device_put(np.split(np.asarray(steps), ends, axis))
    return jnp.split(steps, ends, axis)


def totals(terms: Array, lengths: Sequence[int]) -> Array:
    """Each sequence's sum over the last axis, along a new first axis."""
    # A scatter adds in order, so a long sequence is summed in pieces to keep float32 accurate.
    starts = first_steps(lengths)
    cuts = starts | (np.arange(len(starts)) % 1024 == 0)
    sums = jax.ops.segment_sum(jnp.moveaxis(terms, -1, 0), cuts.cumsum() - 1, int(cuts.sum()))
    return jax.ops.segment_sum(sums, starts[cuts].cumsum() - 1, len(lengths))


def fill_gaps(x: Array) -> tuple[Array, Array]:
    """One series with a real step copied into each gap, which keeps gradients finite, and which
    steps were seen. A step with any NaN is missing.
    """
    event = tuple(range(1, x.ndim))
    missing = jnp.isnan(x).any(event, keepdims=True)
    spare = lax.stop_gradient(x[missing.argmin()])
    return jnp.where(missing, jnp.where(jnp.isnan(spare), 1, spare)[None], x), ~missing.ravel()


def latest(flags: Array) -> Array:
    """For each step, the index of the last flag at or before it, or -1."""
    return lax.cummax(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), -1))


def last_steps(starts: Array) -> Array:
    """Which steps end a sequence."""
    return jnp.roll(starts, -1)
