"""Roots of increasing functions, elementwise."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.arrays import by_precision


def find_root(
    evaluate: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    lower: Any,
    upper: Any,
    *,
    close: Any,
    noise: float = 0.0,
) -> Array:
    """Newton's method inside a shrinking bracket, which may start infinite. Not differentiable.

    Args:
        evaluate: gives the residual and its slope.
        close: a residual from which one more step reaches full accuracy.
        noise: a residual that says nothing, so that the point stays where it is.
    """

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, lower, upper, _, count = state
        residual, slope = evaluate(x)
        lower, upper = jnp.where(residual < 0, x, lower), jnp.where(residual > 0, x, upper)
        reach = 2 * (abs(x) + 1)
        newton = x - jnp.clip(residual / slope, -reach, reach)
        middle = jnp.clip(lower / 2 + upper / 2, x - reach, x + reach)
        inside = (newton == x) | ((newton > lower) & (newton < upper))
        new = jnp.where(abs(residual) > noise, jnp.where(inside, newton, middle), x)
        busy = (new != x) & ((abs(residual) > close) | ~inside) & ~jnp.isnan(residual)
        return jnp.where(jnp.isnan(residual), jnp.nan, new), lower, upper, busy.any(), count + 1

    ends = (jnp.zeros_like(guess) + end for end in (lower, upper))
    first: Any = (guess, *ends, jnp.ones_like(guess, bool, shape=()), 0)
    return lax.while_loop(lambda state: state[3] & (state[4] < 200), turn, first)[0]


def over_density(flow: Array, log_density: Array) -> Array:
    """How far a quantile moves when this much mass crosses it. It stays finite far in a tail."""
    return flow * lax.exp(-jnp.maximum(log_density, -by_precision(log_density, 40.0, 350.0)))
