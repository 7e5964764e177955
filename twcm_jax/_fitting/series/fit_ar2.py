"""Fit a circular AR(2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.wrapped_cauchy.hub import to_hub_order
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core.arrays import ArrayLike, is_concrete, require_choice
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, best, maximize
from twcm_jax._core.rows import sum_blocks, weighted_sums
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import climb
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import count_params, parse_families
from twcm_jax._fitting.series.gaps import prepare_series, run_series
from twcm_jax._models.series.ar2 import AR2, History
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import Point, unit

# Only a run of three consecutive values can separate the effects of the two lags.
_FEWEST_RUNS = 3


@dataclass(frozen=True)
class _AR2Fit(Estimator):
    families: Families
    method: str

    @property
    def num_params(self) -> int:
        return count_params(self.families) + 2

    def __call__(self, steps: Rows, starts: Array) -> Solution:
        (x,), weights, _ = steps
        history = History.of(weights > 0, starts)
        marginal, status = self.families[0]._estimate(x, weights)
        margin = marginal._mean_log_prob(x, weights)
        rows = history.rows(marginal._to_copula(x))
        runs = jnp.where(history.complete, weights, 0)

        def from_hub(hub: Array) -> Solution:
            start = AR2._new(copula=_from_moments(hub, rows[:3], runs), marginal=marginal)
            model, gain, outcome = _climb_copula(start, rows, weights)
            found = Solution(model, margin + gain, jnp.maximum(outcome, status))
            return (
                found
                if self.method == "ifm"
                else climb.climb(found, Rows(history.rows(x), weights))
            )

        model, value, outcome = best(lax.map(from_hub, jnp.zeros_like(x[0]) + jnp.arange(3)))
        few = (runs > 0).sum() < _FEWEST_RUNS
        model, value = jax.tree.map(lambda a: jnp.where(few, jnp.nan, a), (model, value))
        return Solution(model, value, jnp.where(few, int(Status.TOO_FEW_ROWS), outcome))


def _from_moments(hub: Array, u: Sequence[Array], weights: Array) -> TWCC:
    h, j, k = to_hub_order(hub, u)
    sums = weighted_sums(lambda d: [unit(a).x for a in d], (j - h, k - h), weights)
    xi = poisson.from_disk(Point(sums / weights.sum(), 0), 0.999).x
    blank = TWCC._blank(3, "standard", xi[0])
    return blank._with_choices(hub, blank.signs)._replace(_xi=xi)


def _climb_copula(model: AR2, rows: Sequence[Array], weights: Array) -> Solution:
    """The second stage of IFM. Its value is the mean gain over independent values."""

    def at(free: Array) -> AR2:
        return model._replace(copula=model.copula._with_free(free))

    def evaluate(free: Array) -> tuple[Array, Array]:
        def total(free: Array, rows: Any, weights: Array) -> Array:
            return (weights * at(free)._log_ratio(*rows)).sum()

        return sum_blocks(lambda *block: jax.value_and_grad(total)(free, *block), rows, weights)

    free = model.copula._to_free()
    # A wrapped Cauchy's information about artanh φ is 2, whatever φ is.
    curvature = jnp.diag(jnp.full_like(free, 2))
    found = maximize(evaluate, free, curvature=curvature, escaped=lambda v: at(v).copula._escaped())
    status = jnp.where(found.status == Status.BOUNDARY, int(Status.COPULA_BOUNDARY), found.status)
    return Solution(at(found.point), found.value, status)


def fit_ar2(series: ArrayLike, marginal: Any, *, method: str = "ifm") -> FitResult:
    """Fit a stationary `AR2`. It is deterministic, and works inside `jit` and `vmap`.

    Args:
        series: shape (..., length), at equal steps of time, with angles in radians and NaN in the
            gaps. Leading axes are independent fits. A list of series of any lengths shares one
            model.
        marginal: a circular or linear family, by name or as a class.
        method: "ifm" fits the marginal as if the values were independent, and then the dependence.
            "joint" goes on from there over all the parameters at once.

    Raises:
        ValueError: as `fit` does, and for a series with under three runs of three values.
    """
    require_choice(method, ("ifm", "joint"), "method")
    estimator = _AR2Fit(parse_families(marginal, 1), method)
    result = run_series(estimator, *prepare_series(series, 0))._replace(columns=None)
    if not result.batch_shape and is_concrete(result) and result.status == Status.TOO_FEW_ROWS:
        raise ValueError(
            f"too many gaps: an AR(2) needs at least {_FEWEST_RUNS} runs of three values in a row"
        )
    return result
