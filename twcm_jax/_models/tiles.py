"""Scoring and drawing for a mixture of many components, in memory that does not grow with them."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import Shape
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.rows import working_set
from twcm_jax._models.stereographic import StereographicT
from twcm_jax._numerics.fusion import stored

T = TypeVar("T")
S = TypeVar("S")
# Components to a tile. They share the work that depends on the rows alone.
TILE = 16
# Up to this many components are simply taken all at once.
FEW = 64


def block_length(tile: int) -> int:
    """The rows to a block, for a tile's intermediate arrays to stay in a CPU's cache."""
    return working_set() // 8 // tile


def over_tiles(
    visit: Callable[[S, T, Array, Array], S],
    state: S,
    tree: T,
    used: Array | int | None = None,
    axis: int = 0,
) -> S:
    """Pass `state` through `visit(state, tile, start, fresh)` for an axis's first `used` entries.

    The last tile slides back to fit. `fresh` marks the entries that are in use and not yet visited.
    """
    size = jax.tree.leaves(tree)[0].shape[axis]
    width, count = min(TILE, size), size if used is None else used

    def turn(i: Array, state: S) -> S:
        start = jnp.minimum(i * width, size - width)
        tile = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width, axis), tree)
        places = start + jnp.arange(width)
        return visit(state, tile, start, (places >= i * width) & (places < count))

    return lax.fori_loop(0, (count + width - 1) // width, turn, state)


def accumulate(running: tuple[Array, Array], terms: Array) -> tuple[Array, Array]:
    """Add the exponentials along a first axis to a sum, held as (top, sum / exp(top))."""
    top = lax.stop_gradient(jnp.maximum(running[0], terms.max(0)))
    return top, running[1] * jnp.exp(running[0] - top) + jnp.exp(terms - top[None]).sum(0)


def no_terms(like: Array) -> tuple[Array, Array]:
    """The empty sum for `accumulate`. Its top is finite, so that a term of -inf makes no NaN."""
    return jnp.full_like(like, jnp.finfo(like.dtype).min), jnp.zeros_like(like)


def log_mixture(
    log_density: Callable[[T, S], Array],
    log_weights: Array,
    components: T,
    cells: S,
    used: Array | None = None,
) -> Array:
    """log Σ wₖ exp(`log_density(fₖ, cells)`), whose last axes are those of the `cells`."""
    axis = log_weights.ndim - 1

    def whole(cells: S) -> Array:
        def terms(tile: tuple[Array, T]) -> Array:
            return jax.vmap(lambda w, f: w + log_density(f, cells), axis)(*tile)

        @jax.checkpoint
        def visit(
            running: tuple[Array, Array], tile: tuple[Array, T], _: Array, fresh: Array
        ) -> tuple[Array, Array]:
            weights = jnp.where(jnp.expand_dims(fresh, range(axis)), tile[0], -jnp.inf)
            return accumulate(running, stored(terms((weights, tile[1]))))

        first = jax.tree.map(
            lambda a: lax.slice_in_dim(a, 0, 1, axis=axis), (log_weights, components)
        )
        top, total = over_tiles(
            visit, no_terms(terms(first)[0]), (log_weights, components), used, axis
        )
        return top + jnp.log(total)

    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(cells)))
    size, length = math.prod(shape), 2 * block_length(TILE)
    if axis or size <= length:
        return whole(cells)

    def cut(a: Array) -> Array:
        flat = jnp.broadcast_to(a, shape).ravel()
        return jnp.pad(flat, (0, -size % length), mode="edge").reshape(-1, length)

    blocks = jnp.moveaxis(lax.map(jax.checkpoint(whole), jax.tree.map(cut, cells)), 0, -2)
    lead = blocks.shape[:-2]
    return blocks.reshape(*lead, -1)[..., :size].reshape(lead + shape)


def draws_one_each(log_weights: Array, components: Distribution, shape: Shape) -> bool:
    """Whether to use `draw`, rather than draw from every component and keep one of each."""
    count = log_weights.shape[-1]
    return isinstance(components, StereographicT) or (
        count > FEW and count * math.prod(shape) > 2**20
    )


def draw(key: Array, log_weights: Array, components: Distribution, shape: Shape) -> Array:
    """Pick a component for each draw, and draw from that one alone."""
    choice_key, key = jax.random.split(key)
    *batch, count = log_weights.shape
    edges = jnp.cumsum(jax.nn.softmax(lax.stop_gradient(log_weights)), -1)
    levels = (1 - jax.random.uniform(choice_key, shape, edges.dtype)) * edges[..., -1]
    # One search serves a whole batch, which has its own edges for each entry.
    places = tuple(jnp.broadcast_to(i, shape) for i in jnp.indices(batch, sparse=True))

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        beyond = edges[*places, middle] < levels
        return jnp.where(beyond, middle + 1, bounds[0]), jnp.where(beyond, bounds[1], middle)

    lowest = jnp.zeros_like(levels, jnp.int32)
    labels = lax.fori_loop(0, count.bit_length(), halve, (lowest, lowest + count - 1))[1]
    x = jax.tree.map(lambda a: a[*places, labels], components)._sample(key, shape)
    broken = jnp.expand_dims(jnp.isnan(levels), range(len(shape), x.ndim))
    return jnp.where(broken, jnp.nan, x)
