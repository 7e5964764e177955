"""Standard meteorological files of the National Data Buoy Center, in old and current styles."""

import re

from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Table, collect

HEADER = re.compile(r"^ *(?:# *)?(YY(?:YY)? +MM +DD +hh\b.*)", re.IGNORECASE | re.MULTILINE)
_TIME = {"YY", "YYYY", "MM", "DD", "HH"}
_DIRECTIONS = {"WD", "WDIR", "MWD", "GDR"}
# Each field fills its own width with nines: 99 is a real direction, and 999 a real pressure.
_MISSING = {
    **dict.fromkeys([*_DIRECTIONS, "ATMP", "WTMP", "DEWP"], 999.0),
    **dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"], 99.0),
    **dict.fromkeys(["BAR", "PRES", "GTIME"], 9999.0),
}


def read_ndbc(text: str, header: re.Match[str]) -> Table:
    fields = header[1].split()
    start = text.count("\n", 0, header.start()) + 1

    def is_data(number: int, line: str) -> bool:
        if (again := HEADER.match(line)) and again[1].upper().split() != header[1].upper().split():
            raise ValueError(f"the columns change at line {number}; read each part on its own")
        return number > start and not again and line.lstrip()[:1] not in ("", "#")

    rows = ((n, line.split()) for n, line in numbered_lines(text) if is_data(n, line))
    # Some files name TIDE in the header but have it in only part of their rows.
    return collect(rows, fields, len(fields) - (fields[-1].upper() == "TIDE"))


def mark_ndbc(table: Table) -> None:
    """Apply NDBC's conventions to a table with its field names, even one saved again as CSV."""
    fields = [names.key(column.name).upper() for column in table.columns]
    if _DIRECTIONS.isdisjoint(fields) or len(_MISSING.keys() & fields) < 3:
        return
    for column, field in zip(table.columns, fields, strict=True):
        column.label = field in _TIME
        if field in _MISSING:
            column.missing = (_MISSING[field],)
            column.circular = column.compass = field in _DIRECTIONS
            if column.circular:
                column.units = column.units or names.angle_units(column.name) or "degrees"
    table.notes.append(
        "The columns are NDBC's: directions are bearings clockwise from true north, and MM or a "
        "field of nines (a direction of 999, a height of 99.00) is missing."
    )
