"""Which columns to read when the user names none."""

from collections.abc import Sequence

import numpy as np

from twcm_jax._io.tables import names
from twcm_jax._io.tables.angles import may_all_be_angles, stated_circular
from twcm_jax._io.tables.table import Column, Table, names_of

_MOST_ANGLES = 12
_USUAL = {
    "the backbone angles": ("phi", "psi", "omega"),
    "wind direction, wave direction and wave height": (
        "wind direction",
        "wave direction",
        "wave height",
    ),
}


def candidates(table: Table) -> list[Column]:
    """The columns that hold measurements: numbers, but not times, counters or identifiers."""
    return [c for c in table.columns if c.is_numeric() and not _is_label(table, c)]


def _is_label(table: Table, column: Column) -> bool:
    if column.label or stated_circular(column) is not None:
        return column.label
    if names.is_label(column.name):
        return True
    if column is not table.columns[0] or len(table.rows) < 3:
        return False
    # A first column that counts from 0 or 1 is an index. A grid of angles may also rise evenly.
    values = table.numbers(column)[0]
    return bool(values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values))))


def default_columns(
    table: Table, by: Sequence[Column], notes: list[str], count: int = 0
) -> list[Column]:
    """The columns that the file is evidently about. ``count`` is how many the user expects."""
    offered = [column for column in candidates(table) if column not in by]
    angles = [column for column in offered if stated_circular(column)]
    # The usual columns are found by name alone, so that one with no numbers is reported as such.
    named = [column for column in table.columns if column not in by]
    roles = [names.role(column.name) for column in named]
    if count not in (0, 3) and count in (len(offered), len(angles)):
        chosen = offered if count == len(offered) else angles
        notes.append(f"The columns {names_of(chosen)} were chosen, as {count} were expected.")
        return chosen
    for description, wanted in _USUAL.items():
        if all(roles.count(role) == 1 for role in wanted):
            chosen, why = [named[roles.index(role)] for role in wanted], description
            break
    else:
        if usual := [column for name in table.usual for column in named if column.name == name]:
            notes.append(f"The columns {names_of(usual)} were chosen, as usual for such a file.")
            return usual
        spoilt = [c for c in named if stated_circular(c) and not (c.label or c.is_numeric())]
        if len(offered) == 2:
            # A third variable that is spoilt or empty must not leave a model of the other two.
            lost = (c for c in named if not (c.label or c.is_numeric()))
            spoilt = [column for column in lost if stated_circular(column) is not None]
        if spoilt:
            raise ValueError(
                f"has too few numbers in {names_of(spoilt)}; correct the file, "
                f"or set the columns option, from {names_of(offered) or 'none'}"
            )
        if len(offered) == 3:
            chosen, why = offered, "the only three columns of measurements"
        elif len(angles) == 3:
            chosen, why = angles, "the only three angles"
        elif len(offered) == 2:
            chosen, why = offered, "the only two columns of measurements"
        elif 3 < len(offered) <= _MOST_ANGLES and _only_angles(table, offered):
            chosen, why = offered, "the only columns of measurements"
        else:
            raise ValueError(_no_default(table, offered, angles))
    if chosen != table.columns:
        notes.append(f"The columns {names_of(chosen)} were chosen, as {why}.")
    return chosen


def _only_angles(table: Table, columns: list[Column]) -> bool:
    numbers = {column: table.numbers(column)[0] for column in columns}
    return may_all_be_angles({column: x[np.isfinite(x)] for column, x in numbers.items()})


def _no_default(table: Table, offered: list[Column], angles: list[Column]) -> str:
    if len(offered) > 3:
        among = f" (angles: {names_of(angles)})" if angles else ""
        return (
            f"has {len(offered)} columns of numbers; choose with the columns option, "
            f"from {names_of(offered)}{among}"
        )
    kind = "angle" if angles == offered else "numeric column"
    found = ("no column of measurements", f"only one {kind}")[len(offered)]
    others = [c for c in table.columns if c.is_numeric() and not (c in offered or c.label)]
    return (
        f"has {found}{f' ({names_of(offered)})' if offered else ''}, and a model needs two "
        "variables or more"
        + (f"; to use another ({names_of(others)}), set the columns option" if others else "")
    )
