"""A safeguarded Newton and BFGS ascent for a handful of parameters.

A pass over the data is the whole cost of a fit, so the loop has a single place where the objective
is evaluated: a rejected step is shortened on the next turn, with no inner line search. Tolerances
assume an objective of order one, such as a mean log-likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import take
from twcm_jax._core.status import Status
from twcm_jax._numerics.precision import by_precision, eps, tiny

_RUNNING = -1


class Solution(NamedTuple):
    point: Any
    value: Array
    status: Array


class _State(NamedTuple):
    point: Array
    value: Array
    gradient: Array | None  # BFGS alone needs to remember these two
    curvature: Array | None
    step: Array
    decrement: Array  # twice the gain that a full step promises
    lowest: Array  # the decrement at the last progress; rounding can make the latest go in circles
    stalls: Array
    turns: Array
    status: Array


def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve a small symmetric system, after making every pivot positive.

    The result is then an ascent direction even where the objective is not concave.
    """
    size = len(vector)
    table = jnp.concatenate([matrix, vector[:, None]], axis=1)

    def eliminate(i: Any, table: Array) -> Array:
        floor = eps(table) * abs(matrix[i, i]) + tiny(table) ** 0.25
        row = table[i] / jnp.maximum(abs(table[i, i]), floor)
        return jnp.where(
            (jnp.arange(size) == i)[:, None], row[None], table - jnp.outer(table[:, i], row)
        )

    if size > 2:
        return lax.fori_loop(0, size, eliminate, table)[:, -1]
    for i in range(size):
        table = eliminate(i, table)
    return table[:, -1]


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """Powell's damped update, which keeps the curvature positive definite."""
    pushed = (curvature * step[None]).sum(1)
    expected, seen = (step * pushed).sum(), (step * change).sum()
    mix = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    change = mix * change + (1 - mix) * pushed
    update = (
        jnp.outer(change, change) / (step * change).sum() - jnp.outer(pushed, pushed) / expected
    )
    return jnp.where(jnp.isfinite(update).all(), curvature + update, curvature)


def maximize(
    evaluate: Callable[[Array], tuple[Array, ...]],
    start: Array,
    *,
    curvature: Array | None = None,
    move: Callable[[Array, Array], Array] | None = None,
    escaped: Callable[[Array], Array] | None = None,
    rival: Array | None = None,
    max_steps: int = 100,
) -> Solution:
    """Climb from the vector `start`, never accepting a loss beyond rounding.

    Args:
        evaluate: gives the value, the gradient and minus the Hessian. If `curvature` is given, it
            gives only the first two, and BFGS updates that first guess at the third.
        move: applies a step, for a point on a curved space. Steps then have a natural unit, so
            they are capped, and the search goes on until they are short.
        escaped: says whether a point has run to the boundary, which ends the search.
        rival: a value reached elsewhere. The search ends once it has nearly settled far below it.
    """
    quasi = curvature is not None
    advance = move or jnp.add
    # Newton's last step is taken unseen, and squares the error that is left.
    tolerance = by_precision(start, *((1e-9, 1e-14) if quasi else (1e-6, 1e-9)))
    short = by_precision(start, 1e-2, 1e-3)

    def turn(old: _State) -> _State:
        point = advance(old.point, old.step)
        value, gradient, *rest = evaluate(point)
        noise = 16 * eps(value) * (1 + abs(value))
        matrix = _bfgs(old.curvature, old.step, old.gradient - gradient) if quasi else rest[0]  # type: ignore[arg-type, operator]
        step = solve_positive(matrix, gradient)
        decrement = (gradient * step).sum()
        accept = jnp.isfinite(value + decrement) & (value >= old.value - noise)
        progress = accept & ((value > old.value + noise) | (decrement < old.lowest / 2))
        stalls = jnp.where(progress, 0, old.stalls + 1)
        lowest = jnp.where(progress, decrement, old.lowest)
        length = abs(step).max()
        excess = jnp.maximum(jnp.sqrt(abs(decrement)), length / 3 if move else 0)
        step = jnp.where(accept, step / jnp.maximum(excess, 1), old.step / 4)
        decrement = jnp.where(accept, decrement, old.decrement)
        settled = accept & (decrement < tolerance) & ((length < short) if move else True)
        # The parameters' own rounding can hold the decrement above the tolerance.
        limited = (stalls >= 6) & (decrement < by_precision(start, 1e-4, 1e-11))
        if move:
            limited &= length < 30 * short
        if rival is not None:
            settled |= accept & (decrement < 1e-4) & (value + 100 * decrement + noise < rival)
        outcomes = [
            (~accept & (old.turns == 0), Status.NOT_FINITE),
            (accept & escaped(point) if escaped else False, Status.BOUNDARY),
            (settled | limited, Status.CONVERGED),
            (stalls >= 30, Status.STALLED),
            (old.turns + 1 >= max_steps, Status.MAX_STEPS),
        ]
        status = jnp.full_like(old.status, _RUNNING)
        for happened, code in reversed(outcomes):
            status = jnp.where(happened, int(code), status)
        return _State(
            jnp.where(accept, point, old.point),
            jnp.where(accept, value, old.value),
            jnp.where(accept, gradient, old.gradient) if quasi else None,  # type: ignore[arg-type]
            jnp.where(accept, matrix, old.curvature) if quasi else None,  # type: ignore[arg-type]
            step,
            decrement,
            lowest,
            stalls,
            old.turns + 1,
            status,
        )

    # Built with `*_like`, so that under `shard_map` they vary over devices as `start` does.
    zeros = jnp.zeros_like(start)
    infinity = jnp.full_like(start[0], jnp.inf)
    zero = jnp.zeros_like(start[0], jnp.int32)
    first = _State(
        start, -infinity, zeros if quasi else None, curvature, zeros, infinity, infinity, zero,
        zero, zero + _RUNNING,
    )  # fmt: skip
    last = lax.while_loop(lambda state: state.status == _RUNNING, turn, first)
    if quasi:
        return Solution(last.point, last.value, last.status)
    status = last.status
    if move and escaped:
        # Rounding can halt a run to the boundary shortly before it arrives.
        halted = (status > Status.CONVERGED) & escaped(100 * last.point)
        status = jnp.where(halted, int(Status.BOUNDARY), status)
    polish = (last.decrement < tolerance) & (abs(last.step).max() < short)
    return Solution(
        advance(last.point, jnp.where(polish, last.step, 0)),
        last.value + jnp.where(polish, last.decrement / 2, 0),
        status,
    )


def best(candidates: Solution) -> Solution:
    """The highest of the solutions along a leading axis."""
    return take(
        candidates, jnp.where(jnp.isnan(candidates.value), -jnp.inf, candidates.value).argmax()
    )


def first_order(objective: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The value and gradient, as `maximize` wants them for BFGS."""
    return jax.value_and_grad(objective)(point)


def second_order(objective: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and minus the Hessian, as `maximize` wants them, by autodiff."""

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return value, slope, -hessian
