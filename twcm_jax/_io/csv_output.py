"""CSV output in which text stays text when a spreadsheet opens it."""

import csv
import os
import re
from collections.abc import Iterable
from typing import TextIO

from twcm_jax._io.atomic import atomic_write

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[ "]*[=+\-@＝＋－＠])')


def write_csv(
    target: str | os.PathLike[str] | TextIO,
    header: Iterable[str],
    rows: Iterable[Iterable[object]],
) -> None:
    """Write a table to a path, atomically, or to an open text stream.

    Floats keep every digit. Text that a spreadsheet would run as a formula gets an apostrophe.
    """
    if isinstance(target, str | os.PathLike):
        with atomic_write(target) as stream:
            write_csv(stream, header, rows)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or _PLAIN_NUMBER.fullmatch(cell):
        return cell
    # Before Python 3.13 the writer does not quote a lone carriage return.
    return _FORMULA_START.sub(r"\1'", re.sub(r"\r\n?", "\n", cell))
