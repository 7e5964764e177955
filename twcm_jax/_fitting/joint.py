"""Maximum likelihood over all of a model's continuous parameters at once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics.module import select
from twcm_jax._numerics.optimize import Solution, maximize
from twcm_jax._numerics.rows import sum_blocks
from twcm_jax._numerics.status import Status


def climb(
    start: Solution, columns: Sequence[Array], weights: Array, max_steps: int = 500
) -> Solution:
    """Improve a model by BFGS, for weights that sum to 1. The result is never worse than `start`.

    The model needs `_to_free`, `_with_free`, `_escaped` and `_log_density(columns)`.
    """
    model = start.point
    first = model._to_free()
    if not first.size:
        return start

    def evaluate(free: Array) -> tuple[Array, Array]:
        def total(free: Array, columns: Any, weights: Array) -> Array:
            return (weights * model._with_free(free)._log_density(columns)).sum()

        return sum_blocks(lambda *rows: jax.value_and_grad(total)(free, *rows), columns, weights)

    def information(columns: Any, weights: Array) -> Array:
        scores = jax.jacfwd(lambda free: model._with_free(free)._log_density(columns))(first)
        return jnp.matmul(scores.T, weights[:, None] * scores, precision="highest")

    # The scores' covariance gives every parameter its own scale, from κ = 10⁶ to waves in mm.
    curvature = sum_blocks(information, columns, weights)
    found = maximize(
        evaluate,
        first,
        curvature=curvature + 1e-3 * jnp.diag(jnp.diag(curvature)),
        escaped=lambda free: model._with_free(free)._escaped(),
        max_steps=max_steps,
    )
    fitted = model._with_free(found.point)
    at_rim = (found.status == Status.BOUNDARY) & fitted.copula._escaped()
    status = jnp.where(at_rim, int(Status.COPULA_BOUNDARY), found.status)
    # A start that had run to a boundary stays flagged unless the search has left it behind.
    better = found.value > start.value
    status = jnp.where(better | (start.status < Status.BOUNDARY), status, start.status)
    return select(better, Solution(fitted, found.value, status), start._replace(status=status))
