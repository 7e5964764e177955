"""Fit one marginal family on its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.optimize import Solution
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Families, count_params, parse_families


@dataclass(frozen=True)
class MarginalMLE:
    families: Families
    method = "mle"

    @property
    def num_params(self) -> int:
        return count_params(self.families)

    def __call__(self, columns: Sequence[Array], weights: Array) -> Solution:
        marginal, status = self.families[0]._estimate(columns[0], weights)
        return Solution(marginal, marginal._mean_log_prob(columns[0], weights), status)


def fit_marginal(x: ArrayLike, family: Any, weights: ArrayLike | None = None) -> FitResult:
    """The weighted MLE of one family, for values of shape (..., n). It behaves as `fit` does."""
    x = arrays.as_numbers(x, "x")
    if x.ndim == 0:
        raise ValueError("x must have shape (..., rows), but is a single number")
    return run(MarginalMLE(parse_families(family, 1)), prepare(x[..., None], weights, 1))
