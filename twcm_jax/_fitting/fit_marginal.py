"""Fit one marginal family on its own."""

from dataclasses import dataclass

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution
from twcm_jax._core.padding import as_column
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import count_params, parse_families
from twcm_jax._marginals.marginal import Marginal


@dataclass(frozen=True)
class MarginalMLE(Estimator):
    families: Families

    @property
    def num_params(self) -> int:
        return count_params(self.families)

    def __call__(self, rows: Rows) -> Solution:
        (x,), weights, _ = rows
        marginal, status = self.families[0]._estimate(x, weights)
        return Solution(marginal, marginal._mean_log_prob(x, weights), status)


def fit_marginal(
    x: ArrayLike, family: str | type[Marginal], weights: ArrayLike | None = None
) -> FitResult:
    """Fit one marginal family to one variable by maximum likelihood.

    Batches, weights and bad data are treated as in `fit`.

    Args:
        x: the values, of shape (..., n), in radians for an angle.
        family: a family's name, such as "von_mises", or its class.
        weights: shape (..., n). A value of weight 2 counts twice.
    """
    x = arrays.as_numbers(x, "x")
    if x.ndim == 0:
        raise ValueError("x must have shape (..., rows), but is a single number")
    return run(MarginalMLE(parse_families(family, 1)), prepare(as_column(x), weights, 1))
