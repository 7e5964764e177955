"""Apply a function of one data set to a batch of them, a chunk at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from twcm_jax._core.arrays import Shape
from twcm_jax._core.devices import is_spread, is_traced, lanes, tuned_jit, with_free_layout
from twcm_jax._core.rows import working_set
from twcm_jax._core.threads import together


def map_batch(
    function: Callable[..., Any],
    args: Sequence[Any],
    ranks: Sequence[int],
    shape: Shape,
    rows: int,
    brief_below: int = 0,
) -> Any:
    """`function(*args)` for every entry of the batch shape, compiled, in bounded memory.

    Args:
        function: hashable, and equal from call to call, so that it is compiled once.
        args: arrays, whose leading axes broadcast to `shape`.
        ranks: for each, the number of trailing axes that `function` sees.
        rows: how many rows one call works on at once, which sets the size of a chunk.
        brief_below: with fewer rows than this in all, the call runs for only milliseconds.
    """
    size = math.prod(shape)
    leading = [arg.shape[: arg.ndim - rank] for arg, rank in zip(args, ranks, strict=True)]
    width = max(1, working_set() // rows)
    if size <= width or is_traced(args) or is_spread(args):
        compiled = _brief if size * rows < brief_below else _compiled
        return compiled(function, tuple(leading), shape, width, *args)

    # A loop on the host shows progress, and needs only one chunk on the device at a time. Short
    # batches are cut evenly; long ones all share one width, and so one compiled program.
    width = width if size > 8 * width else math.ceil(size / math.ceil(size / width))
    axes = tuple((width,) if math.prod(lead) > 1 else () for lead in leading)
    progress = tqdm(total=size, unit="fit", delay=3, disable=None, leave=False)

    def launch(start: int) -> Any:
        index = np.unravel_index(np.minimum(np.arange(start, start + width), size - 1), shape)
        chunk = [_gather(arg, lead, index) for arg, lead in zip(args, leading, strict=True)]
        return _compiled(function, axes, (width,), width, *chunk)

    def finish(start: int) -> Any:
        part = jax.block_until_ready(launch(start))
        progress.update(min(width, size - start))
        return part

    with progress:
        starts = range(0, size, width)
        if jax.default_backend() == "cpu":
            # Most of a chunk's loops are too short for XLA to share among the cores.
            parts = together([partial(finish, start) for start in starts])
        else:
            parts = []
            for start in starts:
                parts.append(launch(start))
                # Stay one chunk ahead of the device.
                jax.block_until_ready(parts[-2:-1])
                progress.update(min(width, size - start))

    def assemble(*chunks: Array) -> Array:
        whole = np.concatenate(chunks)[:size]
        return jnp.asarray(whole.reshape(shape + whole.shape[1:]))

    return jax.tree.map(assemble, *parts)


@dataclass(frozen=True)
class _OnLeaves:
    """A function of pytrees that takes their leaves. Equal ones share their compiled code."""

    function: Callable[..., Any]
    structure: Any

    def __call__(self, *leaves: Array) -> Any:
        return self.function(*jax.tree.unflatten(self.structure, leaves))


def map_trees(
    function: Callable[..., Any],
    args: Sequence[tuple[Any, int]],
    shape: Shape,
    rows: int,
    brief_below: int = 0,
) -> Any:
    """`map_batch` over pytrees, each given with its number of batch axes."""
    leaves, structure = jax.tree.flatten([tree for tree, _ in args])
    ranks = [leaf.ndim - batch for tree, batch in args for leaf in jax.tree.leaves(tree)]
    return map_batch(_OnLeaves(function, structure), leaves, ranks, shape, rows, brief_below)


def _gather(arg: Any, lead: Shape, index: tuple[np.ndarray, ...]) -> Any:
    """The chosen entries of `arg`, or its only entry."""
    own = index[len(index) - len(lead) :]
    return arg[tuple(i if length > 1 else 0 for i, length in zip(own, lead, strict=True))]


def _in_graph(
    function: Callable[..., Any], leading: tuple[Shape, ...], shape: Shape, width: int, *args: Array
) -> Any:
    work = partial(_in_chunks, function, leading, shape, width) if shape else function
    return with_free_layout(work, args, list(map(len, leading)), len(shape))


def _in_chunks(
    function: Callable[..., Any], leading: tuple[Shape, ...], shape: Shape, width: int, *args: Array
) -> Any:
    size = math.prod(shape)
    parts = 1 if size <= width else lanes(size, args)
    length = size // parts
    axes = tuple(0 if size == 1 or math.prod(lead) > 1 else None for lead in leading)

    def flatten(arg: Array, lead: Shape, axis: int | None) -> Array:
        event = arg.shape[len(lead) :]
        if axis is None:
            return arg.reshape(event)
        return jnp.broadcast_to(arg, shape + event).reshape(size, *event)

    flat = list(map(flatten, args, leading, axes))
    if length <= width:
        results = jax.vmap(function, axes)(*flat)
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)

    # The last chunk slides back to fit, and so repeats a few entries.
    count = math.ceil(length / width)
    width = math.ceil(length / count)
    starts = np.minimum(np.arange(count) * width, length - width)

    def chunk(start: Array) -> Any:
        def cut(arg: Array, axis: int | None) -> Array:
            if axis is None:
                return arg
            piece = lax.dynamic_slice_in_dim(
                arg.reshape(parts, length, *arg.shape[1:]), start, width, 1
            )
            return piece.reshape(parts * width, *arg.shape[1:])

        return jax.vmap(function, axes)(*map(cut, flat, axes))

    def assemble(a: Array) -> Array:
        event = a.shape[2:]
        a = jnp.swapaxes(a.reshape(count, parts, width, *event), 0, 1)
        a = a.reshape(parts, count * width, *event)
        done = (count - 1) * width
        a = jnp.concatenate([a[:, :done], a[:, done - length :]], axis=1)
        return a.reshape(shape + event)

    return jax.tree.map(assemble, lax.map(chunk, starts))


_compiled = tuned_jit(_in_graph, range(4), large=True, kept=True)
_brief = tuned_jit(_in_graph, range(4), large=True, kept=True, brief=True)
