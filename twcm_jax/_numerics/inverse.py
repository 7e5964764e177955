"""The inverse of an increasing function, with derivatives of any order."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.precision import eps
from twcm_jax._numerics.roots import find_root


def invert(
    function: Callable[[Array], tuple[Array, Array]],
    target: Array,
    guess: Array,
    lower: Any,
    upper: Any,
) -> Array:
    """Where `function`, which gives a value of order one and its slope, reaches `target`.

    It works elementwise, and `guess` has the full shape. Derivatives, in the target and in whatever
    the function closes over, come from the implicit function theorem.
    """

    def evaluate(x: Array) -> tuple[Array, Array]:
        value, slope = function(x)
        return value - target, slope

    def solve(_: Any, guess: Array) -> Array:
        return find_root(evaluate, guess, lower, upper, close=eps(guess) ** 0.7, noise=eps(guess))

    return lax.custom_root(
        lambda x: evaluate(x)[0], guess, solve, lambda linear, y: y / linear(jnp.ones_like(y))
    )
