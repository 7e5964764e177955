"""``twcm fit``: from the rows that were read to a report, a saved model and a picture."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from twcm_jax._cli import brief, console, estimates, figure, outputs, reading_report, report
from twcm_jax._cli.estimates import Row
from twcm_jax._cli.labels import Labels
from twcm_jax._cli.remarks import remarks
from twcm_jax._cli.sets import Sets
from twcm_jax._core.module import take
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import count_params, parse_families
from twcm_jax._inference.bootstrap import bootstrap
from twcm_jax._inference.information import standard_errors
from twcm_jax._inference.serial import memory
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming
from twcm_jax._io.saved.model_file import save
from twcm_jax._io.tables.table import listing
from twcm_jax._marginals.marginal import is_nonparametric
from twcm_jax._marginals.normal import Normal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._selection.policy import Choice, Policy, beyond_chance
from twcm_jax._selection.ranking import Standing
from twcm_jax._selection.search import Options

_TOTALS = ("log_likelihood", "aic", "bic")


def run(args: Namespace, data: Dataset) -> None:
    with naming(args.file):
        _check(data, args)
    sets, labels = Sets.of(data), Labels.of_data(data)
    policy = _policy(args, data, sets)
    for choice in policy.choices():
        if not choice.final and not args.json:
            fits = _fits(choice.result, sets, labels, None)
            console.show(brief.preliminary(_summary(args, data, choice, fits), labels))
    if rival := choice.lost_rival:
        console.warn(
            f"a model with {rival.dependence} dependence scored better, but {rival.reason}"
        )
    model, fits = choice.result.model, _fits(choice.result, sets, labels, args)
    good = [i for i, fit in enumerate(fits) if fit["converged"]]
    if data.by:
        p_values = policy.chances(choice)
        for fit, p, passed in zip(fits, p_values.tolist(), beyond_chance(p_values), strict=True):
            fit |= {"p_value": p, "beyond_chance": bool(passed)}

    if good and args.save:
        _save(model, labels, good, args.save)
    if good and args.output:
        _write_estimates(args.output, fits, labels)
    summary = _summary(args, data, choice, fits)
    serial = memory(*sets, data.circular)
    summary["serial"] = serial and serial._asdict()
    if args.json:
        console.show_json(summary)
    else:
        console.show(report.lines(summary) if args.full else brief.lines(summary, labels))
    _conclude(args, data, fits)
    if args.plot and data.by:
        figure.draw_groups(args.plot, model, data, good)
    elif args.plot:
        figure.draw(args.plot, model, data)


def _conclude(args: Namespace, data: Dataset, fits: list[Row]) -> None:
    """Raise if every fit failed, and warn if some did."""
    failed = [i for i, fit in enumerate(fits) if not fit["converged"]]
    if len(failed) == len(fits):
        what = "no group's fit converged" if data.by else "the fit did not converge"
        unwritten = "; no file was written" if args.save or args.plot or args.output else ""
        reasons = "; ".join(dict.fromkeys(fit["reason"] for fit in fits))
        raise ValueError(f"{what}: {reasons}{unwritten}")
    if failed:
        console.warn(
            f"{len(failed):,} of {len(fits):,} groups did not converge, and are left out of the "
            f"totals and of any file: {listing([', '.join(data.groups[i]) for i in failed])}"
        )


def _policy(args: Namespace, data: Dataset, sets: Sets) -> Policy:
    fold = args.fold
    if isinstance(fold, list):
        if unknown := [name for name in fold if name not in data.columns]:
            raise ValueError(
                f"--fold names {unknown[0]!r}; the columns are {listing(data.columns)}"
            )
        fold = [name in fold for name in data.columns]
    options = Options(
        marginals=args.marginals,
        copula=args.copula,
        dependence=args.dependence,
        fold=fold,
        missing="integrate" if data.missing else "raise",
        method=args.method,
        origin=args.origin,
        key=jax.random.key(args.seed),
    )
    inputs = prepare(*sets)._replace(names=data.columns, circular=data.circular)
    groups = [", ".join(group) for group in data.groups]
    return Policy(inputs, options, args.components, groups, console.progress)


def _check(data: Dataset, args: Namespace) -> None:
    """The fit's own checks, in terms of the file's lines. A group's faults are flagged instead."""
    if data.by:
        return
    families = parse_families(args.marginals, len(data.columns)) if args.marginals else ()
    screening.require_rows(len(data), count_params(families) if families else 2)
    for i, (name, x) in enumerate(zip(data.columns, data.values.T, strict=True)):
        family = families[i] if families else Uniform if data.circular[i] else Normal
        if (outside := screening.outside_support(family, x)).any():
            raise ValueError(
                f"{name} is outside the support ({family.support[0]:g}, {family.support[1]:g}) of "
                f"{family.name} on line{'s' * int(outside.sum() > 1)} "
                f"{listing(list(map(str, data.rows[outside])))} (the first is {x[outside][0]:g}); "
                "remove those rows, or choose another family"
            )
        seen = x[~np.isnan(x)]
        if not screening.varies(family, seen, seen[0]).any():
            raise ValueError(f"{name} is constant")


def _fits(result: FitResult, sets: Sets, labels: Labels, args: Namespace | None) -> list[Row]:
    """What to report of each data set, with errors if `args` say how to find them.

    One that failed gets a reason, and no figures.
    """
    result = jax.device_get(result)
    converged, reasons = np.atleast_1d(result.converged), np.atleast_1d(result.reason)
    totals = np.stack([np.atleast_1d(getattr(result, name)) for name in _TOTALS], -1).tolist()
    rows = _parameters(result, sets, labels, args) if converged.any() else []
    copulas = estimates.copulas(result.model, labels)
    return [
        {
            "rows": size,
            "converged": bool(ok),
            "reason": str(reasons[i]),
            **dict(zip(_TOTALS, totals[i] if ok else [np.nan] * 3, strict=True)),
            "copulas": copulas[i] if ok else [],
            "parameters": rows[i] if ok else [],
        }
        for i, (size, ok) in enumerate(zip(sets.sizes.tolist(), converged, strict=True))
    ]


def _parameters(
    result: FitResult, sets: Sets, labels: Labels, args: Namespace | None
) -> list[list[Row]]:
    if not result._estimator.num_params:
        return [[] for _ in sets.sizes]
    if args is None:
        return estimates.without_errors(result.model, labels)
    if args.bootstrap:
        with console.progress(f"refitting {console.counted(args.bootstrap, 'resample')}"):
            key = jax.random.key(args.seed)
            settings = {"num_resamples": args.bootstrap, "block_length": args.block}
            errors = bootstrap(key, result, sets.values, weights=sets.weights, **settings)
            return estimates.with_errors(errors, labels)
    if is_nonparametric(result.model):
        reason = "with a nonparametric marginal, errors need --bootstrap"
        return estimates.without_errors(result.model, labels, reason)
    with console.progress("finding standard errors"):
        errors = standard_errors(result, sets.values, weights=sets.weights)
        return estimates.with_errors(errors, labels)


def _summary(args: Namespace, data: Dataset, choice: Choice, fits: list[Row]) -> report.Report:
    good, form, found = (
        [fit for fit in fits if fit["converged"]],
        choice.step.form,
        choice.selection,
    )

    def folded(flags: tuple[bool, ...]) -> list[str]:
        return [name for name, flag in zip(data.columns, flags, strict=False) if flag]

    summary = {
        **{name: sum(fit[name] for fit in good) if good else np.nan for name in _TOTALS},
        "num_params": choice.result.num_params,
        "converged": len(good) == len(fits),
        **reading_report.of_data(args.file, data),
        "marginals": [family.name for family in choice.step.families],
        "copula": form.name,
        "dependence": form.dependence,
        "fold": folded(form.fold),
        "description": form.describe(data.columns),
        "components": choice.components,
        "method": args.method,
        "origin": args.origin,
        "bootstrap": args.bootstrap,
        "block": args.block,
        "criterion": found and found.criterion,
        "tried": _tried(args, data, choice),
        "notes": remarks(choice, data),
        "candidates": [
            {
                "marginals": list(c.marginals),
                "copula": c.copula,
                "dependence": c.dependence,
                "fold": folded(c.fold),
                "description": c._dependence(data.columns),
                "components": c.num_components,
                **{name: getattr(c, name) for name in ("log_likelihood", "bic", "score", "reason")},
            }
            for c in (found.candidates if found else ())
            if c._standing is not Standing.SKIPPED
        ],
    }
    return summary | (reading_report.of_groups(data, fits) if data.by else fits[0])


def _tried(args: Namespace, data: Dataset, choice: Choice) -> dict[str, list[Any]]:
    """The options for each part of the model that was left open."""
    if choice.selection is None:
        return {}
    forms, columns = choice.forms, choice.selection.marginals
    folds = dict.fromkeys(form.fold for form in forms)
    tried: dict[str, list[Any]] = {
        "copula": list(dict.fromkeys(form.name for form in forms if not form.is_independent)),
        "dependence": list(dict.fromkeys(form.dependence for form in forms)),
        "fold": [[n for n, f in zip(data.columns, fold, strict=False) if f] for fold in folds],
    }
    tried = {part: each for part, each in tried.items() if len(each) > 1}
    if args.fold is not None:
        tried.pop("fold", None)
    if not args.marginals:
        tried["marginals"] = [[c.marginals[0] for c in column] for column in columns]
    if len(choice.counts) > 1 or not args.components:
        tried["components"] = list(choice.counts)
    return tried


def _save(model: Any, labels: Labels, good: list[int], path: str) -> None:
    if labels.by:
        model = take(jax.device_get(model), np.array(good))
        labels = Labels(labels.variables, labels.by, tuple(labels.groups[i] for i in good))
    save(model, path, metadata=labels.to_metadata())


def _write_estimates(path: str, fits: list[Row], labels: Labels) -> None:
    keys = ("name", *estimates.FIGURES, "units", "note")
    rows = (
        [*group, *(row[key] for key in keys)]
        for group, fit in zip(labels.groups or [()], fits, strict=True)
        for row in console.strict(fit["parameters"])
    )
    outputs.write_rows(path, [*labels.by, "parameter", *keys[1:]], rows)
