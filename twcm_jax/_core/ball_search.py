"""Newton's method for parameters that end with a point of the ball Σ|b| < 1."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.optimize import Solution, maximize
from twcm_jax._core.status import Status
from twcm_jax._numerics.precision import by_precision


def climb_in_ball(
    evaluate: Callable[[Array], Any],
    start: Array,
    size: int,
    escaped: Callable[[Array], Array],
    move: Callable[[Array, Array], Array] = jnp.add,
    curvature: Array | None = None,
) -> Solution:
    """Maximise a mean log-likelihood. `evaluate` gives its value, gradient and minus its Hessian;
    or only the first two, if there is a starting `curvature`, as in `maximize`.

    The last `size` entries are the unconstrained coordinates of `_numerics.ball`. The maximum is
    often on the ball's edge, which they put at infinity, so a faint quadratic penalty keeps the
    search finite. That costs about 1e-9 a row, or 1e-5 in float32. Steps are capped, because a long
    one would land where the likelihood is too flat in these coordinates to find the way back.
    """
    strength = by_precision(start, 1e-6, 1e-10) / size
    ridge = jnp.pad(jnp.full(size, strength, start.dtype), (len(start) - size, 0))

    def penalty(free: Array) -> Array:
        return (ridge * free**2).sum() / 2

    def penalised(free: Array) -> tuple[Array, ...]:
        value, gradient, *bend = evaluate(free)
        return value - penalty(free), gradient - ridge * free, *(b + jnp.diag(ridge) for b in bend)

    found = maximize(
        penalised, start, curvature=curvature, move=move, escaped=escaped, max_steps=200
    )
    status = jnp.where(found.status == Status.BOUNDARY, int(Status.COPULA_BOUNDARY), found.status)
    return Solution(found.point, found.value + penalty(found.point), status)
