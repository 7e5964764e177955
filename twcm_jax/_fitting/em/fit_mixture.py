"""Fit a mixture."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_key
from twcm_jax._fitting.em import steered
from twcm_jax._fitting.em.estimators import Family, MixtureEM, parse_step
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._models.twcm import Origin


def fit_mixture(
    key: Array,
    data: ArrayLike,
    marginals: Family,
    num_components: int,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
    num_starts: int = 10,
    max_steps: int = 500,
    tolerance: float = 1e-7,
    copula: str | type[Copula] = "wrapped_cauchy",
    fold: bool | str | Sequence[bool] = False,
    missing: str = "raise",
    prior: float = 0.0,
    average: bool = False,
) -> FitResult:
    """Fit a mixture of TWCMs, or of stereographic t laws, by EM. It works inside `jit` and `vmap`.

    The result's model is a `Mixture`, heaviest component first. Its `history` has the winning
    start's log-likelihood at each of `max_steps` iterations, and repeats the last once EM stops.
    A start in which a component collapses, onto tied values or a few rows, is stopped and loses to
    every other. If all do, `converged` is false.

    Args:
        key: a JAX random key, for the starts. Every data set of a batch uses the same one.
        data, marginals, dependence, origin, weights, copula, fold, missing: as in `fit`. Each
            component has its own hub.
        method: "ifm" is the paper's EM, whose M-step is IFM. Its likelihood can fall, so the best
            iterate is kept. "joint" goes on from there with an EM whose likelihood never falls.
        num_starts: how many well-spread starts to run.
        max_steps: the most iterations of any start.
        tolerance: a start has converged once its log-likelihood per row changes by less than this.
        prior: how many pseudo-rows each component gets, spread as a typical component is. Above 0,
            small components shrink towards that spread and no start is stopped. Try 4 to 20.
        average: return the mean of all the starts, with `num_starts` times the components. As a
            density it is better than the best start. With this or a prior, a fit has no AIC, BIC
            or standard errors.

    Raises:
        ValueError: as `fit` does.
    """
    inputs = prepare(data, weights)
    step = parse_step(
        marginals, inputs.size, copula, dependence,
        fold=fold, origin=origin, method=method, missing=missing,
    )  # fmt: skip
    options = num_components, "num_components", num_starts, max_steps, tolerance
    if isinstance(prior, bool) or not (isinstance(prior, Real) and 0 <= float(prior) < math.inf):
        raise ValueError(f"prior must be a finite number of rows, 0 or more; got {prior!r}")
    if average not in (True, False):
        raise ValueError(f"average must be True or False; got {average!r}")
    estimator = replace(MixtureEM.parse(step, *options), prior=float(prior), average=bool(average))
    return run(estimator, inputs, require_key(key), shortcut=steered.fit)
