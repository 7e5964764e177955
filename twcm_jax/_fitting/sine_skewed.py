"""Fit a sine-skewed model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copula.sine_skewed import SineSkewed
from twcm_jax._copula.twcc import DEPENDENCE, TWCC
from twcm_jax._fitting import copula
from twcm_jax._fitting.ball import climb_in_ball
from twcm_jax._fitting.driver import run
from twcm_jax._fitting.inputs import prepare
from twcm_jax._fitting.result import FitResult
from twcm_jax._fitting.step import Step
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._numerics.arrays import ArrayLike, require_choice
from twcm_jax._numerics.optimize import Solution, best, second_order
from twcm_jax._numerics.rows import sum_blocks


def _search(
    log_density: Callable[..., Array], u: Sequence[Array], weights: Array, dependence: str
) -> Solution:
    """Climb from the best symmetric copula of every chart, so the result is never below those."""

    def climb(symmetric: TWCC) -> Solution:
        at = SineSkewed._new(copula=symmetric, skewness=None)._with_free

        def evaluate(free: Array) -> Any:
            def block(u: Sequence[Array], w: Array) -> tuple[Array, ...]:
                return second_order(lambda v: (w * log_density(at(v), u)).sum(), free)

            return sum_blocks(block, u, weights)

        start = jnp.pad(symmetric._to_free(), (0, 3))
        found = climb_in_ball(evaluate, start, 3, lambda free: at(free)._escaped())
        return found._replace(point=at(found.point))

    return lax.map(climb, copula.search(u, weights, dependence).point)


@dataclass(frozen=True)
class _SkewedStep(Step):
    @property
    def num_params(self) -> int:
        return super().num_params + 3

    def search(self, u: Sequence[Array], weights: Array) -> Solution:
        return _search(SineSkewed._log_ratio, u, weights, self.dependence)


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
        return best(_search(SineSkewed._log_density, columns, weights, self.dependence))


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
    if marginals is None:
        return run(_Bare(dependence), prepare(data, weights))
    # Skewing one of three independent variables changes only its margin, which is then taken out.
    require_choice(dependence, [d for d in DEPENDENCE if d != "independent"], "skewed dependence")
    return run(step, prepare(data, weights))
