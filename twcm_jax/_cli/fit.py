"""``twcm fit``: from a file to a report, a saved model and a picture."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from twcm_jax._cli import console, estimates, figure, file_options, options, outputs, report
from twcm_jax._cli.choosing import Choice, choose
from twcm_jax._cli.estimates import Row
from twcm_jax._cli.labels import Labels
from twcm_jax._cli.sets import Sets
from twcm_jax._core.module import take
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Families, count_params, parse_families
from twcm_jax._inference.information import standard_errors
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming
from twcm_jax._io.reading import read
from twcm_jax._io.saved.model_file import save
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import listing
from twcm_jax._marginals.marginal import FAMILIES, is_nonparametric
from twcm_jax._marginals.normal import Normal
from twcm_jax._marginals.uniform import Uniform

_TOTALS = ("log_likelihood", "aic", "bic")
_JOINED_ENDS = (
    "The copula joins the two ends of a linear variable, so the lowest and highest values of {} "
    "look alike to the other variables."
)


def run(args: Namespace) -> None:
    data = _read(args)
    sets, labels = Sets.of(data), Labels.of_data(data)
    choice = choose(sets, data, args)
    model, fits = choice.result.model, _fits(choice.result, sets, labels)
    good = [i for i, fit in enumerate(fits) if fit["converged"]]

    if good and args.save:
        _save(model, labels, good, args.save)
    if good and args.output:
        _write_estimates(args.output, fits, labels)
    summary = _summary(args, data, labels, choice, fits)
    console.show_json(summary) if args.json else console.show(report.lines(summary))
    if not good:
        what = "no group's fit converged" if data.by else "the fit did not converge"
        unwritten = "; no file was written" if args.save or args.plot or args.output else ""
        reasons = "; ".join(dict.fromkeys(fit["reason"] for fit in fits))
        raise ValueError(f"{what}: {reasons}{unwritten}")
    if len(good) < len(fits):
        failed = [
            ", ".join(g) for g, f in zip(data.groups, fits, strict=True) if not f["converged"]
        ]
        console.warn(
            f"{len(failed):,} of {len(fits):,} groups did not converge, and are left out of the "
            f"totals and of any file: {listing(failed)}"
        )
    if args.plot and data.by:
        figure.draw_groups(args.plot, model, data, good)
    elif args.plot:
        figure.draw(args.plot, model, data)


def _read(args: Namespace) -> Dataset:
    if unknown := [name for name in args.marginals or () if name not in FAMILIES]:
        raise ValueError(f"unknown marginal family {unknown[0]!r}; use {options.FAMILIES}")
    families = parse_families(args.marginals, 3) if args.marginals else ()
    if args.columns and (count := len([n for n in args.columns.split(",") if n.strip()])) != 3:
        raise ValueError(f"the model needs three variables, but --columns names {count}")
    flags = [family.circular for family in families]
    angles = flags if flags and args.angles is None else args.angles
    keywords = file_options.read_keywords(args)
    keywords["angles"] = angles
    data = read(**keywords)
    if len(data.columns) != 3:
        raise ValueError(f"the model needs three variables, not {listing(data.columns)}")
    for name, angle, family in zip(data.columns, data.circular, families, strict=False):
        kind = f"{family.name} is {'a circular' if family.circular else 'a linear'} family"
        if angle != family.circular:
            raise ValueError(f"--angles says {name} is {'' if angle else 'not '}an angle; {kind}")
        if args.angles is None and names.is_angle(name) not in (None, angle):
            console.warn(f"by its name {name} is {'not ' * angle}an angle, but {kind}")
    with naming(args.file):
        _check(data, families)
    return data


def _check(data: Dataset, families: Families) -> None:
    """The fit's own checks, in terms of the file's lines. A group's faults are flagged instead."""
    if data.by:
        return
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
        if not screening.varies(family, x, x[0]).any():
            raise ValueError(f"{name} is constant")


def _fits(result: FitResult, sets: Sets, labels: Labels) -> list[Row]:
    """What to report of each data set. One that failed gets a reason, and no figures."""
    converged, reasons = np.atleast_1d(result.converged), np.atleast_1d(result.reason)
    totals = np.stack([np.atleast_1d(getattr(result, name)) for name in _TOTALS], -1).tolist()
    rows = _parameters(result, sets, labels) if converged.any() else []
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


def _parameters(result: FitResult, sets: Sets, labels: Labels) -> list[list[Row]]:
    if is_nonparametric(result.model):
        reason = "with a nonparametric marginal, errors need twcm_jax.bootstrap, from Python"
        return estimates.without_errors(result.model, labels, reason)
    if not result.num_params:
        return [[] for _ in sets.sizes]
    with console.progress("finding standard errors"):
        errors = standard_errors(result, sets.values, weights=sets.weights)
        return estimates.with_errors(errors, labels)


def _summary(
    args: Namespace, data: Dataset, labels: Labels, choice: Choice, fits: list[Row]
) -> dict[str, Any]:
    good = [fit for fit in fits if fit["converged"]]
    linear = [variable.name for variable in labels.variables if not variable.units]
    joined = [_JOINED_ENDS.format(" and ".join(linear))] * bool(linear)
    summary = {
        **{name: sum(fit[name] for fit in good) if good else np.nan for name in _TOTALS},
        "num_params": choice.result.num_params,
        "converged": len(good) == len(fits),
        **report.of_data(args.file, data),
        "marginals": list(choice.marginals),
        "dependence": choice.dependence,
        "components": choice.components,
        "method": args.method,
        "origin": args.origin,
        "criterion": choice.criterion,
        "tried": choice.tried,
        "notes": choice.notes + joined * (choice.dependence != "independent"),
        "candidates": [
            {
                "marginals": list(c.marginals),
                "dependence": c.dependence,
                "components": c.num_components,
                **{name: getattr(c, name) for name in ("log_likelihood", "bic", "score", "reason")},
            }
            for c in choice.candidates
        ],
    }
    return summary | (report.of_groups(data, fits) if data.by else fits[0])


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
