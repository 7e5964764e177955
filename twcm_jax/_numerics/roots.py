"""Roots of increasing functions, elementwise."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision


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
        x, lower, upper, last, count = state
        residual, slope = stored(evaluate(x))
        lower, upper = jnp.where(residual < 0, x, lower), jnp.where(residual > 0, x, upper)
        reach, far = 2 * (abs(x) + 1), abs(residual) > close
        newton = x - jnp.clip(residual / slope, -reach, reach)
        middle = jnp.clip(lower / 2 + upper / 2, x - reach, x + reach)
        inside = (newton == x) | ((newton > lower) & (newton < upper))
        # On an S-shaped function, Newton's steps can swing to and fro for ever inside the bracket.
        swings = far & (abs(newton - x) > 0.8 * last) & (upper - lower < jnp.inf)
        new = jnp.where(inside & ~swings, newton, jnp.where(far, middle, x))
        # A point that has arrived has a last step of 0, and stays.
        new = jnp.where((last > 0) & (abs(residual) > noise), new, x)
        step = jnp.where(far, abs(new - x), 0)
        return jnp.where(jnp.isnan(residual), jnp.nan, new), lower, upper, step, count + 1

    ends = (jnp.zeros_like(guess) + end for end in (lower, upper))
    first: Any = (guess, *ends, jnp.full_like(guess, jnp.inf), 0)
    return lax.while_loop(lambda state: (state[3] > 0).any() & (state[4] < 200), turn, first)[0]


def over_density(flow: Array, log_density: Array) -> Array:
    """How far a quantile moves when this much mass crosses it. It stays finite far in a tail."""
    return flow * lax.exp(-jnp.maximum(log_density, -by_precision(log_density, 40.0, 350.0)))
