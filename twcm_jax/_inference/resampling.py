"""Resamples of one data set, as weights on its own rows, so that no row is copied."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Large weights would need many draws. A resample makes at most this many for each row.
_ROUNDS = 16


def of_equal_rows(key: Array, weights: Array) -> Array:
    """How often each row comes up in n draws, for weights that are all 1."""
    size = len(weights)
    return jnp.zeros_like(weights).at[jax.random.randint(key, (size,), 0, size, jnp.int32)].add(1)


def of_weighted_rows(key: Array, weights: Array) -> Array:
    """A resample of the data set in which a row of weight w appears w times.

    Beyond the limit on draws, the counts are shrunk towards the weights, which keeps their mean and
    covariance exact.
    """
    size, ends = len(weights), jnp.cumsum(weights)
    total = ends[-1]
    draws = jnp.clip(jnp.floor(jnp.nan_to_num(total)), 1, _ROUNDS * size)

    def add(turn: Array, counts: Array) -> Array:
        shares = jax.random.uniform(jax.random.fold_in(key, turn), (size,), weights.dtype)
        rows = jnp.searchsorted(ends, shares * total, side="right")
        return counts.at[rows].add(jnp.arange(size) < draws - turn * size, mode="drop")

    rounds = jnp.ceil(draws / size).astype(jnp.int32)
    counts = lax.fori_loop(0, rounds, add, jnp.zeros_like(weights))
    kept = jnp.sqrt(jnp.minimum(draws / total, 1))
    return jnp.where(weights > 0, (1 - kept) * weights + kept * counts * (total / draws), weights)


def of_blocks(key: Array, weights: Array, length: int) -> Array:
    """The circular block bootstrap: runs of `length` rows, which wrap round the end so that every
    row is as likely as any other. Rows of weight 0 are skipped, and the rest keep their weights.
    """
    size, live = len(weights), weights > 0
    count, steps = jnp.maximum(live.sum(dtype=jnp.int32), 1), jnp.arange(size, dtype=jnp.int32)
    starts = jax.random.randint(key, (-(-size // length),), 0, count, jnp.int32)
    places = starts.repeat(length)[:size] + steps % length
    places = jnp.where(places < count, places, places - count)
    counts = jnp.zeros_like(weights).at[places].add(steps < count, mode="drop")
    return jnp.where(live, weights * counts[jnp.cumsum(live) - 1], weights)


def variance_of_mean(terms: Array, weights: Array, total: Array, length: int | None) -> Array:
    """The variance over resamples of the weighted mean of centred terms, along the last axis.

    The weights sum to 1, and `total` is their sum before that scaling. `length` is the length of
    the blocks, or None for single rows.
    """
    weighted = terms * jnp.expand_dims(weights, range(terms.ndim - 1))
    if length is None:
        return (weighted * terms).sum(-1) / total
    # The terms sum to 0, so their running sum is periodic, and a block's sum is a difference in it.
    count, steps = (weights > 0).sum(), jnp.arange(len(weights))
    running = jnp.cumsum(weighted, -1)[..., jnp.nonzero(weights > 0, size=len(weights))[0]]
    sums = running[..., (steps + length) % jnp.maximum(count, 1)] - running
    return (sums**2 * jnp.expand_dims(steps < count, range(terms.ndim - 1))).sum(-1) / length
