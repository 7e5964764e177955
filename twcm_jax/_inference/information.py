"""Standard errors from the observed information, and from its sandwich form for IFM."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.module import by_kind
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.engine.batch import map_trees
from twcm_jax._fitting.engine.climb import block_width
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._inference import fitted, intervals
from twcm_jax._inference.fitted import Fitted
from twcm_jax._inference.uncertainty import Note, Uncertainty
from twcm_jax._marginals.marginal import Marginal, is_nonparametric
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.precision import by_precision


def standard_errors(
    result: FitResult, data: ArrayLike, *, weights: ArrayLike | None = None, level: float = 0.95
) -> Uncertainty:
    """Standard errors and intervals for a fit, if its rows are independent.

    They come from the observed information, or for IFM from its sandwich form, which allows for the
    marginals having been fitted first. Where they do not hold they are NaN, with a note.

    Args:
        result: from `fit`, `fit_marginal`, `fit_mixture`, or `fit_sine_skewed`; it may be a batch.
        data, weights: those that were fitted. A row of weight 2 counts as two rows.
        level: the intervals' coverage.

    Raises:
        ValueError: for another kind of fit, a bad shape or option, and for other data than one
            concrete fit was given.
    """
    inputs = fitted.check(result, data, weights, level).padded()
    if is_nonparametric(result.model):
        raise ValueError(
            "the information matrix misses the noise of a nonparametric marginal; use bootstrap"
        )
    args = [*fitted.arguments(result, inputs), (np.asarray(level, inputs.data.dtype), 0)]
    rows = inputs.data.shape[-2] * result._estimator.num_params
    # A mixture's program is long and is seldom run twice, so on few rows it is not optimised.
    brief_below = 2**18 * isinstance(result.model, Mixture)
    found = map_trees(_one, args, inputs.batch_shape, rows, brief_below)
    return fitted.complete(found, level)


def _one(result: FitResult, data: Array, weights: Array, level: Array) -> Uncertainty:
    fit, staged = fitted.pair_up(result, data, weights), result.method == "ifm"
    free = fit.model._to_free()

    def values(free: Array) -> Array:
        return fit.model._with_free(free)._named(fit.model).values

    named, slopes = fit.model._named(fit.model), jax.jacfwd(values)(free)
    covariance, regular = _covariance(fit, free, staged)
    variance = (jnp.matmul(slopes, covariance, precision="highest") * slopes).sum(1)
    # An estimate on the edge of its family is not normal, and neither are those fitted with it.
    # The exception is a parameter that the fit held at a limit, which can be taken as known.
    edge = jnp.where(fit.model._held().any(), named.on_edge, named.on_edge.any())
    note = jnp.select(
        [edge, jnp.broadcast_to(~regular, edge.shape)], [int(Note.EDGE), int(Note.SINGULAR)]
    )
    spread = intervals.normal_intervals(named, jnp.sqrt(variance), level)
    return intervals.finish(
        fit, named, spread, note, level, "sandwich" if staged else "information"
    )


def _expansion(model: Any, x: Sequence[Array], staged: bool) -> Any:
    """Each marginal's log-density and copula coordinate, with two derivatives in its parameters.

    The marginals' formulas are most of the code. Everything later sees only these Taylor terms, so
    they are compiled once for each family rather than once for each use.
    """

    def expand(
        marginal: Marginal, x: Array, kind: Coordinate, origin: Array | None
    ) -> tuple[Any, ...]:
        def values(free: Array) -> tuple[Any, Any]:
            found = marginal._with_free(free)._evaluate(x, kind, origin)
            return found, found

        def slopes(free: Array) -> tuple[Any, Any]:
            first, value = jax.jacfwd(values, has_aux=True)(free)
            return first, (value, first)

        free = marginal._to_free()
        if staged:  # No stage of IFM needs the coordinate's second derivative.
            own = jax.jacfwd(jax.jacfwd(lambda free: marginal._with_free(free)._log_prob(x)))
            second, (value, first) = (own(free), None), slopes(free)[1]
        else:
            second, (value, first) = jax.jacfwd(slopes, has_aux=True)(free)
        return tuple(zip(value, first, second, strict=True))

    if isinstance(model, TWCM):
        parts = model.marginals, x, model._coordinates, model._origins
        return jax.lax.optimization_barrier(by_kind(expand, *parts))
    return None


def _taylor(step: Array, value: Array, first: Array, second: Array | None) -> Array:
    if second is not None:
        first += jnp.matmul(second, step, precision="highest") / 2
    return value + jnp.matmul(first, step, precision="highest")


def _objective(model: Any, expansion: Any, rows: Rows, step: Array, held: Array | None) -> Array:
    """Each row's term of what the fit maximised, a small `step` away from the estimate.

    The second stage of IFM takes the copula's coordinates as given, so they are evaluated at the
    step `held`. A joint fit holds nothing, and this is its log-density.
    """
    if expansion is None:
        return model._with_free(model._to_free() + step)._log_rows(rows.columns, rows.seen)
    ends = np.cumsum([len(marginal.parameters) for marginal in model.marginals])
    *steps, own = jnp.split(step, ends)
    margins = [_taylor(v, *part[0]) for v, part in zip(steps, expansion, strict=True)]
    helds = steps if held is None else jnp.split(held, ends)[:-1]
    u = [_taylor(v, *part[1]) for v, part in zip(helds, expansion, strict=True)]
    copula = model.copula._with_free(model.copula._to_free() + own)
    return model._replace(copula=copula)._combine(margins, u, rows.seen)


def _derivatives(model: Any, rows: Rows, staged: bool) -> tuple[Array, Array, Array]:
    """For a model that is no mixture: minus the slope of the weighted sum of the scores, each row's
    score, and the gradient of each row's log-density. The last two differ only for a fit in stages.
    """
    zero, expansion = jnp.zeros_like(model._to_free()), _expansion(model, rows.columns, staged)

    def total(step: Array, held: Array | None = None) -> tuple[Array, Array]:
        terms = _objective(model, expansion, rows, step, held)
        return (rows.weights * terms).sum(), terms

    # The derivative in `step` gives the rows' scores. The mean score's slope also needs the
    # derivative in `held`, because a later stage of IFM depends on the earlier estimates.
    slopes, scores = jax.jacfwd(lambda both: jax.grad(total, has_aux=True)(*both))(
        jnp.stack([zero, zero] if staged else [zero])
    )
    return -slopes.sum(1), scores[:, 0], scores.sum(1)


def _mixed_derivatives(
    model: Mixture, rows: Rows, shares: Array, staged: bool
) -> tuple[Array, Array]:
    """The first two of `_derivatives` for a mixture, given its responsibilities (K, n).

    This is Louis's identity: the information if each row's component were known, less the
    covariance of the scores over that unknown. So autodiff sees one component's parameters at a
    time, and its cost is linear in K.
    """
    weights = shares * rows.weights[None]
    slopes, scores, gradients = jax.lax.map(
        lambda each: _derivatives(each[0], rows._replace(weights=each[1]), staged),
        (model.components, weights),
    )
    (count, size, _), odds = scores.shape, jnp.exp(model.log_weights[1:])
    own = jnp.eye(count, dtype=odds.dtype)

    def widened(each: Array) -> Array:
        """As (K, n, P): the derivatives in the log-odds, then in the components in turn."""
        in_odds = jnp.broadcast_to((own[:, 1:] - odds[None])[:, None], (count, size, count - 1))
        placed = own[:, None, :, None] * each[:, :, None]
        return jnp.concatenate([in_odds, placed.reshape(count, size, count * each.shape[-1])], -1)

    scores, gradients = widened(scores), widened(gradients)
    score, gradient = ((shares[..., None] * each).sum(0) for each in (scores, gradients))
    weighted, centred = weights[..., None] * scores, gradients - gradient[None]
    unknown = jnp.einsum("knp,knq->pq", weighted, centred, precision="highest")
    known = block_diag(rows.weights.sum() * (jnp.diag(odds) - jnp.outer(odds, odds)), *slopes)
    return known - unknown, score


def _covariance(fit: Fitted, free: Array, staged: bool) -> tuple[Array, Array]:
    """The covariance of the free parameters, and whether it can be trusted.

    With A minus the slope of the mean score, and B the scores' covariance, it is A⁻¹ / n, or
    A⁻¹ B A⁻ᵀ / n for a fit in stages.
    """

    def block(rows: Rows) -> tuple[Array, Array]:
        *columns, shares = rows.columns
        rows = rows._replace(columns=columns)
        if isinstance(fit.model, Mixture):
            slope, scores = _mixed_derivatives(fit.model, rows, shares, staged)
        else:
            slope, scores, _ = _derivatives(fit.model, rows, staged)
        return slope, jnp.matmul(scores.T, rows.weights[:, None] * scores, precision="highest")

    rows = fit.rows._replace(columns=(*fit.rows.columns, fit.shares))
    slope, scatter = rows.sum(block, block_width(len(free), len(fit.rows.columns)))
    moving = jnp.outer(*[~fit.model._held()] * 2)
    slope = jnp.where(moving, slope, jnp.eye(len(free), dtype=free.dtype))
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
    return inverse * scale * moving / fit.total, finite & (
        smallest > by_precision(free, 1e-4, 1e-7)
    )
