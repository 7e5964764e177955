"""Fit and score the candidates of a search, while compiling as little as possible.

A whole IFM model's log-likelihood is a sum over its columns and its copula. So each family and each
kind of dependence is compiled once, and any triple of families is put together from those pieces.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.arrays import unstack
from twcm_jax._core.status import Status
from twcm_jax._fitting.em.fit_mixture import MixtureEM
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_batch
from twcm_jax._fitting.engine.driver import FitOne
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step
from twcm_jax._fitting.fit_marginal import MarginalMLE
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.twcm import TWCM


class Trial(NamedTuple):
    """One candidate's fits, on the host. The first batch axis is the whole data, then the folds."""

    fits: FitResult
    scores: np.ndarray  # the log-likelihood of the rows that each fit is scored on


def _score(log_density: Array, weights: Array) -> Array:
    return jnp.where(weights > 0, weights * log_density, 0).sum()


@dataclass(frozen=True)
class _Column:
    family: type[Marginal]
    origin: float | None

    def __call__(self, x: Array, train: Array, test: Array) -> tuple[Trial, Array, Array]:
        """The trial; and the coordinates to fit a copula to, and those to score it on."""
        fit, _ = FitOne(MarginalMLE((self.family,)))(x[:, None], train)
        origin = None if self.origin is None else jnp.full_like(x[0], self.origin)
        u = ranks = fit.model._to_copula(x, origin)
        if self.family._nonparametric:
            clean = screening.screen([self.family], 0, x[:, None], train)
            ranks = fit.model._pseudo_observations(clean.columns[0], clean.weights, origin)
        return Trial(fit, _score(fit.model._log_prob(x), test)), ranks, u  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Copula:
    dependence: str

    def __call__(self, ranks: Array, u: Array, train: Array, test: Array) -> Trial:
        fit, _ = FitOne(Step((Uniform,) * 3, self.dependence, (None,) * 3, "ifm"))(ranks, train)
        return Trial(fit, _score(fit.model.copula._log_ratio(unstack(u)), test))  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Whole:
    estimator: Any

    def __call__(self, data: Array, train: Array, test: Array, *shared: Array) -> Trial:
        fit, _ = FitOne(self.estimator)(data, train, *shared)
        return Trial(fit, _score(fit.model._log_prob(data), test))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Bench:
    """The data of a search, with the weights of `folds.split`."""

    data: np.ndarray
    train: np.ndarray
    test: np.ndarray
    origins: tuple[float | None, ...]
    _columns: dict[Any, Any] = field(default_factory=dict)

    def column(self, index: int, family: type[Marginal]) -> Trial:
        return self._column(index, family)[0]

    def single(self, step: Step) -> Trial:
        """What `fit` would give."""
        if step.method == "joint" and step.dependence != "independent":
            return self._map(_Whole(step), [self.data], [2])
        columns = (self._column(i, family) for i, family in enumerate(step.families))
        margins, ranks, u = zip(*columns, strict=True)
        arrays = [np.stack(ranks, -1), np.stack(u, -1)]
        joined = self._map(_Copula(step.dependence), arrays, [2, 2])
        total = joined.fits.num_obs
        model = TWCM._new(
            copula=joined.fits.model.copula,
            marginals=tuple(margin.fits.model for margin in margins),
            _origins=tuple(None if o is None else np.full_like(total, o) for o in step.origins),
        )
        status = np.max([margin.fits.status for margin in margins], axis=0)
        # A marginal that could not be fitted gives the copula NaN, which is not the data's fault.
        unfit = status >= Status.CONSTANT_COLUMN
        status = np.where(unfit, status, np.maximum(status, joined.fits.status))
        few = (self.train > 0).sum(-1) <= step.num_params
        status = np.maximum(status, few * Status.TOO_FEW_ROWS).astype(np.int32)
        scores = sum((margin.scores for margin in margins), joined.scores)

        def blank(a: np.ndarray) -> np.ndarray:
            unfit = np.expand_dims(status >= Status.CONSTANT_COLUMN, (*range(status.ndim, a.ndim),))
            return np.where(unfit, np.nan, a)

        model, scores = jax.tree.map(blank, (model, scores))
        fits = joined.fits._replace(model=model, log_likelihood=scores, status=status)
        return Trial(fits._replace(_estimator=step), scores)

    def mixture(self, estimator: MixtureEM, key: Array, capacity: int) -> Trial:
        """What `fit_mixture` would give, from a program that serves any count up to `capacity`."""
        count, padded = estimator.num_components, replace(estimator, num_components=capacity)
        shared = key, np.asarray(count, np.int32)
        fits, scores = self._map(_Whole(padded), [self.data], [2], shared, padded.copies)
        used = (*(slice(None) for _ in scores.shape), slice(count))
        model = jax.tree.map(lambda a: a[used], fits.model)
        return Trial(fits._replace(model=model, _estimator=estimator), scores)

    def _column(self, index: int, family: type[Marginal]) -> Any:
        if (index, family) not in self._columns:
            function = _Column(family, self.origins[index])
            self._columns[index, family] = self._map(function, [self.data[..., index]], [1])
        return self._columns[index, family]

    def _map(
        self, function: Any, arrays: list[Any], ranks: list[int], shared: Any = (), copies: int = 1
    ) -> Any:
        *shape, rows = self.train.shape
        args = [*arrays, self.train, self.test, *shared]
        ranks = [*ranks, 1, 1, *(0 for _ in shared)]
        if shape == [1]:  # one fit compiles and runs faster without a batch axis
            args = [a[0] if a.ndim > rank else a for a, rank in zip(args, ranks, strict=True)]
            found = map_batch(function, args, ranks, (), rows)
            return jax.tree.map(lambda a: np.asarray(a)[None], found)
        return jax.device_get(map_batch(function, args, ranks, tuple(shape), rows * copies))
