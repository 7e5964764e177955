"""Fit the copula in any number of dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.ball_search import climb_in_ball
from twcm_jax._copulas.wrapped_cauchy import radius
from twcm_jax._copulas.wrapped_cauchy.mwcc import MWCC
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.module import take
from twcm_jax._core.optimize import Solution, second_order
from twcm_jax._core.rows import sum_blocks
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step, count_params
from twcm_jax._numerics import ball
from twcm_jax._numerics.circle import unit
from twcm_jax._numerics.precision import by_precision


def _climb(hub: Array, u: Array, weights: Array) -> Solution:
    """The best copula with this hub, for coordinates of shape (d, n)."""
    size = len(u) - 1
    spokes = jnp.where(jnp.arange(size)[:, None] < hub, u[:-1], u[1:])
    half = unit((spokes - u[hub][None]) / 2)
    # The terms of `MWCC._log_prob` that hold no parameter. The Hessian is then matrix products.
    versines, sines = 2 * jnp.concatenate([half.y**2, half.x**2]), 2 * half.x * half.y

    def log_normaliser(z: Array) -> Array:
        pull, gap = ball.with_gap(z)
        return radius.log_normaliser(ball.signs(z) * pull, gap)

    def evaluate(z: Array) -> Any:
        def total(z: Array, versines: Array, sines: Array, w: Array) -> Array:
            pull, gap = ball.with_gap(z)
            sizes = jnp.concatenate([jnp.where(z < 0, 0, pull), jnp.where(z < 0, -pull, 0)])
            real = gap + jnp.matmul(sizes, versines, precision="highest")
            return -(w * jnp.log(real**2 + jnp.matmul(pull, sines, precision="highest") ** 2)).sum()

        def block(rows: Any, w: Array) -> tuple[Array, ...]:
            return second_order(lambda z: total(z, rows[0], rows[1], w), z)

        sums = sum_blocks(block, (versines, sines), weights)
        return tuple(map(jnp.subtract, sums, second_order(log_normaliser, z)))

    # For weak dependence the mean cosines are the answer, and z is `size` times as large.
    cosines = 1 - (versines[:size] * weights[None]).sum(1)
    smallest = by_precision(u, 1e-8, 1e-14)
    found = climb_in_ball(
        evaluate, jnp.arcsinh(size * cosines), size, lambda z: ball.with_gap(z)[1] < smallest
    )
    copula = MWCC.from_unconstrained(found.point, hub)
    status = jnp.where(copula._escaped(), int(Status.COPULA_BOUNDARY), found.status)
    return Solution(copula, found.value, status)


@dataclass(frozen=True)
class _ManyStep(Step):
    @property
    def num_params(self) -> int:
        return count_params(self.families) + len(self.families) - 1

    def search(self, u: Sequence[Array], weights: Array) -> Solution:
        rows = jnp.stack(list(u))
        hubs = jnp.arange(len(u)) + jnp.zeros_like(weights[0], jnp.int32)
        found = lax.map(lambda hub: _climb(hub, rows, weights), hubs)
        # A joint search follows each candidate, so only the leading hubs are handed on.
        return take(found, jnp.argsort(-found.value)[:3])


def fit_mwcc(
    data: ArrayLike,
    marginals: Any,
    *,
    method: str = "ifm",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
) -> FitResult:
    """Fit a `TWCM` whose copula is an `MWCC`, to data of shape (..., n, d) with d ≥ 2.

    The other arguments and the result are those of `fit`. Every variable is tried as the hub, and
    "joint" goes on from the best three. The estimate has a = 1 for the hub.

    With five or more variables the maximum may lie on the edge, where the other |aᵢ| sum to 1. The
    estimate is then just inside it, and has both `converged` and `at_boundary` true.
    """
    inputs = prepare(data, weights, None)
    size = inputs.data.shape[-1]
    if size < 2:
        raise ValueError(f"data must have two or more columns, but has shape {inputs.data.shape}")
    step = _ManyStep.parse(marginals, "standard", origin, method, size)
    require_angles(data, step.families)
    return run(step, inputs, copies=size)
