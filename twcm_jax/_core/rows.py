"""Work on the rows of one long data set, in bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.devices import lanes
from twcm_jax._numerics.fusion import is_zero, sealed, stored

_RUN = 128


def working_set() -> int:
    """Rows to work on at once: few enough for a CPU's cache, or enough to fill an accelerator."""
    return 2**16 if jax.default_backend() == "cpu" else 2**21


def is_long(weights: Array, width: int | None = None, rows: Any = ()) -> bool:
    size = weights.shape[-1]
    return size // lanes(size, (rows, weights)) > 2 * (width or working_set())


def sum_blocks(
    total: Callable[[Any, Array], Any], rows: Any, weights: Array, width: int | None = None
) -> Any:
    """`total(rows, weights)`, for a function that is a weighted sum over the last axis.

    Long inputs are summed block by block, so that intermediate arrays stay small. Work that
    needs much memory for each row can ask for a smaller `width`.
    """
    if not is_long(weights, width, rows):
        return total(rows, weights)
    parts = lanes(weights.shape[-1], (rows, weights))
    length, width = weights.shape[-1] // parts, width or working_set()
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
        return jnp.stack([sealed(term * weights) for term in terms(rows)]).sum(-1)

    return sum_blocks(total, rows, weights)


def fused_sums(terms: Callable[[Any], Any], rows: Any, weights: Array) -> Array:
    """`weighted_sums` in a single loop, for many terms that share most of their arithmetic.

    The arrays have one axis. It is slow to differentiate, so it suits a search whose derivatives
    are among the terms.
    """

    def total(rows: Any, weights: Array) -> Array:
        size, parts = len(weights), lanes(len(weights), (rows, weights))
        # The loop adds one row after another, so short runs keep its rounding small. Runs that
        # fill whole vector registers are the fastest.
        fitting = [n for n in range(_RUN // 4, _RUN + 1) if size // parts % n == 0]
        run = max(fitting, key=lambda n: (n % 8 == 0, n), default=min(size, _RUN))
        if not fitting and parts > 1:
            return weighted_sums(terms, rows, weights)
        if spare := -size % run:
            weights = jnp.concatenate([weights, jnp.zeros_like(weights[:spare])])
            rows = jax.tree.map(lambda a: jnp.concatenate([a, a[:spare]]), rows)
            rows, weights = stored((rows, weights))
        rows, weights = jax.tree.map(lambda a: a.reshape(-1, run), (rows, weights))
        products = [term * weights for term in terms(rows)]
        zeros = [weights.dtype.type(0)] * len(products)
        runs = lax.reduce(products, zeros, lambda a, b: list(map(lax.add, a, b)), (1,))
        return jnp.stack(runs).sum(-1)

    return sum_blocks(total, rows, weights)


# For terms that are cheap or few. Later versions of JAX run a single loop one row at a time, which
# pays only where many terms share costly arithmetic.
light_sums = fused_sums if jax.__version_info__ < (0, 11) else weighted_sums


def summing(
    derive: Callable[[Any], Any],
    rows: Any,
    weights: Array,
    sums: Callable[..., Array] = weighted_sums,
) -> Callable[..., Array]:
    """`sums` over `derive(rows)`, as a function of the terms, for many passes.

    What is derived from short data is kept. For long data it is derived again in each block.
    """
    if is_long(weights, rows=rows):
        return lambda terms: sums(lambda rows: terms(stored(derive(rows))), rows, weights)
    return partial(sums, rows=derive(rows), weights=weights)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def each_row(function: Callable[[Any, Array], Array], shared: Any, x: Array) -> Array:
    """`function(shared, x)`, which gives a number for each row of a long `x`.

    The value is one loop that stores nothing. A gradient has dozens of intermediate arrays, so it
    is taken block by block.
    """
    return function(shared, x)


@partial(each_row.defjvp, symbolic_zeros=True)
def _each_row_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (leaves, tree), (x, dx) = jax.tree.flatten(primals), (primals[1], tangents[1])
    moves = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not is_zero(t)}
    parts = lanes(len(x), x)
    length = len(x) // parts
    count = math.ceil(length / working_set())
    width, last = math.ceil(length / count), len(leaves) - 1

    def cut(a: Array) -> Array:
        event = a.shape[1:]
        a = a.reshape(parts, length, *event)
        spare = count * width - length
        a = jnp.concatenate([a, a[:, :spare]], axis=1) if spare else a
        a = a.reshape(parts, count, width, *event).swapaxes(0, 1)
        return a.reshape(count, parts * width, *event)

    @partial(jax.checkpoint, prevent_cse=False)
    def block(rows: tuple[Array, Array | None]) -> Array:
        fixed = dict(enumerate(leaves)) | {last: rows[0]}
        steps = moves if rows[1] is None else moves | {last: rows[1]}

        def evaluate(moving: dict[int, Array]) -> Array:
            return function(*jax.tree.unflatten(tree, (fixed | moving).values()))

        return jax.jvp(evaluate, ({i: fixed[i] for i in steps},), (steps,))[1]

    change = lax.map(block, (cut(x), None if is_zero(dx) else cut(dx)))
    change = change.reshape(count, parts, width).swapaxes(0, 1).reshape(parts, -1)
    return each_row(function, *primals), change[:, :length].ravel()
