"""The bootstrap, as one batched fit."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from twcm_jax._copulas.copula import Choices
from twcm_jax._core.arrays import ArrayLike, Shape, is_concrete
from twcm_jax._core.checks import require_count, require_key
from twcm_jax._core.devices import is_spread
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._core.parameters import ANGLES
from twcm_jax._fitting.em.estimators import MixtureEM, ResumedEM
from twcm_jax._fitting.engine.batch import map_trees
from twcm_jax._fitting.engine.driver import FitOne
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.screening import screen
from twcm_jax._inference import fitted, intervals, resampling
from twcm_jax._inference.uncertainty import Note, Uncertainty
from twcm_jax._models.mixture import Mixture
from twcm_jax._numerics.circle import wrap

_FEWEST_BLOCKS = 4
_MOST_FAILURES = 0.1
_MOST_SIGNS = 12  # variables, beyond which the patterns of signs are too many to count


def bootstrap(
    key: Array,
    result: FitResult,
    data: ArrayLike,
    *,
    num_resamples: int = 1000,
    block_length: int | None = None,
    weights: ArrayLike | None = None,
    level: float = 0.95,
) -> Uncertainty:
    """Standard errors and bias-corrected percentile intervals, from refitting resampled rows.

    Each resample is fitted as `result` was, with its own search over hubs and signs. A mixture's
    resamples start from the fitted mixture, so its errors describe that maximum of the likelihood
    and not the jumps to others. Angles are summarised by their offsets from the estimate, taken the
    short way round the circle.

    Args:
        key: a JAX random key. Every data set of a batch uses the same one.
        result, data, weights, level: as in `standard_errors`. Nonparametric marginals are allowed.
        block_length: for autocorrelated rows, resample runs of this many. They should be several
            times longer than the series' memory.

    Raises:
        ValueError: as `standard_errors` does.
    """
    key, count = require_key(key), require_count(num_resamples, "num_resamples")
    inputs = fitted.check(result, data, weights, level)
    size, shape = inputs.data.shape[-2], inputs.batch_shape
    if count < 2:
        raise ValueError("num_resamples must be at least 2")
    if block_length is not None:
        block_length = require_count(block_length, "block_length")
        if _FEWEST_BLOCKS * block_length > size:
            raise ValueError(
                f"block_length must leave at least {_FEWEST_BLOCKS} blocks in the {size} rows; "
                f"got {block_length}"
            )
    args = fitted.arguments(result, inputs)
    # Only a mixture's resamples need the fitted model, to start from and to order their parts.
    order = (result.model if isinstance(result.model, Mixture) else None, len(shape))
    estimator = result._estimator
    if isinstance(estimator, MixtureEM) and isinstance(result.model, Mixture):
        estimator = ResumedEM.like(estimator)
    refit = _Refit(estimator, count, block_length, weights is None)
    models, converged = refit.all([order, *args[1:]], key, shape)
    args += [
        (models, len(shape)),
        (converged, len(shape)),
        (np.asarray(level, inputs.data.dtype), 0),
    ]
    errors = map_trees(_Summary(block_length), args, shape, size + count)
    return fitted.complete(errors._replace(models=models, num_resamples=count), level)


@dataclass(frozen=True)
class _Refit:
    estimator: Estimator
    count: int
    block_length: int | None
    unweighted: bool

    def all(self, args: list[tuple[Any, int]], key: Array, shape: Shape) -> tuple[Any, Array]:
        """The models of every resample of every data set, and which of them converged."""
        rows = args[-1][0].shape[-1] * self.estimator.copies
        if shape and (not is_concrete(args, key) or is_spread(args)):
            # In one graph, a flat batch would hold a copy of the data for each resample.
            return map_trees(_OneDataSet(self), [*args, (key, 0)], shape, rows * self.count)

        def spread(tree: Any, rank: int) -> tuple[Any, int]:
            if not rank:
                return tree, 0
            return jax.tree.map(lambda a: a[(slice(None),) * rank + (None,)], tree), rank + 1

        args = [*(spread(*arg) for arg in args), (key, 0), (np.arange(self.count, dtype="i4"), 1)]
        return map_trees(self, args, (*shape, self.count), rows)

    def __call__(
        self, order: Mixture | None, data: Array, weights: Array, key: Array, number: Array
    ) -> tuple[Any, Array]:
        # Each resample is drawn where it is fitted, so only a chunk of them exists at a time.
        key = jax.random.split(jax.random.fold_in(key, number))[0]
        if self.block_length is not None:
            weights = resampling.of_blocks(key, weights, self.block_length)
        elif self.unweighted:
            weights = resampling.of_equal_rows(key, weights)
        else:
            weights = resampling.of_weighted_rows(key, weights)
        if order is None:
            result = FitOne(self.estimator)(data, weights)[0]
            model = result.model
        else:
            order = order._astype(data.dtype)
            result = FitOne(self.estimator)(data, weights, order)[0]
            model = _match(result.model, order, screen(self.estimator, data, weights).rows)
        converged = result.converged
        return jax.tree.map(lambda a: jnp.where(converged, a, jnp.nan), model), converged


@dataclass(frozen=True)
class _OneDataSet:
    refit: _Refit

    def __call__(self, order: Any, data: Array, weights: Array, key: Array) -> tuple[Any, Array]:
        return self.refit.all([(order, 0), (data, 0), (weights, 0)], key, ())


def _match(model: Mixture, order: Mixture, rows: Rows) -> Mixture:
    """Reorder the components to share as many rows as they can with those of `order`."""
    # Optax takes a while to import, and nothing else here needs it.
    from optax.assignment import hungarian_algorithm

    both = jax.tree.map(lambda *a: jnp.stack(a), order, model)
    old, new = jax.vmap(lambda mixture: mixture._by_component(rows.columns, rows.seen))(both)
    # A fit that failed gives NaN.
    old, new = jnp.nan_to_num(old * rows.weights[None]), jnp.nan_to_num(new)
    places, chosen = hungarian_algorithm(-jnp.matmul(old, new.T, precision="highest"))
    return take(model, chosen[jnp.argsort(places)])


def _percentiles(offsets: Array, level: Array) -> Array:
    """Efron's bias-corrected interval, from offsets that are NaN where a resample failed.

    Noise in the marginals pulls IFM's φ towards 0, and pulls a resample's φ as far again. Plain
    percentiles would carry twice that bias.
    """
    count = (~jnp.isnan(offsets)).sum().astype(level.dtype)
    bias = ndtri(0.5 - jnp.nansum(jnp.sign(offsets)) / (2 * (count + 1)))
    shares = ndtr(2 * bias + ndtri(jnp.stack([1 - level, 1 + level]) / 2))
    # Quantile q lies at place q (B + 1) of B, so that few resamples do not narrow the interval.
    return jnp.nanquantile(offsets, jnp.clip((shares * (count + 1) - 1) / (count - 1), 0, 1))


@dataclass(frozen=True)
class _Summary:
    block_length: int | None

    def __call__(
        self,
        result: FitResult,
        data: Array,
        weights: Array,
        models: Any,
        converged: Array,
        level: Array,
    ) -> Uncertainty:
        fit = fitted.pair_up(result, data, weights)
        named = fit.model._named(fit.model)
        values = jax.vmap(lambda model: model._named(fit.model).values)(models)
        offsets = jnp.where(converged[:, None], values - named.values[None], jnp.nan)
        offsets = jnp.where(named.of_kind(*ANGLES)[None], wrap(offsets), offsets)
        lower, upper = jax.vmap(_percentiles, (1, None), 1)(offsets, level)
        spread = intervals.Spread(
            jnp.nanstd(offsets, 0, ddof=1), named.values + lower, named.values + upper
        )

        failed = (~converged).sum()
        faults = {
            Note.FEW_BLOCKS: (weights > 0).sum() < _FEWEST_BLOCKS * (self.block_length or 0),
            Note.FAILURES: failed > _MOST_FAILURES * len(converged),
            Note.EDGE: named.on_edge,
        }
        notes = jnp.select(jnp.broadcast_arrays(*faults.values()), list(map(int, faults)))
        errors = intervals.finish(fit, named, spread, notes, level, "bootstrap", self.block_length)

        def shares(wins: Array) -> Array:
            counted = wins & jnp.expand_dims(converged, range(1, wins.ndim))
            return counted.sum(0).astype(level.dtype) / converged.sum().astype(level.dtype)

        size, copula = len(fit.rows.columns), models._copula()
        hub, signs, signed = Choices() if copula is None else copula._choices()
        if hub is not None:
            errors = errors._replace(hub_shares=shares(jax.nn.one_hot(hub, size, dtype=bool)))
        if signs is not None and signed and size <= _MOST_SIGNS:
            pattern = sum((signs[..., -1 - i] < 0) * 2**i for i in range(size - 1))
            wins = jax.nn.one_hot(pattern, 2 ** (size - 1), dtype=bool)
            errors = errors._replace(sign_shares=shares(wins))
        return errors._replace(num_failed=failed)
