"""The search behind `select`, in stages that can be run and shown one at a time."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from twcm_jax._copulas.folding import parse_fold
from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._core.arrays import is_concrete, require_choice
from twcm_jax._core.checks import parse_missing, require_count, require_key
from twcm_jax._core.padding import pad_rows, padded_length
from twcm_jax._core.parameters import column_names
from twcm_jax._core.status import REASONS, Status
from twcm_jax._fitting.em.estimators import MixtureEM
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.driver import warn_of_degrees
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._fitting.engine.inputs import Inputs, require_angles
from twcm_jax._fitting.engine.step import Step, count_params, parse_origins
from twcm_jax._marginals.normal import Normal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.twcm import Origin
from twcm_jax._selection.candidates import aligned, likely_folds, parse_forms, parse_pools
from twcm_jax._selection.criteria import Judge, describe, name_data_set
from twcm_jax._selection.folds import split
from twcm_jax._selection.ranking import CRITERIA, Candidate, Selection, Standing, rank
from twcm_jax._selection.trials import Bench, Trial

# The most ways in which to combine the columns' first and second choices of family.
_MOST_COMBINATIONS = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `select`, as they were given."""

    marginals: Any = None
    circular: bool | Sequence[bool] | None = None
    copula: Any = DEFAULT
    dependence: str | Sequence[str] | None = None
    fold: bool | str | Sequence[bool] | None = None
    missing: str = "raise"
    criterion: str = "bic"
    method: str = "ifm"
    origin: Origin = "mean"
    folds: int = 5
    groups: Any = None
    key: Array | None = None
    num_starts: int = 10


class Search:
    """One search over one batch of data sets, which messages call by `set_names` if given."""

    def __init__(
        self, inputs: Inputs, options: Options, set_names: Sequence[str] | None = None
    ) -> None:
        criterion, missing = options.criterion, parse_missing(options.missing)
        require_choice(criterion, CRITERIA, "criterion")
        require_choice(options.method, ("ifm", "joint"), "method")
        require_count(options.num_starts, "num_starts")
        if require_count(options.folds, "folds") < 2:
            raise ValueError(f"folds must be at least 2; got {options.folds}")
        if options.groups is not None and criterion != "held_out":
            raise ValueError('groups says what to hold out, so it needs criterion="held_out"')
        key = None if options.key is None else require_key(options.key)
        if not is_concrete(inputs.data, inputs.weights, key):
            raise ValueError(
                "select cannot run inside jit or vmap: the data decide what it returns"
            )
        pools, for_mixtures = parse_pools(
            options.marginals, inputs.size, options.circular, inputs.circular
        )
        leaders = tuple(pool[0] for pool in pools)
        if options.circular is None:
            require_angles(inputs, leaders)
        if criterion != "held_out" and any(f._nonparametric for pool in pools for f in pool):
            raise ValueError('a nonparametric marginal has no AIC or BIC; use criterion="held_out"')

        values, circular = np.asarray(inputs.data), [family.circular for family in leaders]
        weights = np.broadcast_to(
            np.asarray(inputs.weights), (*inputs.batch_shape, values.shape[-2])
        )
        if missing:
            weights = np.where(np.isnan(values).all(-1) & (weights > 0), 0, weights)
        self.open_fold = options.fold is None and options.dependence is None
        folds = (
            likely_folds(values, weights, circular)
            if self.open_fold
            else [parse_fold(False if options.fold is None else options.fold, circular)]
        )
        self.forms = parse_forms(
            options.copula, options.dependence, folds, circular, self.open_fold
        )
        train, test = split(
            weights, options.folds if criterion == "held_out" else 0, options.groups
        )
        most = count_params(tuple(max(pool, key=lambda f: len(f.parameters)) for pool in pools))
        most += max(form.num_params for form in self.forms)
        counted, self.notes = _screen(values, train, pools, most, inputs.names, set_names, missing)
        origins = parse_origins(
            options.origin, leaders, Form.parse(DEFAULT, "standard", False, circular)
        )
        coordinates = tuple(dict.fromkeys(c for form in self.forms for c in form.coordinates))
        length = padded_length(values.shape[-2], math.prod(inputs.batch_shape))
        test = pad_rows(values, test, length)[1]
        self.bench = Bench(*pad_rows(values, train, length), test, origins, coordinates, missing)
        self.judge = Judge(criterion, counted, inputs.names, set_names)
        self.options, self.key, self.pools, self.for_mixtures = options, key, pools, for_mixtures
        self.labels = inputs.names or column_names(None, inputs.size)

    @cached_property
    def columns(self) -> tuple[tuple[Candidate, ...], ...]:
        """Each column's families, fitted alone and ranked."""
        pairs = [(i, family) for i, pool in enumerate(self.pools) for family in pool]
        # The longest compilations go first, and the columns that reuse them last.
        pairs.sort(
            key=lambda p: (any(p[1] in pool for pool in self.pools[: p[0]]), -len(p[1].parameters))
        )
        self.bench.run([partial(self.bench.column, *pair) for pair in pairs])
        found = []
        for i, (pool, name) in enumerate(zip(self.pools, self.labels, strict=True)):
            found.append(rank(self.judge.assess(self.bench.column(i, family)) for family in pool))
            if found[-1][0].reason:
                reasons = "; ".join(f"{c.marginals[0]} {c.reason}" for c in found[-1])
                raise ValueError(f"no family could be fitted to column {name!r} ({reasons})")
        return tuple(found)

    def singles(self) -> list[Candidate]:
        """Models of one component."""

        def attempt(families: Families, method: str = "ifm") -> list[Candidate]:
            steps = [self._step(families, form, method) for form in self.forms]
            return list(map(self.judge.assess, self.bench.singles(steps), self.forms))

        columns, ranked = self.columns, list(map(_usable, self.columns))
        first, others = tuple(pool[0] for pool in ranked), aligned(ranked)
        if others == [first]:
            return attempt(first, self.options.method)
        tried = attempt(first)
        # A column's second choice can win by suiting the copula better, but hardly by more than
        # the copula gains at all.
        gain = sum(column[0].score for column in columns) - rank(tried)[0].score
        close = [
            [c for c in col[:2] if not c.reason and c.score - col[0].score < gain]
            for col in columns
        ]
        nearest = sorted(itertools.product(*close), key=lambda each: sum(c.score for c in each))
        for families in dict.fromkeys([*others, *map(_usable, nearest[:_MOST_COMBINATIONS])]):
            tried += attempt(families) if families != first else []
        if self.options.method == "ifm":
            return tried
        # Each joint fit is a compilation, so only the marginals that won under IFM get one.
        return attempt(_families(rank(self.judge.test_dependence(tried))[0]), "joint")

    def shortlist(self, singles: Sequence[Candidate]) -> list[Form]:
        """The copulas to try in mixtures. Of folds that were not asked for, only the best stays."""
        if not self.open_fold:
            return self.forms
        ranked = [c._form for c in rank(singles) if c._form] or self.forms[::-1]
        return [form for form in self.forms if not form.fold] + [f for f in ranked if f.fold][:1]

    def mixtures(
        self,
        counts: Sequence[int],
        forms: Sequence[Form],
        tell: Callable[[int, int], None] = lambda *_: None,
    ) -> list[Candidate]:
        """Each choice of families and copula is a compilation. So the first of the `forms` picks
        the families, and the others are tried with those. `tell` gets the count of fits that are
        done, and their total.
        """
        if not counts:
            return []
        rows = (self.bench.train > 0).sum(-1).min(0)[self.judge.counted].min()
        key, done = jax.random.key(0) if self.key is None else self.key, itertools.count(1)

        def fit(estimator: MixtureEM, capacity: int) -> Trial:
            trial = self.bench.mixture(estimator, key, capacity)
            tell(next(done), len(counts) * (len(aligned(ranked)) + len(forms) - 1))
            return trial

        def attempt(kinds: Sequence[tuple[Families, Form]]) -> list[list[Candidate]]:
            """For each kind of component, a candidate for each count."""
            steps = [self._step(*kind, self.options.method) for kind in kinds]
            grid = [[MixtureEM(step, k, self.options.num_starts) for k in counts] for step in steps]
            possible = [[e for e in row if e.num_params < rows] for row in grid]
            # The largest count comes first, so that every kind's program is compiled at once.
            jobs = {e: partial(fit, e, row[-1].num_components) for row in possible for e in row}
            order = sorted(jobs, key=lambda e: -e.num_components)
            trials = dict(zip(order, self.bench.run([jobs[e] for e in order]), strict=True))

            def assess(e: MixtureEM, form: Form) -> Candidate:
                if e in trials:
                    return self.judge.assess(trials[e], form, e.num_components)
                blank = describe(e.families, form, e.num_components, e.num_params)
                reason = f"skipped: {REASONS[Status.TOO_FEW_ROWS]}"
                return replace(blank, reason=reason, _standing=Standing.SKIPPED)

            return [[assess(e, s.form) for e in row] for s, row in zip(steps, grid, strict=True)]

        ranked = [
            tuple(family for family in usable if family in (pool or ())) or usable[:1]
            for usable, pool in zip(map(_usable, self.columns), self.for_mixtures, strict=True)
        ]
        choices = aligned(ranked)
        found = dict(zip(choices, attempt([(each, forms[0]) for each in choices]), strict=True))
        tried = [c for candidates in found.values() for c in candidates]
        leader = rank(tried)[0]
        chosen = next(families for families in found if leader in found[families])
        return tried + [c for row in attempt([(chosen, form) for form in forms[1:]]) for c in row]

    def conclude(self, tried: Sequence[Candidate]) -> Selection:
        ranked = rank(self.judge.test_dependence(tried))
        if ranked[0].reason or ranked[0].result is None:
            reasons = "; ".join(dict.fromkeys(c.reason for c in ranked))
            raise ValueError(f"no candidate could be fitted ({reasons})")
        return Selection(
            best=ranked[0].result,
            candidates=ranked,
            marginals=self.columns,
            criterion=self.options.criterion,
            columns=self.labels,
            notes=self.notes,
        )

    def _step(self, families: Families, form: Form, method: str) -> Step:
        origins = parse_origins(self.options.origin, families, form)
        return Step(families, form, origins, method, self.bench.missing)


def _screen(
    data: np.ndarray,
    train: np.ndarray,
    pools: Sequence[Families],
    most: int,
    names: Sequence[str] | None,
    groups: Sequence[str] | None,
    missing: bool,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which data sets have a say in the choice, and a note on each of the others.

    One with too few rows for `most` parameters has none, or it would veto the larger models for the
    whole batch.
    """
    shape, rows = train.shape[1:-1], (train > 0).sum(-1).min(0)
    data = np.broadcast_to(data, shape + data.shape[-2:])
    anything = [Uniform if pool[0].circular else Normal for pool in pools]
    counted, faults = np.ones(shape, bool), {}
    for index in np.ndindex(shape):
        try:
            screening.explain(anything, 0, data[index], train[0][index], names, missing)
        except ValueError as error:
            if not shape:
                raise
            counted[index], faults[index] = False, str(error)
    if not counted.any():
        raise ValueError(f"no data set can be fitted; in the first, {next(iter(faults.values()))}")
    angles = np.where(train[0][..., None] > 0, abs(np.nan_to_num(data)), 0).max(-2)[counted]
    warn_of_degrees(angles[:, [pool[0].circular for pool in pools]].max(-1, initial=0))
    if (counted & (rows > most)).any():
        counted &= rows > most
    return counted, tuple(
        f"{name_data_set(index, groups)} had no say: "
        + faults.get(index, REASONS[Status.TOO_FEW_ROWS])
        for index in np.ndindex(shape)
        if not counted[index]
    )


def _families(candidate: Candidate) -> Families:
    assert candidate.result is not None
    return candidate.result._estimator.families


def _usable(column: Sequence[Candidate]) -> Families:
    return tuple(_families(c)[0] for c in column if not c.reason)
