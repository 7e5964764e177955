"""PLUMED's COLVAR files."""

import math
import re
from collections.abc import Iterator

import numpy as np

from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables.table import Row, Table, collect

FIELDS = re.compile(r"^ *#! *FIELDS\b(.*)", re.MULTILINE)
# A run that was killed leaves a line unfinished, and its restart writes on from there.
_ANY_FIELDS = re.compile(r"#! *FIELDS\b(.*)")
_ELEMENT = re.compile(r"(?:\.\d+)+$")
_BOUND = re.compile(r"^ *#! *SET[ \t]+(min|max)_(\S+)[ \t]+(\S+)", re.MULTILINE)


def read_plumed(text: str) -> Table:
    # A restarted run appends a new header, perhaps with other fields.
    fields = list(
        dict.fromkeys(name for line in _ANY_FIELDS.findall(text) for name in line.split())
    )
    if not fields:
        raise ValueError("its FIELDS line names no columns")
    table = collect(_rows(text, fields), fields)
    table.decimal = "."
    bounds = {(name, end): _bound(value) for end, name, value in _BOUND.findall(text)}
    for column in table.columns:
        # The elements t.1, t.2, ... of a vector or a matrix share the bounds of t.
        name = column.name if (column.name, "min") in bounds else _ELEMENT.sub("", column.name)
        period = bounds.get((name, "max"), math.nan) - bounds.get((name, "min"), math.nan)
        for units, turn in (("radians", math.tau), ("degrees", 360.0)):
            if math.isclose(period, turn, rel_tol=1e-3):
                column.circular, column.units = True, units
        # PLUMED declares every periodic variable. One of another period is left for the user.
        if bounds and (name, "min") not in bounds:
            column.circular = False
    if fields[0] == "time":
        table.columns[0].label = True
        back = np.flatnonzero(np.diff(table.numbers(table.columns[0])[0]) <= 0)
        if len(back):
            table.notes.append(
                f"Time repeats or runs back at line {table.rows[back[0] + 1]}, as after a "
                "restart; all rows were kept."
            )
    return table


def _rows(text: str, fields: list[str]) -> Iterator[Row]:
    current: list[str] = []
    previous: list[str] = []
    last = 0 if text.endswith("\n") else text.count("\n") + 1
    for number, line in numbered_lines(text):
        if "#!" in line and (header := _ANY_FIELDS.search(line)):
            current = header[1].split()
            if line.partition("#")[0].strip():
                yield number, []
        elif cells := line.partition("#")[0].split():
            cut = number == last and _ends_short(cells, previous)
            previous = [cells[-1], *previous[:2]]
            if cut or len(cells) != len(current):
                cells = []  # Counted as a row of the wrong length.
            elif current != fields:
                by_name = dict(zip(current, cells, strict=True))
                cells = [by_name.get(name, "") for name in fields]
            yield number, cells


def _ends_short(cells: list[str], previous: list[str]) -> bool:
    """Whether the last number has fewer decimals than those above it, which all agree."""
    decimals = {len(cell.partition(".")[2]) for cell in previous}
    return (
        len(previous) > 1
        and len(decimals) == 1
        and len(cells[-1].partition(".")[2]) < min(decimals)
    )


def _bound(text: str) -> float:
    """A bound such as ``-pi``, ``2*pi`` or ``3.14159``."""
    factor, pi, rest = text.lower().partition("pi")
    factor = factor.rstrip("*")
    try:
        value = float(factor + "1" if pi and factor in ("", "+", "-") else factor)
    except ValueError:
        return math.nan
    return math.nan if rest else value * (math.pi if pi else 1.0)
