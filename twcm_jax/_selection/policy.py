"""A search that needs no settings: fit what was asked for, and choose what was left open.

The best model of one component comes first, so that it can be shown while mixtures are tried.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import jax
import numpy as np

from twcm_jax._copulas.form import Form
from twcm_jax._core.status import Status
from twcm_jax._fitting.em import steered
from twcm_jax._fitting.em.estimators import MixtureEM
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import Inputs
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.marginal import resolve_family
from twcm_jax._selection.candidates import parse_forms
from twcm_jax._selection.criteria import log_chance
from twcm_jax._selection.ranking import Candidate, Selection, Standing
from twcm_jax._selection.search import Options, Search

# The bounds on a search over components that was not asked for.
MOST_COMPONENTS, ROWS_PER_COMPONENT, _MOST_ROWS = 4, 50, 20_000

# Called with the name of a long task. The context gives a function to tell how far it has got.
Announce = Callable[[str], AbstractContextManager[Callable[[int, int], None]]]


class Limit(Enum):
    """Something that narrowed the search."""

    TRIAL_ONLY = auto()  # the search failed, and this is its trial fit
    NO_SAY = auto()  # some groups could not be fitted
    NO_MIXTURE = auto()  # every mixture failed
    FEW_COPULAS = auto()  # mixtures were tried with only some of the copulas
    MANY_ROWS = auto()  # mixtures were not tried
    FEW_ROWS = auto()  # only small mixtures were tried
    LARGEST_WON = auto()


class Remark(NamedTuple):
    limit: Limit
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Choice:
    """A fit, and how it was chosen. There is no `selection` if nothing was left open."""

    result: FitResult
    step: Step
    components: int
    selection: Selection | None = None
    forms: tuple[Form, ...] = ()  # the copulas that were tried
    counts: tuple[int, ...] = ()  # of components
    remarks: tuple[Remark, ...] = ()
    final: bool = True

    @property
    def lost_rival(self) -> Candidate | None:
        """A model of one component that would have won, had its search converged."""
        ranked = self.selection.candidates if self.selection else ()
        rival = min((c for c in ranked if c.num_components == 1), key=_score, default=None)
        lost = rival and rival._standing is Standing.FAILED and rival.score < ranked[0].score
        return rival if lost else None


def _score(candidate: Candidate) -> float:
    return candidate.score if np.isfinite(candidate.score) else np.inf


def default_counts(sizes: np.ndarray, num_variables: int) -> tuple[list[int], list[Remark]]:
    """The counts of components to try unasked, for data sets with these numbers of rows."""
    if sizes.max() * sizes.size * max(1, num_variables / 3) ** 2 > _MOST_ROWS:
        return [1], [Remark(Limit.MANY_ROWS)]
    most = int(np.clip(sizes.min() // ROWS_PER_COMPONENT, 1, MOST_COMPONENTS))
    return list(range(1, most + 1)), [Remark(Limit.FEW_ROWS)] * (most < MOST_COMPONENTS)


@dataclass(frozen=True)
class Policy:
    """One data set, or a batch along one axis whose members are named by `groups`.

    `options.marginals` is None or has one family for each column, and `counts` is None if the
    number of components is left open.
    """

    inputs: Inputs
    options: Options
    counts: Sequence[int] | None
    groups: Sequence[str]
    announce: Announce

    def choices(self) -> Iterator[Choice]:
        """The answer, after any preliminary one."""
        options, circular = self.options, self.inputs.circular or ()
        fold = False if options.fold is None else options.fold
        forms = parse_forms(options.copula, options.dependence, [fold], circular, False)
        if options.marginals and len(forms) == len(self.counts or ()) == 1:
            yield self._fit(options.marginals, forms[0], min(self.counts or [1]))
            return
        if not self.groups:
            yield from self._search()
            return

        # One group that fails would bar a candidate for all, so a trial fit finds those first.
        plain = options.marginals or ["von_mises" if angle else "normal" for angle in circular]
        trial = self._fit(plain, forms[-1], min(self.counts or [1]))
        sound = np.asarray(trial.result.converged)
        if not sound.any():
            # Groups that are too small for the trial may yet suit a smaller model.
            sound = np.asarray(trial.result.status) == Status.TOO_FEW_ROWS
        if not sound.any():
            yield trial
            return
        data, weights, names = self.inputs.data, self.inputs.weights, np.array(self.groups)
        part = self.inputs._replace(
            data=data[sound], weights=weights[sound], batch_shape=(int(sound.sum()),)
        )
        try:
            *_, choice = replace(self, inputs=part, groups=names[sound].tolist())._search()
        except ValueError as error:
            yield replace(trial, remarks=(Remark(Limit.TRIAL_ONLY, (str(error),)),))
            return
        if not sound.all():
            whole = self._fit(choice.step.families, choice.step.form, choice.components)
            left_out = Remark(Limit.NO_SAY, tuple(names[~sound].tolist()))
            choice = replace(choice, result=whole.result, remarks=(*choice.remarks, left_out))
        yield choice

    def chances(self, choice: Choice) -> np.ndarray:
        """For each data set, the p-value of its dependence, allowing for the search over its hubs
        and signs. It is NaN where the model is independent, or a fit failed.
        """
        form, fit = choice.step.form, choice.result
        if form.is_independent:
            return np.full(fit.batch_shape, np.nan)
        flat = Form.independent(form.size)
        known = (
            c.result
            for c in (choice.selection.candidates if choice.selection else ())
            if (c._form, c.num_components) == (flat, choice.components)
            and c.result is not None
            and c.result._estimator.families == choice.step.families
            and c.result.batch_shape == fit.batch_shape
        )
        twin = next(known, None)
        if twin is None:
            twin = self._fit(choice.step.families, flat, choice.components).result
        gains = np.asarray(fit.log_likelihood) - np.asarray(twin.log_likelihood)
        gains = np.where(np.asarray(fit.converged) & np.asarray(twin.converged), gains, np.nan)
        logs = np.vectorize(lambda gain: log_chance(gain, form, choice.components))(
            np.nan_to_num(gains)
        )
        return np.where(np.isnan(gains), np.nan, np.exp(np.minimum(logs, 0)))

    def _fit(self, marginals: Sequence[str | type], form: Form, count: int) -> Choice:
        options = self.options
        step = Step.parse(
            marginals, form.size, form.family, form.dependence, fold=form.fold or False,
            origin=options.origin, method=options.method, missing=options.missing,
        )  # fmt: skip
        with self.announce("fitting" + f" {len(self.groups):,} groups" * bool(self.groups)):
            if count == 1:
                return Choice(run(step, self.inputs), step, count)
            key = jax.random.key(0) if options.key is None else options.key
            found = run(MixtureEM(step, count), self.inputs, key, shortcut=steered.fit)
            return Choice(found, step, count)

    def _search(self) -> Iterator[Choice]:
        ranks = any(resolve_family(name)._nonparametric for name in self.options.marginals or ())
        options = replace(self.options, criterion="held_out" if ranks else "bic")
        search = Search(self.inputs, options, self.groups)
        sizes = np.atleast_1d((np.asarray(self.inputs.weights) > 0).sum(-1))
        asked = self.counts is not None
        counts, remarks = (
            (list(self.counts), []) if self.counts else default_counts(sizes, self.inputs.size)
        )

        def choice(tried: Sequence[Candidate], final: bool = True) -> Choice:
            found = search.conclude(tried)
            winner, estimator = found.candidates[0], found.best._estimator
            step = estimator.step if isinstance(estimator, MixtureEM) else estimator
            assert isinstance(step, Step)
            largest = [Remark(Limit.LARGEST_WON)] * (
                len(counts) > 1 and winner.num_components == counts[-1]
            )
            return Choice(
                found.best, step, winner.num_components, found, tuple(search.forms), tuple(counts),
                (*remarks, *largest), final,
            )  # fmt: skip

        singles: list[Candidate] = []
        if 1 in counts:
            with self.announce("comparing models of one component"):
                singles = search.singles()
        larger, forms = [count for count in counts if count > 1], search.shortlist(singles)
        if not larger:
            yield choice(singles)
            return
        if not asked or any(not c.reason for c in search.judge.test_dependence(singles)):
            yield (first := choice(singles, final=False))
        if not asked:
            # Each kind of mixture is a long compilation, so an unasked search tries two at most.
            forms = list(dict.fromkeys([search.forms[0], first.step.form]))
            if forms != search.forms:
                tried = (form.describe(search.labels) for form in forms)
                remarks.append(Remark(Limit.FEW_COPULAS, tuple(tried)))
        with self.announce(f"comparing mixtures of up to {larger[-1]} components") as tell:
            mixtures = search.mixtures(larger, forms, tell)
        if singles and all(c.reason for c in mixtures):
            remarks.append(
                Remark(Limit.NO_MIXTURE, tuple(dict.fromkeys(c.reason for c in mixtures)))
            )
        yield choice(singles + mixtures)


def beyond_chance(p_values: np.ndarray, level: float = 0.05) -> np.ndarray:
    """Holm's test: with this chance at most, any group that is independent passes for dependent."""
    tested = np.flatnonzero(~np.isnan(p_values))
    order = tested[np.argsort(p_values[tested])]
    passed = np.zeros(len(p_values), bool)
    passed[order] = np.cumprod(p_values[order] * np.arange(len(order), 0, -1) < level)
    return passed
