"""Choose a model: its marginals, its kind of dependence and its number of components."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE
from twcm_jax._core.arrays import ArrayLike, is_concrete, require_choice
from twcm_jax._core.checks import require_count, require_key
from twcm_jax._core.status import REASONS, Status
from twcm_jax._fitting.em.fit_mixture import MixtureEM
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.driver import warn_of_degrees
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.step import Families, Step, count_params, parse_origins
from twcm_jax._marginals.normal import Normal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._selection.candidates import aligned, as_list, parse_pools
from twcm_jax._selection.criteria import Judge
from twcm_jax._selection.folds import split
from twcm_jax._selection.ranking import CRITERIA, Candidate, Selection, rank
from twcm_jax._selection.trials import Bench


def select(
    data: ArrayLike,
    marginals: Any = None,
    *,
    circular: bool | Sequence[bool] | None = None,
    dependence: str | Sequence[str] = tuple(DEPENDENCE),
    num_components: int | Sequence[int] = 1,
    criterion: str = "bic",
    method: str = "ifm",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
    folds: int = 5,
    groups: Any = None,
    key: Array | None = None,
    num_starts: int = 10,
) -> Selection:
    """Rank candidate models. Print the result for a table; its `best` is the winner's `FitResult`.

    A fit that failed cannot win. Nor can dependence that a test at the 5% level, over all the hubs
    and signs searched, does not tell from independence. This function cannot run inside `jit`.

    Args:
        data, method, origin, weights: as in `fit`. A batch gets one structure for all its data
            sets, chosen by the summed criterion.
        marginals: an entry for each column: a family, a list of candidate families, or None for
            the defaults. A single family, or None, stands for all three.
        circular: which columns are angles. The defaults need it, unless the data are a `Dataset`.
        dependence: the kinds to try.
        num_components: the counts to try, such as `range(1, 6)`.
        criterion: "bic", "aic", or "held_out" for the cross-validated log-likelihood.
        folds: for "held_out", how many parts to hold out in turn. They are blocks of consecutive
            rows, which suits a time series.
        groups: for "held_out", a label for each row. Rows that share one are held out together.
        key, num_starts: as in `fit_mixture`. The default is `jax.random.key(0)`.

    Raises:
        ValueError: for a bad option, for bad data, and if no candidate could be fitted.
    """
    require_choice(criterion, CRITERIA, "criterion")
    require_choice(method, ("ifm", "joint"), "method")
    asked = as_list(dependence, "dependence")
    for kind in asked:
        require_choice(kind, DEPENDENCE, "dependence")
    kinds = [kind for kind in DEPENDENCE if kind in asked]
    counts = {require_count(k, "num_components") for k in as_list(num_components, "num_components")}
    num_starts = require_count(num_starts, "num_starts")
    if require_count(folds, "folds") < 2:
        raise ValueError(f"folds must be at least 2; got {folds}")
    if groups is not None and criterion != "held_out":
        raise ValueError('groups says what to hold out, so it needs criterion="held_out"')
    key = None if key is None else require_key(key)
    values, weights, names, shape = prepare(data, weights)
    if not is_concrete(values, weights, key):
        raise ValueError("select cannot run inside jit or vmap: the data decide what it returns")
    known = data.circular if isinstance(getattr(data, "circular", None), tuple) else None
    pools, for_mixtures = parse_pools(marginals, circular, known)
    if circular is None:
        require_angles(data, [pool[0] for pool in pools])
    if criterion != "held_out" and any(f._nonparametric for pool in pools for f in pool):
        raise ValueError('a nonparametric marginal has no AIC or BIC; use criterion="held_out"')

    values = np.asarray(values)
    weights = np.broadcast_to(np.asarray(weights), (*shape, values.shape[-2]))
    train, test = split(weights, folds if criterion == "held_out" else 0, groups)
    largest = count_params(tuple(max(pool, key=lambda f: len(f.parameters)) for pool in pools))
    counted, notes = _screen(values, train, pools, largest + DEPENDENCE[kinds[-1]], names)
    bench = Bench(values, train, test, parse_origins(origin, tuple(pool[0] for pool in pools)))
    search = _Search(bench, Judge(criterion, counted, names), kinds, method)

    labels = names or ("x1", "x2", "x3")
    columns = [search.column(i, pool, labels[i]) for i, pool in enumerate(pools)]
    tried = search.singles(columns) if 1 in counts else []
    if counts - {1}:
        key = jax.random.key(0) if key is None else key
        tried += search.mixtures(columns, for_mixtures, sorted(counts - {1}), key, num_starts)
    ranked = rank(search.judge.test_dependence(tried))
    if ranked[0].reason or ranked[0].result is None:
        reasons = "; ".join(dict.fromkeys(c.reason for c in ranked))
        raise ValueError(f"no candidate could be fitted ({reasons})")
    return Selection(
        best=ranked[0].result,
        candidates=ranked,
        marginals=tuple(columns),
        criterion=criterion,
        columns=labels,
        notes=notes,
    )


def _screen(
    data: np.ndarray, train: np.ndarray, pools: Sequence[Families], most: int, names: Any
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
            screening.explain(anything, 0, data[index], train[0][index], names)
        except ValueError as error:
            if not shape:
                raise
            counted[index], faults[index] = False, str(error)
    if not counted.any():
        raise ValueError(f"no data set can be fitted; in the first, {next(iter(faults.values()))}")
    angles = np.where(train[0][..., None] > 0, abs(data), 0).max(-2)[counted]
    warn_of_degrees(angles[:, [pool[0].circular for pool in pools]].max(-1, initial=0))
    if (counted & (rows > most)).any():
        counted &= rows > most
    return counted, tuple(
        f"data set {', '.join(map(str, index))} had no say: "
        + faults.get(index, REASONS[Status.TOO_FEW_ROWS])
        for index in np.ndindex(shape)
        if not counted[index]
    )


def _families(candidate: Candidate) -> Families:
    assert candidate.result is not None
    return candidate.result._estimator.families


def _usable(column: Sequence[Candidate]) -> Families:
    return tuple(_families(c)[0] for c in column if not c.reason)


@dataclass(frozen=True)
class _Search:
    bench: Bench
    judge: Judge
    kinds: list[str]  # simplest first
    method: str

    def column(self, index: int, pool: Families, name: str) -> tuple[Candidate, ...]:
        ranked = rank(self.judge.assess(self.bench.column(index, family)) for family in pool)
        if ranked[0].reason:
            reasons = "; ".join(f"{c.marginals[0]} {c.reason}" for c in ranked)
            raise ValueError(f"no family could be fitted to column {name!r} ({reasons})")
        return ranked

    def singles(self, columns: Sequence[Sequence[Candidate]]) -> list[Candidate]:
        """Models of one component."""

        def attempt(families: Families, method: str = "ifm") -> list[Candidate]:
            steps = (Step(families, kind, self.bench.origins, method) for kind in self.kinds)
            return [self.judge.assess(self.bench.single(s), s.dependence) for s in steps]

        ranked = [_usable(column) for column in columns]
        first, others = tuple(pool[0] for pool in ranked), aligned(ranked)
        if others == [first]:
            return attempt(first, self.method)
        tried = attempt(first)
        # A column's second choice can win by suiting the copula better, but hardly by more than
        # the copula gains at all.
        gain = sum(column[0].score for column in columns) - rank(tried)[0].score
        close = [_usable([c for c in col[:2] if c.score - col[0].score < gain]) for col in columns]
        for families in dict.fromkeys([*others, *itertools.product(*close)]):
            tried += attempt(families) if families != first else []
        if self.method == "ifm":
            return tried
        # Each joint fit is a compilation, so only the marginals that won under IFM get one.
        return attempt(_families(rank(self.judge.test_dependence(tried))[0]), "joint")

    def mixtures(
        self,
        columns: Sequence[Sequence[Candidate]],
        pools: Sequence[Families | None],
        counts: Sequence[int],
        key: Array,
        num_starts: int,
    ) -> list[Candidate]:
        """Each triple of families and kind of dependence is a compilation. So the simplest kind
        picks the triple, and the other kinds are tried with that one.
        """
        rows = (self.bench.train > 0).sum(-1).min(0)[self.judge.counted].min()

        def attempt(families: Families, kind: str) -> list[Candidate]:
            step = Step(families, kind, self.bench.origins, self.method)
            estimators = [MixtureEM(step, count, num_starts) for count in counts]
            possible = [e for e in estimators if e.num_params < rows]
            trials = (self.bench.mixture(e, key, possible[-1].num_components) for e in possible)
            blank = Candidate(
                marginals=tuple(family.name for family in families),
                dependence=kind,
                num_components=0,
                num_params=0,
                reason=f"skipped: {REASONS[Status.TOO_FEW_ROWS]}",
            )
            return [self.judge.assess(t, kind, k) for t, k in zip(trials, counts, strict=False)] + [
                replace(blank, num_components=e.num_components, num_params=e.num_params)
                for e in estimators[len(possible) :]
            ]

        ranked = [
            tuple(family for family in usable if family in (pool or ())) or usable[:1]
            for usable, pool in zip(map(_usable, columns), pools, strict=True)
        ]
        found = {families: attempt(families, self.kinds[0]) for families in aligned(ranked)}
        tried = [c for candidates in found.values() for c in candidates]
        leader = rank(tried)[0]
        chosen = next(families for families in found if leader in found[families])
        return tried + [c for kind in self.kinds[1:] for c in attempt(chosen, kind)]
