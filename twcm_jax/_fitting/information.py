"""Standard errors from the observed information, and from its sandwich form for IFM."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._fitting import fitted, intervals
from twcm_jax._fitting.fitted import Fitted
from twcm_jax._fitting.parameters import parameters
from twcm_jax._fitting.result import FitResult
from twcm_jax._fitting.uncertainty import Note, Uncertainty
from twcm_jax._marginals.base import is_nonparametric
from twcm_jax._models.mixture import Mixture
from twcm_jax._numerics.arrays import ArrayLike, by_precision
from twcm_jax._numerics.rows import sum_blocks


def standard_errors(
    result: FitResult, data: ArrayLike, *, weights: ArrayLike | None = None, level: float = 0.95
) -> Uncertainty:
    """Standard errors and intervals for a fit, if its rows are independent.

    They come from the observed information, or for IFM from its sandwich form, which allows for the
    marginals having been fitted first. Where they do not hold they are NaN, with a note.

    Args:
        result: from `fit`, `fit_marginal`, `fit_mixture`, `fit_sine_skewed` or `fit_mwcc`; it may
            be a batch.
        data, weights: those that were fitted. A row of weight 2 counts as two rows.
        level: the intervals' coverage.

    Raises:
        ValueError: for another kind of fit, a bad shape or option, and for other data than one
            concrete fit was given.
    """
    inputs = fitted.check(result, data, weights, level)
    if is_nonparametric(result.model):
        raise ValueError(
            "the information matrix misses the noise of a nonparametric marginal; use bootstrap"
        )
    args = [*fitted.arguments(result, inputs), (np.asarray(level, inputs.data.dtype), 0)]
    rows = inputs.data.shape[-2] * result._estimator.num_params
    return fitted.complete(fitted.map_trees(_one, args, inputs.batch_shape, rows), level)


def _one(result: FitResult, data: Array, weights: Array, level: Array) -> Uncertainty:
    fit, staged = fitted.pair_up(result, data, weights), result.method == "ifm"
    named, free = parameters(fit.model, fit.names), fit.model._to_free()
    slopes = jax.jacfwd(lambda free: parameters(fit.model._with_free(free), None).values)(free)
    covariance, regular = _covariance(fit, free, staged)
    variance = (jnp.matmul(slopes, covariance, precision="highest") * slopes).sum(1)
    # One part on an edge upsets the errors of every part that is fitted with it.
    note = jnp.select([named.on_edge.any(), ~regular], [int(Note.EDGE), int(Note.SINGULAR)])
    spread = intervals.normal_intervals(named, jnp.sqrt(variance), level)
    return intervals.finish(
        fit, named, spread, note, level, "sandwich" if staged else "information"
    )


def _staged(model: Any, held: Any, x: Sequence[Array]) -> Array:
    """Each row's objective, whose gradient in `model` alone is zero on average at the IFM estimate.

    What one stage takes from another as given comes from `held`: the copula's coordinates, and a
    mixture's responsibilities.
    """
    if isinstance(model, Mixture):
        each = jax.vmap(_staged, (0, 0, None))(model.components, held.components, x)
        return (fitted.responsibilities(held, x) * (model.log_weights[:, None] + each)).sum(0)
    margins = (m._log_prob(column) for m, column in zip(model.marginals, x, strict=True))
    return sum(margins, model.copula._log_ratio(held._to_copula(x)))


def _covariance(fit: Fitted, free: Array, staged: bool) -> tuple[Array, Array]:
    """The covariance of the free parameters, and whether it can be trusted.

    With A minus the slope of the mean score, and B the scores' covariance, it is A⁻¹ / n, or
    A⁻¹ B A⁻ᵀ / n for a fit in stages.
    """
    at = fit.model._with_free

    def block(x: Sequence[Array], weights: Array) -> tuple[Array, Array | None]:
        def terms(free: Array, held: Array) -> Array:
            return _staged(at(free), at(held), x) if staged else fitted.log_density(at(free), x)

        score = jax.grad(lambda free, held: (weights * terms(free, held)).sum())
        slope = -jax.jacfwd(lambda free: score(free, free))(free)
        if not staged:
            return slope, None
        scores = jax.jacfwd(terms)(free, free)
        return slope, jnp.matmul(scores.T, weights[:, None] * scores, precision="highest")

    slope, scatter = sum_blocks(block, fit.columns, fit.weights)
    # A unit diagonal frees the test for singularity from the parameters' units.
    scale = jax.lax.rsqrt(jnp.diag(slope))
    scale = jnp.outer(scale, scale)
    finite = jnp.isfinite(slope * scale).all()
    slope = jnp.where(finite, slope * scale, jnp.eye(len(free), dtype=free.dtype))
    inverse = jnp.linalg.inv(slope)
    if staged:
        smallest = jnp.linalg.svdvals(slope)[-1] * jnp.linalg.slogdet(slope).sign
        inverse = jnp.linalg.multi_dot([inverse, scatter * scale, inverse.T], precision="highest")
    else:
        smallest = jnp.linalg.eigvalsh(slope)[0]
    return inverse * scale / fit.total, finite & (smallest > by_precision(free, 1e-4, 1e-7))
