"""Fit a sine-skewed model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.ball_search import climb_in_ball
from twcm_jax._copulas.sine_skewed.skewed import SineSkewed
from twcm_jax._copulas.wrapped_cauchy import twcc_search
from twcm_jax._copulas.wrapped_cauchy.hub import from_hub_order
from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE, TWCC
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.module import take
from twcm_jax._core.optimize import Solution, best, second_order, solve_positive
from twcm_jax._core.rows import sum_blocks
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._numerics import ball, poisson
from twcm_jax._numerics.circle import PI, Point, wrap
from twcm_jax._numerics.precision import eps


def _climb(
    log_density: Callable[..., Array], start: SineSkewed, u: Sequence[Array], weights: Array
) -> Solution:
    at = start._with_free

    def evaluate(free: Array) -> Any:
        def block(u: Sequence[Array], w: Array) -> tuple[Array, ...]:
            return second_order(lambda v: (w * log_density(at(v), u)).sum(), free)

        return sum_blocks(block, u, weights)

    found = climb_in_ball(evaluate, start._to_free(), 3, lambda free: at(free)._escaped(), _move)
    return found._replace(point=at(found.point))


def _move(free: Array, step: Array) -> Array:
    """A step that is straight in λ, unless it closes on the edge. Strong dependence pins down a
    sum of the λ, and so makes a narrow ridge that is straight in λ but curved in the chart.
    """
    old, change = jax.jvp(ball.from_free, (free[-3:],), (step[-3:],))
    before, after = 1 - abs(old).sum(), 1 - abs(old + change).sum()
    straight = (after > before / 4) & (before > eps(free) ** 0.5)
    z = ball.to_free(jnp.where(straight, old + change, 0))
    return jnp.where(straight, (free + step).at[-3:].set(z), free + step)


def _unskewed(symmetric: TWCC) -> SineSkewed:
    return SineSkewed._new(copula=symmetric, skewness=jnp.zeros_like(symmetric._signs))


def _from_phases(rotated: TWCC, dependence: str) -> SineSkewed:
    """The skewed copula that explains a rotated one's phases.

    Taking out the margins turns spoke j against the hub by about (φⱼ - 1)(λₕ - λⱼ + φₖλₖ). That
    reaches 2 radians, so a symmetric fit can get even the sign of φⱼ wrong. But a positive φⱼ
    allows only small turns, and so the phase tells the sign.
    """
    sizes, phases = Point(rotated._xi[:2], rotated._xi[2:]).polar()
    moduli = poisson.to_disk(Point(sizes, 0)).x
    negative = abs(phases) > PI / 2 - moduli
    turns = jnp.where(negative, wrap(phases - PI), phases)
    f, g = jnp.where(negative, -moduli, moduli)
    slopes = jnp.array([[f - 1, 1 - f, (f - 1) * g], [g - 1, (g - 1) * f, 1 - g]])
    # Least squares, in which a weak spoke's phase counts for little.
    weighted = slopes.T * moduli[None] ** 2
    normal = (weighted[:, :, None] * slopes[None]).sum(1) + 0.01 * jnp.eye(3, dtype=f.dtype)
    found = solve_positive(normal, (weighted * turns[None]).sum(1))
    found = jnp.stack(from_hub_order(rotated.hub, list(found))) * rotated.signs
    return SineSkewed._new(
        copula=rotated._replace(_xi=jnp.where(negative, -sizes, sizes), dependence=dependence),
        skewness=found / jnp.maximum(abs(found).sum() / 0.9, 1),
    )


def _starts(u: Sequence[Array], weights: Array, dependence: str) -> SineSkewed:
    """One for every chart. The best symmetric copula is among them, so no fit falls below it."""
    rotated = twcc_search.search(u, weights, "rotated").point
    if dependence == "rotated":
        return _unskewed(rotated)
    if dependence == "standard":
        rotated = take(rotated, np.flatnonzero((twcc_search.charts("rotated")[:, 1:] > 0).all(1)))
    skewed = jax.vmap(lambda each: _from_phases(each, dependence))(rotated)
    symmetric = _unskewed(best(twcc_search.search(u, weights, dependence)).point)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), skewed, symmetric)


@dataclass(frozen=True)
class _SkewedStep(Step):
    @property
    def num_params(self) -> int:
        return super().num_params + 3

    def search(self, u: Sequence[Array], weights: Array) -> Solution:
        starts = _starts(u, weights, self.dependence)
        return lax.map(lambda start: _climb(SineSkewed._log_ratio, start, u, weights), starts)


@dataclass(frozen=True)
class _Bare:
    """The paper's density on the angles themselves."""

    dependence: str
    families = (Uniform,) * 3
    method = "mle"

    @property
    def num_params(self) -> int:
        return DEPENDENCE[self.dependence] + 3

    def __call__(self, columns: Sequence[Array], weights: Array) -> Solution:
        # The likelihood is the symmetric one plus a concave term in λ alone, so one start will do.
        symmetric = best(twcc_search.search(columns, weights, self.dependence)).point
        return _climb(SineSkewed._log_density, _unskewed(symmetric), columns, weights)


def fit_sine_skewed(
    data: ArrayLike,
    marginals: Any,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
) -> FitResult:
    """Fit a `TWCM` whose copula is `SineSkewed`. The arguments and the result are those of `fit`.

    With `marginals=None`, the model is a bare `SineSkewed` for the angles as they are, with its own
    cardioid margins; `method` and `origin` then have no effect.

    The maximum often lies on the edge Σ|λ| = 1. The estimate is then just inside it, and has both
    `converged` and `at_boundary` true.
    """
    step = _SkewedStep.parse(
        Uniform if marginals is None else marginals, dependence, origin, method
    )
    require_angles(data, step.families)
    if marginals is None:
        return run(_Bare(dependence), prepare(data, weights))
    if dependence == "independent":
        raise ValueError(
            "skewing one of three independent variables has no effect once marginals are given; "
            "use another dependence, or marginals=None"
        )
    return run(step, prepare(data, weights))
