"""Probabilities held as logarithms, with derivatives that are right at a probability of 0.

The logarithm of 0 is -inf, where it has no derivative. So the tangent of an entry that is -inf is
taken to be that of the probability itself. Every function here keeps to that. Any other function
multiplies such a tangent by exp(-inf), and so only loses it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax


def to_log(shares: Array) -> Array:
    zero = shares == 0
    return jnp.where(zero, shares - jnp.inf, jnp.log(jnp.where(zero, 1, shares)))


def from_log(logs: Array) -> Array:
    return jnp.where(logs == -jnp.inf, tangent_only(logs), jnp.exp(logs))


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zeros, with the derivative of `x`."""
    # Under `vmap` a value must be batched whenever its tangent is, which plain zeros are not.
    return jnp.where(jnp.isnan(x), x, 0)


tangent_only.defjvp(lambda primals, tangents: (tangent_only(*primals), tangents[0]))


def bounded_exp(x: Array) -> Array:
    """exp(x), kept far enough from overflow to be summed, or multiplied by a tangent of 0."""
    return jnp.exp(jnp.minimum(x, 0.75 * math.log(jnp.finfo(x.dtype).max)))


def _slopes(logs: Array, values: Array, total: Array) -> Array:
    """The derivative of `log_mean` in each of the `logs`."""
    total = jnp.where(total == -jnp.inf, 0, total)
    return bounded_exp(jnp.where(logs == -jnp.inf, 0, logs) + values - total[None])


@jax.custom_jvp
def log_mean(logs: Array, values: Array) -> Array:
    """log Σ wₖ exp(valuesₖ) over a first axis, for wₖ = exp(logsₖ)."""
    return jax.nn.logsumexp(logs + values, axis=0)


@log_mean.defjvp
def _log_mean_jvp(primals: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    total = log_mean(*primals)
    change = moves[0] + jnp.where(primals[0] == -jnp.inf, 0, moves[1])
    return total, (_slopes(*primals, total) * change).sum(0)


def reweighted(logs: Array, values: Array) -> Array:
    """The logarithms of wₖ exp(valuesₖ), once these are scaled to sum to 1 over a first axis."""
    # Taking out the largest term first keeps the sum at 1 however large the values are.
    values = values - lax.stop_gradient((logs + values).max(0, keepdims=True))
    total = log_mean(logs, values)
    slope = lax.stop_gradient(_slopes(logs, values, total))
    scaled = logs + values - total[None]
    return jnp.where(scaled == -jnp.inf, slope * tangent_only(logs) - jnp.inf, scaled)


def normalised(logs: Array) -> Array:
    """The logarithms, shifted so that the probabilities sum to 1 over a last axis."""
    logs = jnp.moveaxis(logs, -1, 0)
    return jnp.moveaxis(reweighted(logs, jnp.zeros_like(logs)), 0, -1)


@jax.jit
def probabilities(logs: Array) -> Array:
    """The probabilities along a last axis, from logarithms that need not be normalised."""
    return from_log(normalised(logs))
