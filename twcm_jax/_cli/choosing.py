"""Fit what the user asked for, and choose what was left out."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import jax
import numpy as np

from twcm_jax._cli import console
from twcm_jax._cli.options import KINDS
from twcm_jax._cli.sets import Sets
from twcm_jax._core.status import Status
from twcm_jax._fitting.em.fit_mixture import fit_mixture
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.fit import fit
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.tables.table import listing
from twcm_jax._marginals.marginal import resolve_family
from twcm_jax._selection.ranking import Candidate, Selection, rank
from twcm_jax._selection.selection import select

# The bounds on a search over components that the user did not ask for.
_MOST_COMPONENTS, _ROWS_PER_COMPONENT, _MOST_ROWS = 4, 50, 20_000


@dataclass
class Choice:
    result: FitResult
    marginals: Sequence[str]
    dependence: str
    components: int
    tried: dict[str, list] = field(default_factory=dict)  # for each part that was left open
    criterion: str | None = None
    candidates: Sequence[Candidate] = ()
    notes: list[str] = field(default_factory=list)


def choose(sets: Sets, data: Dataset, args: Namespace) -> Choice:
    kinds = args.dependence or list(KINDS)
    if args.marginals and len(kinds) == len(args.components or ()) == 1:
        return _fit(sets, args, args.marginals, kinds[0], args.components[0])
    if not data.by:
        return _search(sets, data, args, kinds, [])

    # One group that fails would bar a candidate for all, so a trial fit finds such groups first.
    plain = args.marginals or ["von_mises" if angle else "normal" for angle in data.circular]
    names = np.array([", ".join(group) for group in data.groups])
    trial = _fit(sets, args, plain, kinds[-1], min(args.components or [1]))
    sound = np.asarray(trial.result.converged)
    if not sound.any():
        # Groups that are too small for the trial may yet suit a smaller model.
        sound = np.asarray(trial.result.status) == Status.TOO_FEW_ROWS
    if not sound.any():
        return trial
    part = Sets(sets.values[sound], sets.weights[sound])
    try:
        choice = _search(part, data, args, kinds, names[sound].tolist())
    except ValueError as error:
        trial.notes.append(f"This is only a trial fit, because {error}.")
        return trial
    if not sound.all():
        whole = _fit(sets, args, choice.marginals, choice.dependence, choice.components)
        choice.result = whole.result
        choice.notes.append(
            "Groups for which a trial fit failed had no say in the choice: "
            f"{listing(names[~sound].tolist())}."
        )
    return choice


def _fit(sets: Sets, args: Namespace, marginals: Sequence[str], kind: str, count: int) -> Choice:
    options = {"method": args.method, "origin": args.origin, "weights": sets.weights}
    groups = f" {console.counted(len(sets.values), 'group')}" if args.by else ""
    with console.progress(f"fitting{groups}"):
        if count == 1:
            result = fit(sets.values, marginals, dependence=kind, **options)
        else:
            key = jax.random.key(args.seed)
            result = fit_mixture(key, sets.values, marginals, count, dependence=kind, **options)
    return Choice(result, marginals, kind, count)


def _search(
    sets: Sets, data: Dataset, args: Namespace, kinds: list[str], groups: Sequence[str]
) -> Choice:
    def compare(kinds: list[str], counts: list[int]) -> Selection:
        held_out = any(resolve_family(name)._nonparametric for name in args.marginals or ())
        sizes = f"{', '.join(map(str, counts))} component{'s' * (counts != [1])}"
        with console.progress(f"comparing models with {sizes}"):
            try:
                return select(
                    sets.values,
                    args.marginals,
                    circular=data.circular,
                    dependence=kinds,
                    num_components=counts,
                    criterion="held_out" if held_out else "bic",
                    method=args.method,
                    origin=args.origin,
                    weights=sets.weights,
                    key=jax.random.key(args.seed),
                )
            except ValueError as error:
                raise ValueError(_with_names(str(error), data, groups)) from None

    found = compare(kinds, args.components or [1])
    counts, notes = (args.components, []) if args.components else _default_counts(sets)
    if not args.components and len(counts) > 1:
        # Each kind of mixture is a long compilation, so an unasked search tries two at most.
        few = list(dict.fromkeys([kinds[0], found.candidates[0].dependence]))
        try:
            ranked = rank([*found.candidates, *compare(few, counts[1:]).candidates])
            found = replace(found, candidates=ranked, best=cast(FitResult, ranked[0].result))
        except ValueError as error:
            notes.append(f"Among the mixtures, {error}.")
        if few != kinds:
            notes.append(
                f"Mixtures were tried with {' and '.join(few)} dependence only; --components "
                f"1-{counts[-1]} tries every kind."
            )
    winner = found.candidates[0]
    tried: dict[str, list] = {}
    if not args.marginals:
        tried["marginals"] = [[c.marginals[0] for c in column] for column in found.marginals]
    if len(kinds) > 1:
        tried["dependence"] = kinds
    if len(counts) > 1 or not args.components:
        tried["components"] = counts
    if len(counts) > 1 and winner.num_components == counts[-1]:
        notes.append(
            "The largest count of components won, so more may fit better: try --components "
            f"{counts[-1]}-{counts[-1] + 4}."
        )
    notes += [_with_names(note, data, groups) for note in _exclusions(found, data)]
    rival = min(found.candidates, key=lambda c: c.score if c.num_components == 1 else np.inf)
    if rival.reason.startswith("failed") and rival.score < winner.score:
        cause = _with_names(rival.reason, data, groups)
        console.warn(f"a model with {rival.dependence} dependence scored better, but {cause}")
    return Choice(
        found.best,
        winner.marginals,
        winner.dependence,
        winner.num_components,
        tried,
        found.criterion,
        [c for c in found.candidates if not c.reason.startswith("skipped")],
        notes,
    )


def _default_counts(sets: Sets) -> tuple[list[int], list[str]]:
    if sets.sizes.max() * len(sets.sizes) > _MOST_ROWS:
        return [1], [
            f"Mixtures are slow on so many rows and were not tried; add --components "
            f"1-{_MOST_COMPONENTS} to try them."
        ]
    most = int(np.clip(sets.sizes.min() // _ROWS_PER_COMPONENT, 1, _MOST_COMPONENTS))
    few = (
        f"More than {console.counted(most, 'component')} would leave under {_ROWS_PER_COMPONENT} "
        "rows for each; set --components to try more."
    )
    return list(range(1, most + 1)), [few] * (most < _MOST_COMPONENTS)


def _exclusions(found: Selection, data: Dataset) -> list[str]:
    notes = [f"In choosing, {note}." for note in found.notes[:5]]
    for name, column in zip(data.columns, found.marginals, strict=True):
        for reason in dict.fromkeys(c.reason for c in column if c.reason):
            families = ", ".join(c.marginals[0] for c in column if c.reason == reason)
            notes.append(f"For {name}, {families} {reason}.")
    return notes


def _with_names(message: str, data: Dataset, groups: Sequence[str]) -> str:
    """The search knows groups and columns only by their positions."""
    message = re.sub(r"column 'x([123])'", lambda m: data.columns[int(m[1]) - 1], message)
    return re.sub(r"data set (\d+)", lambda m: f"group {groups[int(m[1])]}", message)
