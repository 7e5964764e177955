"""Checks that data are those of a fit, and the batching that every measure of error shares."""

from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import PairTerms
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, is_concrete
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import by_kind, take
from twcm_jax._core.observations import Rows
from twcm_jax._core.padding import as_column
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.inputs import Inputs, prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._inference.uncertainty import NOTES, Note, Uncertainty
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.series.process import Process
from twcm_jax._models.twcm import TWCM


def check(result: FitResult, data: ArrayLike, weights: ArrayLike | None, level: Any) -> Inputs:
    """The prepared data. Raises if this kind of fit has no errors, or had other shapes."""
    if not isinstance(result, FitResult):
        raise ValueError(
            f"result must be the result of a fit, such as twcm_jax.fit; got {type(result).__name__}"
        )
    model, kind = result.model, type(result.model).__name__
    require_repeatable(result, "errors are")
    if isinstance(model, Process):
        raise ValueError(
            f"errors are not available for an {kind}, whose likelihood is no sum over rows; refit "
            "series drawn from result.model instead"
        )
    if not model._has_errors:
        raise ValueError(
            f"errors are not available for an {kind}: many coefficients give the same density"
        )
    if result._estimator.smoothed:
        raise ValueError(
            "errors are not available for a fit with a prior or averaged starts, such as that of "
            "fit_density: it estimates a density, and its parameters mean little on their own"
        )
    if not result._estimator.num_params:
        raise ValueError("this fit has no named parameter to give errors for")
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95; got {level!r}")
    if isinstance(model, Marginal):
        data = as_column(arrays.as_numbers(data, "data"))
    inputs = prepare(data, weights, len(result._estimator.families))
    if inputs.batch_shape != result.batch_shape:
        raise ValueError(
            f"{NOTES[Note.OTHER_DATA]}: their batch shape is {inputs.batch_shape}, and the fit's "
            f"{result.batch_shape}"
        )
    return inputs


def require_repeatable(result: FitResult, subject: str) -> None:
    if not result._estimator.repeatable:
        raise ValueError(
            f"{subject} not available for the result of refine, which stops short of a maximum; "
            "use that of a fit"
        )


def complete(errors: Uncertainty, level: float) -> Uncertainty:
    """Record the level. Wrong data raise here, unless the fit is traced or is a batch."""
    alone = not errors.batch_shape and is_concrete(errors)
    if alone and Note.OTHER_DATA in np.asarray(errors._notes):
        raise ValueError(f"{NOTES[Note.OTHER_DATA]}: they do not give the fit's log-likelihood")
    return errors._replace(level=float(level))


class Fitted(NamedTuple):
    """One fitted model with the rows that it was fitted to, and what errors need from both."""

    model: Any
    names: tuple[str, ...] | None
    rows: Rows
    shares: Array  # (K, n): each component's responsibilities, with K = 1 if it is no mixture
    pairs: PairTerms | None  # each component's evidence on φ, along a first axis
    total: Array  # the sum of the weights
    status: Array
    note: Array  # a `Note` that makes every error NaN, or 0


def was_fitted_to(result: FitResult, value: Array, total: Array) -> Array:
    """Whether data with this mean log-likelihood and total weight are those of the fit."""
    slack = 1e-6 if result.model.dtype == value.dtype == np.float64 else 5e-4
    gap = abs(value - result.log_likelihood / result.num_obs)
    return (gap < slack * (1 + abs(value))) & (abs(total / result.num_obs - 1) < slack)


def pair_up(result: FitResult, data: Array, weights: Array) -> Fitted:
    """Score one fit's data again, which also shows whether they are the data that it had."""
    estimator, model = result._estimator, result.model._astype(data.dtype)
    rows, total, _, _ = screening.screen(estimator, data, weights)
    log_density, shares, pairs = _evaluate(model, rows)
    same = was_fitted_to(result, (rows.weights * log_density).sum(), total)
    note = jnp.select(
        [result.status != Status.CONVERGED, ~same, total <= estimator.num_params],
        [int(Note.NOT_CONVERGED), int(Note.OTHER_DATA), int(Note.LITTLE_WEIGHT)],
    )
    return Fitted(model, result.columns, rows, shares, pairs, total, result.status, note)


def _evaluate(model: Distribution, rows: Rows) -> tuple[Array, Array, PairTerms | None]:
    """Each row's log-density, and the `shares` and `pairs` of `Fitted`."""
    x, _, seen = rows
    if isinstance(model, Mixture):
        each, _, pairs = jax.vmap(lambda part: _evaluate(part, rows))(model.components)
        terms = model.log_weights[:, None] + each
        return jax.nn.logsumexp(terms, 0), jax.nn.softmax(terms, 0), take(pairs, np.s_[:, 0])
    if isinstance(model, TWCM):
        parts = model.marginals, x, model._coordinates, model._origins
        margins, u = zip(*by_kind(lambda m, *at: m._evaluate(*at), *parts), strict=True)
        value, pairs = (
            model._combine(margins, u, seen),
            model.copula._pair_terms(u, seen, model._fold),
        )
    else:
        copula = model._copula()
        value, pairs = (
            model._log_rows(x, seen),
            None if copula is None else copula._pair_terms(x, seen),
        )
    return value, jnp.ones_like(value)[None], take(pairs, None)


def arguments(result: FitResult, inputs: Inputs) -> list[tuple[Any, int]]:
    """The arguments of `pair_up`, as `map_trees` takes them."""
    data, weights = inputs.data, inputs.weights
    fit = result._replace(history=None)
    return [(fit, len(inputs.batch_shape)), (data, data.ndim - 2), (weights, weights.ndim - 1)]
