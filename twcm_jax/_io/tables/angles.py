"""Which columns are angles, and in what units. Whatever is inferred goes into the notes."""

import math
from collections.abc import Mapping

import numpy as np

from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column, names_of
from twcm_jax._io.tables.units import TURN, Unit, names_a_unit, stated_unit, unknown_unit

# Room for rounding: π is often written 3.142, and 2π 6.3.
_SLACK = 1.003
Values = Mapping[Column, np.ndarray]
"""Each column's finite values."""


class UnstatedUnits(ValueError):
    """The file is silent on its units, and the values could be degrees or radians."""


def stated_units(column: Column) -> str | None:
    """Whether the format or the header gives the angle in "degrees" or "radians", or a multiple."""
    return unit.name if (unit := stated_unit(column)) else None


def stated_circular(column: Column) -> bool | None:
    """Whether the format or the name says that the column is an angle."""
    if column.circular is not None:
        return column.circular
    if column.units or names_a_unit(column.description):
        return True
    return names.is_angle(column.description)


def is_bearing(column: Column) -> bool:
    return column.compass or names.is_bearing(column.description)


def find_circular(values: Values, units: str | None, notes: list[str]) -> list[Column]:
    """The columns that are angles, from the format, their names, their ranges or ``units``."""
    # A column with no value is refused later, with the reasons.
    verdict = {
        c: stated_circular(c) if len(x) else bool(stated_circular(c)) for c, x in values.items()
    }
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
        # If one column fills -180 to 180 (or ±π), another in that range with clearly negative
        # values is taken for an angle too.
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
    """The unit of a full turn that the values just fill, if any, and whether it is signed."""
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


def find_units(values: Values, units: str | None, notes: list[str]) -> dict[Column, Unit]:
    """The unit of each of these angles: from the file, else ``units``, else their range."""
    found = {column: stated for column in values if (stated := stated_unit(column))}
    for column, stated in found.items():
        if units not in (None, stated.name):
            raise ValueError(
                f"gives {column.name} in {stated}, but the units option says {units}; leave it out"
            )
        x = values[column]
        if stated.scale > 1 and len(x) and np.quantile(np.abs(x), 0.75) > 2 * stated.turn:
            raise ValueError(
                f"gives {column.name} in {stated}, but it runs from {_span(x)}; correct the header"
            )
    for stated in dict.fromkeys(found.values()):
        same = [column for column in found if found[column] == stated]
        notes.append(f"In {stated}, as the file's format or header states: {names_of(same)}.")
    values, empty = (
        {c: x for c, x in values.items() if len(x)},
        dict.fromkeys(values, Unit("radians")),
    )
    rest = {column: x for column, x in values.items() if column not in found}
    if units is None:
        for column, x in rest.items():
            _refuse_doubtful_unit(column, x)
    if rest:
        found |= dict.fromkeys(rest, Unit(units or _units_from_range(rest, notes)))
    for column, x in values.items():
        if found[column] == Unit("radians") and _largest(x) > 4 * math.tau:
            notes.append(f"{column.name} runs from {_span(x)}, which is unusual for radians.")
        elif is_bearing(column) and _largest(x) > found[column].turn * _SLACK:
            notes.append(f"{column.name} runs from {_span(x)}, and was taken as unwrapped.")
    small = max(map(_largest, values.values()), default=math.inf) <= math.tau
    if small and set(found.values()) == {Unit("degrees")}:
        notes.append("No angle exceeds 2π in size, which is unusual for degrees.")
    return empty | found


def _refuse_doubtful_unit(column: Column, x: np.ndarray) -> None:
    if unit := unknown_unit(column):
        raise ValueError(
            f"the unit {unit!r} of {column.name} is not understood; convert the column, or set the "
            "units option if it is in degrees or radians"
        )
    # Weather services also count in tens of degrees, and in 16 or 32 points.
    if is_bearing(column) and len(x) >= 20 and x.min() >= 0 and not (x % 1).any():
        rest = x[x != 99]  # In those scales, 99 is a variable wind.
        if len(np.unique(rest)) >= 8 and rest.max() <= 36:
            raise ValueError(
                f"{column.name} has only whole numbers from {_span(rest)}, which may be tens of "
                "degrees; add (10s deg) to its name, or set the units option to degrees"
            )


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
    if whole and largest <= TURN["degrees"] and all(column.compass for column in values):
        notes.append(f"Taken as degrees, as is usual for these bearings: {names_of(values)}.")
        return "degrees"
    ranges = ", ".join(f"{column.name} ({_span(x)})" for column, x in list(values.items())[:4])
    raise UnstatedUnits(
        f"cannot tell the units of {ranges}; set the units option to degrees or radians"
        + (", or add (deg) or (rad) to each name" if 0 < len(small) < len(values) else "")
    )


def _largest(x: np.ndarray) -> float:
    return float(np.abs(x).max())


def _span(x: np.ndarray) -> str:
    return f"{x.min():.4g} to {x.max():.4g}"
