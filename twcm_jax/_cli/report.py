"""A fit's full report as text, and the sentences that the brief one shares."""

import math
import textwrap
from collections.abc import Sequence

from twcm_jax._cli.console import counted, table
from twcm_jax._cli.estimates import FIGURES, Row, spell_signs
from twcm_jax._cli.reading_report import Report

CRITERIA = {"bic": "BIC", "held_out": "held-out likelihood"}
_SHOWN = 5
_GLOSSARY = {
    "phi": "the strength of a pair's link: 0 for none, and 1 in size for a perfect one",
    "phase": "how far out of step the pair runs, once each is spread evenly round a circle",
    "rho": "the paper's own parameter, which grows without bound as links weaken",
    "correlation": "that of the pair's normal scores",
    "hub": "the variable that the others are tied to most strongly",
    "signs": "variables of opposite signs turn in opposite directions",
}


def lines(report: Report) -> list[str]:
    marks: dict[str, str] = {}
    body = _groups(report, marks) if "groups" in report else _parameters(report, marks)
    blocks = [
        _model(report),
        _candidates(report),
        body + [f"  {mark} {note}" for note, mark in marks.items()],
        [*on_errors(report), *_glossary(report)],
        outcome(report),
    ]
    return [line for block in blocks if block for line in ["", *block]]


def _model(report: Report) -> list[str]:
    def source(part: str) -> str:
        if (tried := report["tried"].get(part)) is None:
            return "as given" if report["criterion"] else ""
        if len(tried) == 1:
            return "the only count tried"
        among = "" if part == "marginals" else f" from {', '.join(map(str, tried))}"
        return f"chosen by {CRITERIA[report['criterion']]}{among}"

    rows = [
        ["marginals", ", ".join(report["marginals"]), source("marginals")],
        ["dependence", report["description"], source("dependence")],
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
            c["description"],
            str(c["components"]),
            *(_fixed(c[name]) for name in ("log_likelihood", "score")),
            textwrap.shorten(c["reason"], 40, placeholder=" ..."),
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
    return ["Estimates, with 95% intervals", *table(rows, range(2, 6))]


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
    tested = any(not math.isnan(group["p_value"]) for group in report["groups"])
    head += [("dependence", "p-value")] * tested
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
            if tested and not k:
                cells.append(f"{group['p_value']:.2g}{'*' if group['beyond_chance'] else ' '}")
            rows.append(cells)
    units = f", with angles in {report['units']}" if report["units"] else ""
    body = table(rows, right=range(len(report["by"]), len(head)))
    return [
        f"Estimates (and standard errors){units}",
        *(line + failures.get(i, "") for i, line in enumerate(body) if line),
        on_chance(report, " (*)"),
    ]


def outcome(report: Report) -> list[str]:
    fits = report.get("groups", [report])
    good = sum(fit["converged"] for fit in fits)
    if not good:
        return [f"NOT CONVERGED: {report.get('reason', 'no group could be fitted')}"]
    start, each = "Converged:", ""
    if "groups" in report:
        start, each = f"{good:,} of {counted(len(fits), 'group')} converged: total", " each"
    return [f"{start} {criteria(report, each)}"]


def criteria(report: Report, each: str = "", brief: bool = False) -> str:
    value = f"log-likelihood {report['log_likelihood']:.2f}"
    if math.isnan(report["num_params"]):
        return value if brief else f"{value} (per radian), nonparametric, so no AIC or BIC"
    if brief:
        return f"BIC {report['bic']:.2f}"
    figures = f"AIC {report['aic']:.2f}, BIC {report['bic']:.2f}"
    return f"{value} (per radian), {figures}, {report['num_params']:g} parameters{each}"


def on_errors(report: Report) -> list[str]:
    """How the errors were found, and a warning if the rows are too alike for that."""
    serial, lines = report["serial"], []
    if report["bootstrap"]:
        blocks = f", in blocks of {counted(report['block'], 'row')}" if report["block"] else ""
        lines.append(f"The errors come from {counted(report['bootstrap'], 'resample')}{blocks}.")
    if serial and not report["block"]:
        lines.append(
            f"Neighbouring rows are alike (correlation {serial['correlation']:.2f}), so the errors "
            f"are too small and the intervals too narrow; --block {serial['block_length']} allows "
            "for that with a block bootstrap."
        )
    return lines


def on_chance(report: Report, mark: str = "") -> str:
    tested = [group for group in report["groups"] if not math.isnan(group["p_value"])]
    if not tested:
        return "The model has no dependence to test; --dependence rotated tests each group's."
    passed = sum(group["beyond_chance"] for group in tested)
    caveat = " Serial rows pass this test too easily." * bool(report["serial"])
    return (
        f"Dependence is more than chance{mark} in {passed:,} of {counted(len(tested), 'group')}, "
        f"with a 5% risk of any false claim.{caveat}"
    )


def _glossary(report: Report) -> list[str]:
    fits = report.get("groups", [report])
    used = {row["parameter"] for fit in fits for row in fit["parameters"]}
    if any(fit["copulas"] for fit in fits):
        used |= {"hub"} | ({"signs"} if report["dependence"] != "standard" else set())
    if "groups" in report:
        used.discard("rho")
    return table([name, meaning] for name, meaning in _GLOSSARY.items() if name in used)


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
