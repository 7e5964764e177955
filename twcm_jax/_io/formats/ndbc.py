"""Standard meteorological files of the National Data Buoy Center, in old and current styles."""

import re

from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Table, collect

HEADER = re.compile(r"^ *(?:# *)?(YY(?:YY)? +MM +DD +hh\b.*)", re.IGNORECASE | re.MULTILINE)
_TIME = {"YY", "YYYY", "MM", "DD", "HH"}
_DIRECTIONS = {"WD", "WDIR", "MWD", "GDR"}
# The directions of swell and of wind waves, in a spectral summary.
_COMPASS_POINTS = ("SwD", "WWD")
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
    table = collect(rows, fields, len(fields) - (fields[-1].upper() == "TIDE"))
    above = (line for _, line in numbered_lines(text[: header.start()]))
    if count := sum(line.lstrip()[:1].isdecimal() for line in above):
        table.dropped["above the header"] = count
    mark_ndbc(table, original=True)
    return table


def mark_ndbc(table: Table, *, original: bool = False) -> None:
    """Say what NDBC's field names mean, in its own file or in any table that has several of them.

    Only its own files are sure to be in its units. A table that has its columns of time too is
    taken to have kept its codes.
    """
    fields = [names.key(column.name).upper() for column in table.columns]
    if not original and (_DIRECTIONS.isdisjoint(fields) or len(_MISSING.keys() & fields) < 3):
        return
    coded = original or {"MM", "DD", "HH"} <= set(fields)
    for column, field in zip(table.columns, fields, strict=True):
        column.label |= field in _TIME
        if field in _MISSING:
            column.circular = column.compass = field in _DIRECTIONS
            column.missing = (_MISSING[field],) if coded else ()
            if original and column.circular:
                column.units = "degrees"
        elif original and column.name in _COMPASS_POINTS:
            column.points = column.compass = column.label = True
            column.units = "degrees"
    if coded:
        table.notes.append(
            "The columns are NDBC's: directions are bearings clockwise from true north, and MM or "
            "a field of nines (a direction of 999, a height of 99.00) is missing."
        )
