"""Which columns are angles, and in what units. Whatever is inferred goes into the notes."""

import math
from collections.abc import Mapping

import numpy as np

from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column, names_of

TURN = {"degrees": 360.0, "radians": math.tau}
# Room for rounding: π is often written 3.142, and 2π 6.3.
_SLACK = 1.003
_NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0)
Values = Mapping[Column, np.ndarray]
"""Each column's finite values."""


def stated_units(column: Column) -> str | None:
    return column.units or names.angle_units(column.name)


def stated_circular(column: Column) -> bool | None:
    """Whether the format or the name says that the column is an angle."""
    if column.circular is not None:
        return column.circular
    return True if column.units else names.is_angle(column.name)


def missing_codes(column: Column, values: np.ndarray) -> np.ndarray:
    """A mask of codes such as -999 that lie far outside the rest of the column."""
    codes = [*_NINES, *(-code for code in _NINES)]
    if names.role(column.name) in ("wave height", "wind speed"):
        codes += [99.0, -99.0]
    suspect = np.isin(values, codes)
    rest = np.abs(values[~suspect & np.isfinite(values)])
    if column.missing or column.exact or not len(rest):
        return np.zeros(len(values), bool)
    return suspect & (np.abs(values) > 2.5 * rest.max())


def find_circular(values: Values, units: str | None, notes: list[str]) -> list[Column]:
    """The columns that are angles, from the format, their names, their ranges or ``units``."""
    verdict = {column: stated_circular(column) for column in values}
    some_stated = any(verdict.values())

    def settle(columns: list[Column], circular: bool, why: str) -> None:
        if columns:
            verdict.update(dict.fromkeys(columns, circular))
            kind = "angular" if circular else "linear"
            notes.append(f"Taken as {kind}, {why}: {names_of(columns)}.")

    def undecided() -> list[Column]:
        return [column for column in values if verdict[column] is None]

    for circular in (True, False):
        named = [c for c in values if verdict[c] is circular and c.circular is None and not c.units]
        settle(named, circular, "from the name")
    circles = {column: _full_circle(values[column]) for column in undecided()}
    circles = {c: found for c, found in circles.items() if found and units in (None, found[0])}
    settle(list(circles), True, "because the values reach both ends of one full turn")
    if not some_stated:
        # Beside a full signed circle, a column within it that goes well below zero is its like.
        for half in {TURN[found[0]] / 2 for found in circles.values() if found and found[1]}:
            alike = [
                c
                for c in undecided()
                if _largest(values[c]) <= half * _SLACK and values[c].min() < -half / 3
            ]
            settle(alike, True, "because the values are signed and lie within the same turn")
        if units:
            fitting = [c for c in undecided() if _could_be(values[c], units)]
            settle(fitting, True, f"because the units were given as {units}")
    if any(verdict.values()):
        far = [c for c in undecided() if _largest(values[c]) > 2 * TURN["degrees"]]
        settle(far, False, "because the values go far beyond one turn")
    if unknown := undecided():
        ranges = ", ".join(f"{c.name} ({_span(values[c])})" for c in unknown[:4])
        hint = "" if units or some_stated else ", or set the units option if all are angles"
        raise ValueError(
            f"cannot tell whether {ranges} {'is an angle' if len(unknown) == 1 else 'are angles'}; "
            f"list the columns that are in the angles option{hint}"
        )
    return [column for column in values if verdict[column]]


def may_all_be_angles(values: Values) -> bool:
    """Whether each column is evidently an angle, or else no column's name says anything."""
    unstated = [column for column in values if not stated_circular(column)]
    if any(stated_circular(column) is False or not len(values[column]) for column in unstated):
        return False
    if len(unstated) == len(values):
        return all(np.median(np.abs(x)) <= TURN["degrees"] for x in values.values())
    return all(_full_circle(values[column]) for column in unstated)


def _full_circle(x: np.ndarray) -> tuple[str, bool] | None:
    """The units of a turn whose ends the values crowd but never pass, and whether it is signed."""
    enough = max(2, len(x) // 500)
    for units, turn in TURN.items():
        for start in (0.0, -0.5):
            share = x / turn - start
            inside = share.min() >= 1 - _SLACK and share.max() <= _SLACK
            if inside and min(np.sum(share < 0.05), np.sum(share > 0.95)) >= enough:
                return units, start < 0
    return None


def _could_be(x: np.ndarray, units: str) -> bool:
    # Small positive numbers beside angles in degrees are as likely to be heights or speeds.
    small = units == "degrees" and x.min() >= 0 and x.max() < 45
    return _largest(x) <= TURN[units] * _SLACK and not small


def find_units(values: Values, units: str | None, notes: list[str]) -> dict[Column, str]:
    """The units of each of these angles: from the file, else ``units``, else their range."""
    found = {column: stated for column in values if (stated := stated_units(column))}
    for column, stated in found.items():
        if units not in (None, stated):
            raise ValueError(
                f"gives {column.name} in {stated}, but the units option says {units}; leave it out"
            )
    for stated in dict.fromkeys(found.values()):
        same = [column for column in found if found[column] == stated]
        notes.append(f"In {stated}, as the file's format or header states: {names_of(same)}.")
    rest = {column: x for column, x in values.items() if column not in found}
    if rest:
        found |= dict.fromkeys(rest, units or _units_from_range(rest, notes))
    for column, x in values.items():
        if found[column] == "radians" and _largest(x) > 4 * math.tau:
            notes.append(f"{column.name} runs from {_span(x)}, which is unusual for radians.")
    if set(found.values()) == {"degrees"} and max(map(_largest, values.values())) <= math.tau:
        notes.append("No angle exceeds 2π in size, which is unusual for degrees.")
    return {column: found[column] for column in values}


def _units_from_range(values: Values, notes: list[str]) -> str:
    largest = max(map(_largest, values.values()))
    small = [column for column, x in values.items() if _largest(x) <= math.tau * _SLACK]
    rows = min(map(len, values.values()))
    whole = all(np.array_equal(x, np.round(x)) for x in values.values())
    if len(small) == len(values) and largest > 1 and not whole and rows * len(values) >= 3:
        notes.append(f"Taken as radians, because no value exceeds 2π in size: {names_of(values)}.")
        return "radians"
    # Radians may run a few turns past 2π, and one column may differ from the others.
    if 4 * math.tau < largest <= 2 * TURN["degrees"] and not (small and rows >= 5):
        notes.append(f"Taken as degrees, because values reach {largest:g}: {names_of(values)}.")
        return "degrees"
    ranges = ", ".join(f"{column.name} ({_span(x)})" for column, x in list(values.items())[:4])
    raise ValueError(
        f"cannot tell the units of {ranges}; set the units option to degrees or radians"
        + (", or add (deg) or (rad) to each name" if 0 < len(small) < len(values) else "")
    )


def _largest(x: np.ndarray) -> float:
    return float(np.abs(x).max())


def _span(x: np.ndarray) -> str:
    return f"{x.min():.4g} to {x.max():.4g}"
