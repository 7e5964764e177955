"""Fit a TWCM."""

from collections.abc import Sequence

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.wrapped_cauchy.mwcc import MWCC
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._fitting.em.estimators import Family, LoneEM, parse_step
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Marginals, Step
from twcm_jax._models.twcm import Origin


def fit(
    data: ArrayLike,
    marginals: Family,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
    *,
    copula: str | type[Copula] = "wrapped_cauchy",
    fold: bool | str | Sequence[bool] = False,
    missing: str = "raise",
) -> FitResult:
    """Fit a TWCM by maximum likelihood. It is deterministic, and works inside `jit` and `vmap`.

    Args:
        data: shape (..., n, d) for any d ≥ 2, with angles in radians; or a DataFrame or `Dataset`.
            Leading axes are independent data sets, fitted together.
        marginals: a family for each column, or one for all, by name or as a class. In their
            place, "stereographic_t" fits a `StereographicT`, with `df` held between d and 1000.
        method: "ifm" (inference for margins) fits each marginal and then the copula. "joint" goes
            on from there over all the parameters at once.
        dependence: "standard" (the paper's), "reflected", "rotated" or "independent". The middle
            two are for the wrapped Cauchy copula.
        origin: where each angle's CDF starts, as in `TWCM`.
        weights: shape (..., n), broadcast against the data. A row of weight 2 counts twice, and one
            of weight 0 is ignored whatever it holds.
        copula: "wrapped_cauchy", which is a `TWCC` for three variables and an `MWCC` for any other
            number; "gaussian"; or a subclass of `Copula`.
        fold: which variables have their two ends kept apart, as in `TWCM`.
        missing: "integrate" takes a NaN cell as unobserved, and fits the likelihood of the rest.
            With "raise", NaN is a bad value.

    Raises:
        ValueError: for a bad shape or option, and for bad values in one concrete data set. In a
            batch or under `jit`, such a data set has `converged` false, a `reason`, and NaN
            estimates.
    """
    inputs = prepare(data, weights)
    step = parse_step(
        marginals, inputs.size, copula, dependence,
        fold=fold, origin=origin, method=method, missing=missing,
    )  # fmt: skip
    return run(step if isinstance(step, Step) else LoneEM(step), inputs)


def fit_mwcc(
    data: ArrayLike,
    marginals: Marginals,
    *,
    method: str = "ifm",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
) -> FitResult:
    """`fit` with `copula=MWCC`, which differs from the default only for three variables."""
    return fit(data, marginals, method, origin=origin, weights=weights, copula=MWCC)
