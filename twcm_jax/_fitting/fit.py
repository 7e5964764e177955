"""Fit a TWCM."""

from typing import Any

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step


def fit(
    data: ArrayLike,
    marginals: Any,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
) -> FitResult:
    """Fit a TWCM by maximum likelihood. It is deterministic, and works inside `jit` and `vmap`.

    Args:
        data: shape (..., n, 3), with angles in radians; or a DataFrame or `Dataset`. Leading axes
            are independent data sets, fitted together.
        marginals: a family for each column, or one for all, by name or as a class.
        method: "ifm" fits each marginal and then the copula. "joint" goes on from there over all
            the parameters at once.
        dependence: "standard" (the paper's), "reflected", "rotated" or "independent".
        origin: where each angle's CDF starts, as in `TWCM`.
        weights: shape (..., n), broadcast against the data. A row of weight 2 counts twice, and one
            of weight 0 is ignored whatever it holds.

    Raises:
        ValueError: for a bad shape or option, and for bad values in one concrete data set. In a
            batch or under `jit`, such a data set has `converged` false, a `reason`, and NaN
            estimates.
    """
    step = Step.parse(marginals, dependence, origin, method)
    require_angles(data, step.families)
    return run(step, prepare(data, weights))
