"""Maximum likelihood over all of a model's continuous parameters at once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core.module import select, take
from twcm_jax._core.optimize import Solution, maximize
from twcm_jax._core.rows import sum_blocks
from twcm_jax._core.status import Status


def information(
    log_density: Callable[..., Array], free: Array, columns: Any, weights: Array
) -> Array:
    """The covariance of the scores of `log_density(free, columns)`, as a start for BFGS.

    It gives every parameter its own scale, from κ = 10⁶ to waves in millimetres.
    """

    def total(columns: Any, weights: Array) -> Array:
        scores = jax.jacfwd(log_density)(free, columns)
        return jnp.matmul(scores.T, weights[:, None] * scores, precision="highest")

    matrix = sum_blocks(total, columns, weights)
    return matrix + 1e-3 * jnp.diag(jnp.diag(matrix))


def _independent_information(model: Any, columns: Sequence[Array], weights: Array) -> Array:
    """A TWCM's information at independence, where it is 2 for each of the copula's parameters.

    Dependence only adds to it, which BFGS soon learns, and this compiles in half the time.
    """

    def block(marginal: Any, x: Array) -> Array:
        def log_density(free: Array, x: Array) -> Array:
            return marginal._with_free(free)._log_prob(x)

        return information(log_density, marginal._to_free(), x, weights)

    named = zip(model.marginals, columns, strict=True)
    blocks = [block(marginal, x) for marginal, x in named if marginal._to_free().size]
    return block_diag(*blocks, 2 * jnp.eye(model.copula.num_params, dtype=weights.dtype))


def climb_all(starts: Solution, columns: Sequence[Array], weights: Array) -> Solution:
    """The best of the climbs from TWCMs, along a leading axis, that share their marginals."""
    starts = take(starts, jnp.argsort(-starts.value))
    first = take(starts, 0)
    plain = isinstance(first.point.copula, TWCC)
    curvature = _independent_information(first.point, columns, weights) if plain else None

    def follow(leader: Solution, start: Solution) -> tuple[Solution, None]:
        found = climb(start, columns, weights, curvature=curvature, rival=leader.value)
        return select(found.value > leader.value, found, leader), None

    return lax.scan(follow, first._replace(value=jnp.full_like(first.value, -jnp.inf)), starts)[0]


def climb(
    start: Solution,
    columns: Sequence[Array],
    weights: Array,
    max_steps: int = 500,
    *,
    curvature: Array | None = None,
    rival: Array | None = None,
) -> Solution:
    """Improve a model by BFGS, for weights that sum to 1. The result is never worse than `start`.

    The model needs `_to_free`, `_with_free`, `_escaped` and `_log_density(columns)`.
    """
    model = start.point
    first = model._to_free()
    if not first.size:
        return start

    def log_density(free: Array, columns: Any) -> Array:
        return model._with_free(free)._log_density(columns)

    def evaluate(free: Array) -> tuple[Array, Array]:
        def total(columns: Any, weights: Array) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda v: (weights * log_density(v, columns)).sum())(free)

        return sum_blocks(total, columns, weights)

    if curvature is None:
        curvature = information(log_density, first, columns, weights)
    found = maximize(
        evaluate,
        first,
        curvature=curvature,
        rival=rival,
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
