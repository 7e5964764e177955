"""Splitting text into rows of cells, at whichever separator it uses."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables.cells import is_number
from twcm_jax._io.tables.compass import is_point
from twcm_jax._io.tables.layout import COMMENT, SAMPLE_ROWS, SEARCH_ROWS, Comment, tabulate
from twcm_jax._io.tables.table import Row, Table

_MAX_CELL_LINES = 50
_RULE = re.compile(r"[-=+|: \t]+")
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,; ]*\n', re.IGNORECASE)


class _Fit(NamedTuple):
    """How well a separator splits the first lines."""

    numbers: int
    """The count of numbers in rows of the usual width."""
    regular: float
    """The share of all numbers that lie in such rows."""
    width: int
    glued: bool
    """Whether a cell is several numbers with spaces between."""


def read_delimited(text: str, header: int | bool | None, decimal: str | None) -> Table:
    if declared := _DECLARED_SEPARATOR.match(text):
        separator, width, text = declared[1], 0, text[declared.end() - 1 :]
    else:
        separator, width = _find_separator(text, decimal)
    notes: list[str] = []
    table = tabulate(_rows(text, separator, width, notes), header, spaced=separator == " ")
    table.notes += notes
    return table


def _find_separator(text: str, decimal: str | None) -> tuple[str, int]:
    content = (line for _, line in numbered_lines(text) if line.strip() and not COMMENT.match(line))
    for _ in range(SEARCH_ROWS // SAMPLE_ROWS):
        lines = [line[:3000] for line in islice(content, SAMPLE_ROWS)]
        # On a tie the earlier wins, because a comma may be a decimal mark.
        fits = {separator: _fit(lines, separator) for separator in "\t;|, "}
        if any(fit.numbers for fit in fits.values()):
            break
    else:
        # A table of compass points may have no number at all.
        lines = [line[:3000] for _, line in islice(numbered_lines(text), SAMPLE_ROWS)]
        fits = {separator: _fit(lines, separator, is_point) for separator in fits}
    spaced = fits.pop(" ")
    if decimal == "," and fits[","].width == 2 and not any('"' in line for line in lines):
        del fits[","]
    best = max(fits, key=lambda separator: fits[separator].numbers)
    fit = fits[best]
    # Spaces also occur inside labels, so they are chosen only if the best separator does badly.
    if (
        spaced.numbers >= fit.numbers
        and spaced.width > 1
        and (fit.width == 1 or fit.glued or (best == "\t" and spaced.regular > fit.regular))
    ):
        return " ", spaced.width
    return best, fit.width


def _fit(lines: list[str], separator: str, is_value: Callable[[str], bool] = is_number) -> _Fit:
    numbers: Counter[int] = Counter()
    glued = 0
    for line in lines:
        cells = next(_reader(iter([line]), separator))
        # Between commas, "5 120" is more likely the middle of "1,5 120,5" than one number.
        others = [c for c in cells if not is_value(c) or (separator == "," and " " in c.strip())]
        numbers[len(cells)] += len(cells) - len(others)
        glued += any(len(run) > 1 and all(map(is_number, run)) for run in map(str.split, others))
    width, count = max(numbers.items(), key=lambda item: item[::-1], default=(1, 0))
    return _Fit(
        count, count / max(numbers.total(), 1), width if count else 1, 2 * glued > len(lines)
    )


def _reader(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(text: str, separator: str, width: int, notes: list[str]) -> Iterator[Row]:
    lines = numbered_lines(text)
    split_at = None if separator == " " else separator
    seen = 0
    for number, line in lines:
        if "---" in line and _RULE.fullmatch(line):
            continue
        if marker := COMMENT.match(line):
            line = line[marker.end() :].replace('"', "")
            found = line.split(split_at) if split_at and split_at in line else _names(line, width)
            yield number, Comment(found)
            continue
        if '"' in line:
            cells, extra = _quoted(number, line, lines, separator)
            if extra and not notes:
                notes.append(f"A quoted cell runs over lines {number} to {number + extra}.")
        else:
            cells = line.split(split_at)
            if seen < SAMPLE_ROWS and split_at is None and not any(map(is_number, cells)):
                cells = _names(line, width)
        if any(map(str.strip, cells)):
            seen += 1
            yield number, cells


def _quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], separator: str
) -> tuple[list[str], int]:
    """The cells of a record with quotes, and how many more lines it took."""
    extra = 0

    def record() -> Iterator[str]:
        nonlocal extra
        yield line + "\n"
        for _, more in islice(rest, _MAX_CELL_LINES):
            extra += 1
            yield more + "\n"
        raise ValueError(f"the quotation mark opened on line {number} is not closed")

    try:
        return next(_reader(record(), separator)), extra
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be split into cells: {error}") from None


def _names(line: str, width: int) -> list[str]:
    """Split at spaces, keeping a name such as ``wind dir`` or ``phi (deg)`` whole if that fits."""
    for gap in (r"\s+", r"(?<!\s)\s+(?![\s(\[])", r"\s{2,}|\t"):
        if len(cells := re.split(gap, line.strip())) == width:
            return cells
    return line.split()
