"""A file's contents as named columns, before any are chosen or converted."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from twcm_jax._io.source import check_cells, check_columns
from twcm_jax._io.tables import compass, names
from twcm_jax._io.tables.cells import decimal_marks, is_missing, is_number, readings

TEXT = np.dtypes.StringDType()
Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(eq=False)
class Column:
    """One column, with whatever the format states about it."""

    name: str
    cells: np.ndarray
    """Text or numbers. With ``codes``, row i holds ``cells[codes[i]]``."""
    codes: np.ndarray | None = None
    named: bool = True
    circular: bool | None = None
    units: str | None = None
    compass: bool = False
    label: bool = False
    """A time or an identifier, which is never chosen by default."""
    meaning: str = ""
    """A fuller name, with its unit, where the file describes the column outside its header."""
    points: bool = False
    """Whether the cells may be points of the compass, such as NNE."""
    exact: bool = False
    """Whether the values were computed here, so that none can be a code."""
    missing: tuple[float, ...] = ()
    """The numbers that stand for a missing value, where the format defines them."""
    gaps: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each reason, the rows that have no value because of it."""
    doubts: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each reason, the rows whose value the file itself marks as suspect."""
    scope: np.ndarray | None = None
    """The rows that the column is about, as phi is about amino acids and not nucleotides."""

    @property
    def description(self) -> str:
        return self.meaning or self.name

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind in "TU"

    def sample(self) -> list:
        """A few hundred cells from along the whole column."""
        # An odd stride does not keep step with a sensor that reports on every other row.
        return self.cells[:: len(self.cells) // 300 | 1].tolist()

    def is_numeric(self) -> bool:
        """Whether the column holds mostly numbers, leaving aside its missing values."""
        if not self.is_text or self.points:
            return True
        present = [cell for cell in self.sample() if not is_missing(cell)]
        if not present:
            present = [cell for cell in set(self.cells.tolist()) if not is_missing(cell)]
        return 2 * sum(map(is_number, present)) >= len(present) > 0

    def every_cell(self) -> np.ndarray:
        return self.cells if self.codes is None else self.cells[self.codes]

    def labels(self) -> np.ndarray:
        """Every row's cell as trimmed text."""
        text = np.strings.strip(self.cells.astype(TEXT))
        if self.cells.dtype.kind == "f":
            whole = (np.abs(self.cells) < 2.0**53) & (self.cells == np.trunc(self.cells))
            text[whole] = self.cells[whole].astype(np.int64).astype(TEXT)
            text[np.isnan(self.cells)] = ""
        return text if self.codes is None else text[self.codes]


@dataclass(eq=False)
class Table:
    """Columns of equal length, and what was assumed or left out to get them."""

    columns: list[Column]
    rows: np.ndarray
    """Each row's line in the file, from 1."""
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    """The decimal mark, if the user or the format states it."""
    usual: tuple[str, ...] = ()
    """The columns to read by default, where the format settles them."""
    by: tuple[str, ...] = ()
    """The columns to group by default, where the file holds a batch."""
    missing_values: Mapping[Column, Sequence[str]] = field(default_factory=dict)
    """The user's own codes for a missing value."""
    keep_suspect: bool = False

    def parts(self, column: Column) -> Iterator[tuple[str, Column, slice]]:
        """The name, the own column and the rows of each file, if several were joined."""
        return iter(())

    def find(self, name: str) -> Column:
        """The column of that name, in any letter case, or at that position, counted from 1."""
        for simplify in (str, str.casefold, names.key):
            wanted = simplify(" ".join(name.split()))
            found = [i for i, c in enumerate(self.columns) if wanted and simplify(c.name) == wanted]
            if len(found) == 1:
                return self.columns[found[0]]
            if found:
                raise ValueError(
                    f"{name!r} fits columns {listing([str(i + 1) for i in found])}; "
                    "give the position of the one you mean"
                )
        if name.strip().isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise ValueError(f"has no column {name!r}; its columns are {names_of(self.columns)}")

    def numbers(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The column as floats, NaN where there is no number, and a mask of its cells of text."""
        if column.is_text:
            values, text = self._parse(column)
        else:
            values, text = column.cells.astype(np.float64), np.zeros(len(column.cells), bool)
        if column.missing:
            values[np.isin(values, column.missing)] = np.nan
        return (
            (values, text) if column.codes is None else (values[column.codes], text[column.codes])
        )

    def _parse(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        cells = column.cells
        has_comma, has_point, has_underscore = (np.strings.find(cells, c) >= 0 for c in ",._")
        mark = self.decimal or self._decimal_mark(column, cells[has_comma | has_point])
        # float() is many times faster than the full grammar, and agrees with it on these cells.
        plain = ~(
            has_underscore | {".": has_comma, ",": has_point}.get(mark, has_comma | has_point)
        )
        values = _floats(np.strings.replace(cells, ",", ".") if mark == "," else cells)
        values[~plain] = np.nan
        text = np.zeros(len(cells), bool)
        speed = bool(names.SPEED & set(names.words(column.description)))
        for i in np.flatnonzero(np.isnan(values)).tolist():
            if is_missing(cell := cells[i]):
                if speed and cell.strip().lower() == "calm":
                    values[i] = 0
                continue
            if column.points and (bearing := compass.point(cell)) is not None:
                values[i] = bearing
                continue
            found = readings(cell)
            if not found:
                text[i] = True
            elif mark in found:
                values[i] = found[mark]
            elif len(set(found.values())) == 1 and not self.decimal:
                values[i] = found.popitem()[1]
            else:
                problem = (
                    f"does not have the decimal mark {mark!r}"
                    if self.decimal
                    else f"may mean {found['.']:g} or {found[',']:g}"
                )
                raise ValueError(
                    f"{cell.strip()!r} in {column.name}, line {self.rows[i]}, {problem}; "
                    "set the decimal option to the file's mark, '.' or ','"
                )
        return values, text

    def _decimal_mark(self, column: Column, marked: np.ndarray) -> str:
        """The decimal mark, from this column or else the others; empty if neither shows it."""
        if not len(marked):
            return "."
        marks = decimal_marks(marked[:: len(marked) // 300 | 1].tolist())
        commas = bool((np.strings.find(marked, ",") >= 0).any())
        if not marks:
            others = (c for c in self.columns[:50] if c.is_text and c.is_numeric())
            marks = decimal_marks(cell for c in others for cell in c.sample())
            if not commas:
                # 1.234 is what it seems, unless the file shows that it writes decimal commas.
                return "" if "," in marks else "."
        mark = marks.pop() if len(marks) == 1 else ""
        note = "Commas in numbers were read as " + (
            "thousands separators." if mark == "." else "decimal marks."
        )
        if commas and note not in self.notes:
            self.notes.append(note)
        return mark


def _floats(cells: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            return cells.astype(np.float64)
    except ValueError:
        return np.fromiter(map(_float_or_nan, cells), np.float64, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def collect(rows: Iterable[Row], header: Sequence[str], least: int | None = None) -> Table:
    """Gather rows into text columns. A row of fewer than ``least`` cells, or too many, is dropped.

    An empty name in the header becomes x1, x2, ... by its position.
    """
    width = len(header)
    check_columns(width)
    least = width if least is None else least
    blocks: list[np.ndarray] = [np.empty((0, width), TEXT)]
    lines, ragged = [np.empty(0, np.int64)], []
    rows, total = iter(rows), 0
    # Blocks become arrays as they are read: Python strings would take four times the memory.
    while block := list(islice(rows, 2000 // width + 1)):
        kept = []
        for number, cells in block:
            if len(cells) != width:
                extra = "".join(cells[width:]).strip()
                if len(cells) < least or (extra and not extra.startswith("#")):
                    ragged.append(number)
                    continue
                cells = cells[:width] + [""] * (width - len(cells))
            kept.append((number, cells))
        total += len(kept) * width
        check_cells(total)
        blocks.append(np.array([cells for _, cells in kept], TEXT).reshape(-1, width))
        lines.append(np.array([number for number, _ in kept], np.int64))
    grid = np.concatenate(blocks)
    columns = [
        Column(tidy(name) or f"x{j + 1}", grid[:, j], named=bool(tidy(name)))
        for j, name in enumerate(header)
    ]
    table = Table(columns, np.concatenate(lines))
    if ragged:
        table.dropped["wrong number of cells"] = len(ragged)
        table.notes.append(f"Line {ragged[0]} is the first that does not have {width} cells.")
    return table


def tidy(name: str) -> str:
    """A name on one line, without control characters, and short enough to print."""
    return "".join(filter(str.isprintable, " ".join(name.split())[:500]))


def listing(items: Sequence[str]) -> str:
    """Items for a one-line message, cut short if there are many."""
    shown = ", ".join(item if len(item) <= 40 else item[:37] + "..." for item in items[:12])
    return shown + (f" and {len(items) - 12} more" if len(items) > 12 else "")


def names_of(columns: Iterable[Column]) -> str:
    return listing([column.name for column in columns])
