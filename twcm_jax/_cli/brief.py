"""A fit's report on one screen: the model, and what it found in plain words."""

import math
import textwrap

from twcm_jax._cli import report
from twcm_jax._cli.console import counted, table
from twcm_jax._cli.estimates import Row
from twcm_jax._cli.findings import findings
from twcm_jax._cli.labels import Labels
from twcm_jax._cli.report import Report

_WIDTH = 100
# The most lines of findings, over all components, and the most groups.
_FINDINGS, _GROUPS = 9, 15
_LEGENDS = {
    "phi": "phi is a link's strength: 0 for none, and 1 in size for a perfect one.",
    "correlation": "Each correlation is that of the two variables' normal scores.",
}


def preliminary(summary: Report, labels: Labels) -> list[str]:
    """The best model of one component, shown while mixtures are tried."""
    links = findings(summary, 0, summary["fold"], labels)[:3]
    title = f"With one component: {_form(summary)}; {report.criteria(summary, brief=True)}"
    return ["", *_wrapped(title), *table([link.words, link.figure] for link in links)]


def lines(summary: Report, labels: Labels) -> list[str]:
    count, chosen = summary["components"], summary["criterion"]
    title = "Model:" if count == 1 else f"Model: a mixture of {count} components, each with"
    source = f" Chosen by {report.CRITERIA[chosen]}." if chosen else ""
    body = _groups(summary, labels) if "groups" in summary else _components(summary, labels)
    notes = [*summary["notes"], *report.on_errors(summary), *_legend(summary)]
    return [
        "",
        *_wrapped(f"{title} {_form(summary)}.{source}"),
        *body,
        "",
        *(line for note in notes for line in _wrapped(note)),
        *report.outcome(summary),
    ]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _form(summary: Report) -> str:
    families = summary["marginals"]
    listed = families[0] if len(set(families)) == 1 else ", ".join(families)
    return f"marginals {listed}; dependence {summary['description']}"


def _components(summary: Report, labels: Labels) -> list[str]:
    count, lines = summary["components"], []
    for k in range(count * summary["converged"]):
        own = [row for row in summary["parameters"] if row["component"] == k]
        weight = next((row["estimate"] for row in own if row["parameter"] == "weight"), 1)
        centres = ", ".join(filter(None, (_centre(own, name, summary) for name in labels.names)))
        start = f"Component {k}, {weight:.0%} of the rows" if count > 1 else "Typical values"
        lines += _wrapped(f"{start}: {centres}") if centres else [start] * (count > 1)
        links = findings(summary, k, summary["fold"], labels)
        most = max(1, _FINDINGS // count) if count > 1 else 6
        shown = [link for link in links if link.clear or count == 1][:most]
        lines += table([link.words, link.figure] for link in shown)
        if count == 1 and len(links) > most:
            lines.append(f"  ... and {counted(len(links) - most, 'weaker pair')}")
    if summary["converged"] and summary["dependence"] == "independent":
        within = " within a component" * (count > 1)
        why = (
            "No link between the variables is worth its parameters"
            if "dependence" in summary["tried"]
            else "The variables are taken as independent"
        )
        lines.append(f"{why}{within}.")
    return lines


def _centre(rows: list[Row], name: str, summary: Report) -> str:
    """A variable's mean direction, or the median or mean of a linear one."""
    own = {row["parameter"]: row["estimate"] for row in rows if row["columns"] == [name]}
    family = summary["marginals"][summary["columns"].index(name)]
    centre: float | None
    if family == "log_normal":
        centre = math.exp(own["loc"])
    elif family == "weibull":
        centre = own["scale"] * math.log(2) ** (1 / own["concentration"])
    else:
        centre = own["concentration"] / own["rate"] if family == "gamma" else own.get("loc")
    if centre is None:
        return ""
    in_degrees = name in summary["angles"] and summary["units"] == "degrees"
    return f"{name} {centre:z.0f} deg" if in_degrees else f"{name} {centre:z.3g}"


def _groups(summary: Report, labels: Labels) -> list[str]:
    """A line for each group, with the clearest dependence first and any failures last."""

    def order(group: Row) -> tuple[bool, float]:
        return not group["converged"], 2 if math.isnan(group["p_value"]) else group["p_value"]

    groups, rows = sorted(summary["groups"], key=order), []
    for group in groups[:_GROUPS]:
        cells = [*group["group"].values(), str(group["rows"])]
        if not group["converged"]:
            rows.append([*cells, "", f"NOT CONVERGED: {group['reason']}"])
            continue
        each = (findings(group, k, summary["fold"], labels) for k in range(summary["components"]))
        link = max(
            (link for links in each for link in links[:1]), key=lambda f: f.size, default=None
        )
        found = "-" if link is None else "no more than chance"
        if link and group["beyond_chance"]:
            found = f"{link.words}; {link.figure}" if link.clear else "more than chance"
        rows.append([*cells, f"{group['log_likelihood']:.2f}", found])
    head, keys = [*summary["by"], "rows", "log-likelihood", "strongest link"], len(summary["by"])
    more = [f"  ... and {counted(len(groups) - _GROUPS, 'more group')}"] * (len(groups) > _GROUPS)
    return [
        "",
        *table([head, *rows], right=(keys, keys + 1)),
        *more,
        *_wrapped(report.on_chance(summary)),
    ]


def _legend(summary: Report) -> list[str]:
    fits = summary.get("groups", [summary])
    used = {row["parameter"] for fit in fits for row in fit["parameters"]}
    meanings = [
        f"{words} Brackets hold 95% intervals." for name, words in _LEGENDS.items() if name in used
    ]
    return [*meanings, "--full shows every estimate with its error."] if used else []
