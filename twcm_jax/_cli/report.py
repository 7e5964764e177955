"""The parts of a JSON report that commands share, and a fit's report as text."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from twcm_jax._cli.console import counted, table
from twcm_jax._cli.estimates import FIGURES, Row, spell_signs
from twcm_jax._cli.file_options import as_flags
from twcm_jax._io.dataset import Dataset

Report = dict[str, Any]
_CRITERIA = {"bic": "BIC", "held_out": "held-out likelihood"}
_SHOWN = 5


def of_data(path: str, data: Dataset) -> Report:
    return {
        "file": path,
        "rows": len(data),
        "columns": list(data.columns),
        "angles": [name for name, angle in zip(data.columns, data.circular, strict=True) if angle],
        "units": data.units,
        "dropped": dict(data.dropped),
        "assumed": list(map(as_flags, data.notes)),
    }


def of_groups(data: Dataset, entries: Iterable[Row]) -> Report:
    named = zip(data.groups, entries, strict=True)
    groups = [{"group": dict(zip(data.by, group, strict=True))} | entry for group, entry in named]
    return {"by": list(data.by), "groups": groups}


def data_lines(report: Report) -> list[str]:
    """What was read, dropped and assumed."""
    angles = report["angles"]
    which = "all" if len(angles) == len(report["columns"]) > 1 else " and ".join(angles)
    units = f"; {which} in {report['units']}" if angles else "; no angles"
    groups = f" in {counted(len(report['groups']), 'group')}" if "groups" in report else ""
    return [
        f"{report['file']}: {counted(report['rows'], 'row')}{groups} of "
        f"{', '.join(report['columns'])}{units}",
        *(f"  Dropped {counted(n, 'row')}: {why}." for why, n in report["dropped"].items()),
        *(f"  {note}" for note in report["assumed"]),
    ]


def lines(report: Report) -> list[str]:
    marks: dict[str, str] = {}
    body = _groups(report, marks) if "groups" in report else _parameters(report, marks)
    blocks = [
        data_lines(report),
        _model(report),
        _candidates(report),
        body + [f"  {mark} {note}" for note, mark in marks.items()],
        _outcome(report),
    ]
    return [line for block in blocks if block for line in ["", *block]][1:]


def _model(report: Report) -> list[str]:
    def source(part: str) -> str:
        if (tried := report["tried"].get(part)) is None:
            return "as given" if report["criterion"] else ""
        if len(tried) == 1:
            return "the only count tried"
        among = "" if part == "marginals" else f" from {', '.join(map(str, tried))}"
        return f"chosen by {_CRITERIA[report['criterion']]}{among}"

    rows = [
        ["marginals", ", ".join(report["marginals"]), source("marginals")],
        ["dependence", report["dependence"], source("dependence")],
        ["components", str(report["components"]), source("components")],
        ["method", f"{report['method']}, origin {report['origin']}"],
    ]
    title = "Model, the same in form for every group" if "groups" in report else "Model"
    return [title, *table(rows), *(f"  {note}" for note in report["notes"])]


def _candidates(report: Report) -> list[str]:
    if len(candidates := report["candidates"]) < 2:
        return []
    score = "BIC + search" if report["criterion"] == "bic" else "-2 x held out"
    rows = [["marginals", "dependence", "components", "log-likelihood", score]] + [
        [
            ", ".join(c["marginals"]),
            c["dependence"],
            str(c["components"]),
            *(_fixed(c[name]) for name in ("log_likelihood", "score")),
            c["reason"].partition(" for data set")[0],
        ]
        for c in candidates[:_SHOWN]
    ]
    return [f"The best of {len(candidates)} candidates", *table(rows, right=(2, 3, 4))]


def _parameters(report: Report, marks: dict[str, str]) -> list[str]:
    if not report["parameters"]:
        return []
    rows = [["", "", "estimate", "std. error", "lower", "upper"]]
    for k in range(report["components"]):
        if report["components"] > 1:
            rows.append([f"component {k}"])
        for row in report["parameters"]:
            if row["component"] == k:
                remarks = " ".join(filter(None, [row["units"], _mark(row["note"], marks)]))
                rows.append([" ~ ".join(row["columns"]), row["parameter"], *_cells(row), remarks])
        for copula in report["copulas"][k : k + 1]:
            rows.append(["", "hub", copula["hub"]])
            if report["dependence"] != "standard":
                rows.append(["", "signs", spell_signs(copula["signs"])])
    return ["Estimates, with 95% intervals if the rows are independent", *table(rows, range(2, 6))]


def _groups(report: Report, marks: dict[str, str]) -> list[str]:
    """A line for each component of each group. ρ is left to the JSON and the CSV."""
    count, signed = report["components"], report["dependence"] in ("reflected", "rotated")

    def shown(group: Row, k: int) -> list[Row]:
        return [r for r in group["parameters"] if r["component"] == k and r["parameter"] != "rho"]

    def cell(row: Row) -> str:
        estimate, error, *_ = _cells(row)
        return f"{estimate} ({error}){_mark(row['note'], marks)}"

    first = max(report["groups"], key=lambda group: group["converged"])
    head = [("", name) for name in [*report["by"], "rows", "log-likelihood"]]
    head += [("", "component")] * (count > 1)
    head += [(" ~ ".join(row["columns"]), row["parameter"]) for row in shown(first, 0)]
    head += [("", "hub"), ("", "signs")][: (1 + signed) * bool(first["copulas"])]
    rows: list[Sequence[str]] = [*zip(*head, strict=True)]
    failures = {}
    for group in report["groups"]:
        start = [*group["group"].values(), str(group["rows"])]
        if not group["converged"]:
            failures[len(rows)] = f"  NOT CONVERGED: {group['reason']}"
            rows.append(start)
            continue
        for k in range(count):
            cells = [*start, "" if k else _fixed(group["log_likelihood"]), *[str(k)] * (count > 1)]
            cells += map(cell, shown(group, k))
            for copula in group["copulas"][k : k + 1]:
                cells += [copula["hub"], *[spell_signs(copula["signs"])] * signed]
            rows.append(cells)
    units = f", with angles in {report['units']}" if report["units"] else ""
    body = table(rows, right=range(len(report["by"]), len(head)))
    return [
        f"Estimates (and standard errors, if the rows are independent){units}",
        *(line + failures.get(i, "") for i, line in enumerate(body) if line),
    ]


def _outcome(report: Report) -> list[str]:
    fits = report.get("groups", [report])
    good = sum(fit["converged"] for fit in fits)
    if not good:
        return [f"NOT CONVERGED: {report.get('reason', 'no group could be fitted')}"]
    start, each = "Converged:", ""
    if "groups" in report:
        start, each = f"{good:,} of {counted(len(fits), 'group')} converged: total", " each"
    criteria = f"AIC {report['aic']:.2f}, BIC {report['bic']:.2f}"
    criteria += f", {report['num_params']:g} parameters{each}"
    if math.isnan(report["num_params"]):
        criteria = "nonparametric, so no AIC or BIC"
    return [f"{start} log-likelihood {report['log_likelihood']:.2f} (per radian), {criteria}"]


def _mark(note: str, marks: dict[str, str]) -> str:
    return note and marks.setdefault(note, f"[{len(marks) + 1}]")


def _fixed(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}"


def _cells(row: Row) -> list[str]:
    """The figures, to the second digit of the standard error."""
    error = row["standard_error"]
    places = max(0, 1 - math.floor(math.log10(error))) if 1e-8 < error < 1e6 else None
    form = ".4g" if places is None else f"z.{places}f"
    return ["-" if math.isnan(row[name]) else format(row[name], form) for name in FIGURES]
