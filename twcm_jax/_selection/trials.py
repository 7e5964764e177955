"""Fit and score the candidates of a search, while compiling as little as possible.

A whole IFM model's log-likelihood is a sum over its columns and its copula. So each family and each
kind of dependence is compiled once, and any choice of families is put together from those pieces.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.form import Form
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.optimize import Solution, best
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import Status
from twcm_jax._core.threads import collector_paused, together
from twcm_jax._fitting.em import steered
from twcm_jax._fitting.em.estimators import MixtureEM
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_batch
from twcm_jax._fitting.engine.driver import FitOne, conclude
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step
from twcm_jax._fitting.fit_marginal import MarginalMLE
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.twcm import TWCM

T = TypeVar("T")
# Below these, optimising a fit's code takes about ten times longer than all its runs in a search.
_FEW_ROWS_FOR_A_COLUMN, _FEW_ROWS_FOR_A_COPULA = 8000, 2000


class Trial(NamedTuple):
    """One candidate's fits, on the host. The first batch axis is the whole data, then the folds."""

    fits: FitResult
    scores: np.ndarray  # the log-likelihood of the rows that each fit is scored on


def _trial(fit: FitResult, log_density: Callable[[], Array], test: Array | None) -> Trial:
    """With no `test` weights a fit is scored on its own rows, which needs no more code."""
    if test is None:
        return Trial(fit, fit.log_likelihood)  # type: ignore[arg-type]
    return Trial(fit, jnp.where(test > 0, test * log_density(), 0).sum())  # type: ignore[arg-type]


def _cells(model: Distribution, x: Array, missing: bool) -> tuple[Sequence[Array], Any]:
    return model._cells(x) if missing else (model._columns(x), None)


@dataclass(frozen=True)
class _Column:
    family: type[Marginal]
    origin: float | None
    coordinates: tuple[Coordinate, ...]
    missing: bool

    def __call__(self, x: Array, train: Array, test: Array | None) -> tuple[Trial, dict[str, Any]]:
        """The trial; and for each coordinate, the values to fit a copula to and to score it on."""
        absent = jnp.isnan(x) & self.missing
        train, test = jax.tree.map(lambda weights: jnp.where(absent, 0, weights), (train, test))
        estimator = MarginalMLE((self.family,))
        fit, _ = FitOne(estimator)(x[:, None], train)
        origin = None if self.origin is None else jnp.full_like(x[0], self.origin)

        def coordinates(kind: Coordinate) -> tuple[Array, ...]:
            u = ranks = fit.model._coordinate(x, kind, origin)
            if self.family._nonparametric:
                (clean,), weights, _ = screening.screen(estimator, x[:, None], train).rows
                ranks = fit.model._pseudo_observations(clean, weights, kind, origin)
            return tuple(jnp.where(absent, jnp.nan, a) for a in (ranks, u))

        trial = _trial(fit, lambda: fit.model._log_prob(x), test)
        return trial, {kind.value: coordinates(kind) for kind in self.coordinates}


@dataclass(frozen=True)
class _CopulaMLE(Estimator):
    families: Families
    form: Form
    missing: bool = False

    @property
    def num_params(self) -> int:
        return self.form.num_params


@dataclass(frozen=True)
class _Copula:
    form: Form
    missing: bool
    nested: bool  # whether to give the narrow kind's trial too, which the same search finds

    def __call__(self, ranks: Array, u: Array, train: Array, test: Array | None) -> list[Trial]:
        form, estimator = (
            self.form,
            _CopulaMLE((Uniform,) * self.form.size, self.form, self.missing),
        )
        clean = screening.screen(estimator, ranks, train)
        found = form.blank(clean.rows.weights[0])._search(clean.rows, form.fold)

        def trial(charts: Solution) -> Trial:
            fit, _ = conclude(estimator, clean, *best(charts))
            cells = _cells(fit.model, u, self.missing)
            return _trial(fit, lambda: fit.model._log_link(*cells, form.fold), test)

        if not self.nested:
            return [trial(found)]
        narrow, same = found.point._narrowed()
        return [
            trial(found),
            trial(Solution(narrow, jnp.where(same, found.value, jnp.nan), found.status)),
        ]


@dataclass(frozen=True)
class _Whole:
    estimator: Estimator

    def __call__(self, data: Array, *rest: Any) -> Trial:
        *shared, train, test = rest
        fit, _ = FitOne(self.estimator)(data, train, *shared)
        cells = _cells(fit.model, data, self.estimator.missing)
        return _trial(fit, lambda: fit.model._log_rows(*cells), test)


@dataclass(frozen=True)
class _Untested:
    """One of the functions above, in a search that holds no rows out."""

    function: Callable[..., Any]

    def __call__(self, *args: Array) -> Any:
        return self.function(*args, None)


def _narrow_twin(step: Step, steps: Sequence[Step]) -> Step | None:
    """The one of `steps` whose copula is found in the course of fitting this one's."""
    nested = step.form.family._nested
    if step.method != "ifm" or nested is None or step.form.dependence != nested[1]:
        return None
    twin = replace(step, form=replace(step.form, dependence=nested[0]))
    return twin if twin in steps else None


@dataclass(frozen=True)
class Bench:
    """The data of a search, with the weights of `folds.split`."""

    data: np.ndarray
    train: np.ndarray
    test: np.ndarray
    origins: tuple[float | None, ...]
    coordinates: tuple[Coordinate, ...]  # every kind that some candidate's copula takes
    missing: bool
    _columns: dict[Any, Any] = field(default_factory=dict)

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Several trials. They overlap, unless one alone has work for every core."""
        if self.train.size > working_set():
            return [job() for job in jobs]
        with collector_paused():
            return together(jobs)

    def column(self, index: int, family: type[Marginal]) -> Trial:
        return self._column(index, family)[0]

    def singles(self, steps: Sequence[Step]) -> list[Trial]:
        """What `fit` would give for each. They start from the last, which compiles longest."""
        narrow = {step: _narrow_twin(step, steps) for step in reversed(steps)}
        groups = [
            [step, twin] if twin else [step]
            for step, twin in narrow.items()
            if step not in narrow.values()
        ]
        found = self.run([partial(self._singles, group) for group in groups])
        trials = dict(zip(chain(*groups), chain(*found), strict=True))
        return [trials[step] for step in steps]

    def _singles(self, steps: Sequence[Step]) -> list[Trial]:
        """The trials of one step, and of any narrow twin."""
        step = steps[0]
        if step.method == "joint" and not step.form.is_independent:
            return [self._map(_Whole(step), [self.data], [2])]
        columns = (self._column(i, family) for i, family in enumerate(step.families))
        margins, found = zip(*columns, strict=True)
        each = (own[kind.value] for own, kind in zip(found, step.form.coordinates, strict=True))
        arrays = [np.stack(part, -1) for part in zip(*each, strict=True)]
        function = _Copula(step.form, self.missing, len(steps) > 1)
        copulas = self._map(function, arrays, [2, 2], brief_below=_FEW_ROWS_FOR_A_COPULA)
        return list(map(partial(self._join, margins), steps, copulas))

    def _join(self, margins: Sequence[Trial], step: Step, joined: Trial) -> Trial:
        total = joined.fits.num_obs
        model = TWCM._new(
            copula=joined.fits.model,
            _fold=step.form.fold,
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
        alone = self.train.shape[:-1] == (1,)
        if alone and (found := steered.fit(padded, self.data, self.train[0], key, count)):
            fits = jax.tree.map(lambda a: np.asarray(a)[None], found[0])
            scores = fits.log_likelihood
        else:
            shared = key, np.asarray(count, np.int32)
            fits, scores = self._map(_Whole(padded), [self.data], [2], shared, padded.copies)
        used = (*(slice(None) for _ in scores.shape), slice(count))
        model = jax.tree.map(lambda a: a[used], fits.model)
        return Trial(fits._replace(model=model, _estimator=estimator), scores)

    def _column(self, index: int, family: type[Marginal]) -> Any:
        if (index, family) not in self._columns:
            function = _Column(family, self.origins[index], self.coordinates, self.missing)
            self._columns[index, family] = self._map(
                function, [self.data[..., index]], [1], brief_below=_FEW_ROWS_FOR_A_COLUMN
            )
        return self._columns[index, family]

    def _map(
        self,
        function: Any,
        arrays: list[Any],
        ranks: list[int],
        shared: Any = (),
        copies: int = 1,
        brief_below: int = 0,
    ) -> Any:
        *shape, rows = self.train.shape
        weights = [self.train, self.test] if len(self.train) > 1 else [self.train]
        function = function if len(weights) > 1 else _Untested(function)
        args, ranks = [*arrays, *shared, *weights], ranks + [0] * len(shared) + [1] * len(weights)
        if shape == [1]:  # one fit compiles and runs faster without a batch axis
            args = [a[0] if a.ndim > rank else a for a, rank in zip(args, ranks, strict=True)]
            found = map_batch(function, args, ranks, (), rows, brief_below)
            return jax.tree.map(lambda a: np.asarray(a)[None], found)
        found = map_batch(function, args, ranks, tuple(shape), rows * copies, brief_below)
        return jax.device_get(found)
