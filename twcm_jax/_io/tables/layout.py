"""Finding the header and the data among a sheet's titles, comments and totals."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np

from twcm_jax._io.source import check_columns
from twcm_jax._io.tables import names
from twcm_jax._io.tables.cells import is_missing, is_number, is_text
from twcm_jax._io.tables.compass import is_point, no_direction
from twcm_jax._io.tables.table import Row, Table, collect, tidy

# The layout is judged from the first rows with numbers, which must start within the search.
SAMPLE_ROWS = 300
SEARCH_ROWS = 30_000
# A spreadsheet's error values start with # too, but they are cells of data.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|NAME\?|[A-Z/0]+!|#{3,}[,;\t])#*|//|%+)")
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|stdev|sd|count",
    re.IGNORECASE,
)


class Comment(list[str]):
    """The cells of a comment line, without its marker. It may be the header."""


class _Shape:
    """The usual row of data: its width, and which of its cells are numbers."""

    def __init__(self, rows: list[Row], is_value: Callable[[str], bool]) -> None:
        self.is_value = is_value
        check_columns(max((len(cells) for _, cells in rows), default=0))
        found = [(cells, sum(map(is_value, cells))) for _, cells in rows]
        widths: Counter[int] = Counter()
        for cells, count in found:
            widths[len(cells)] += count
        if not widths.total():
            raise ValueError("has no rows of numbers" if rows else "has no data")
        self.width = max(widths, key=lambda width: (widths[width], width))
        usual = [cells for cells, count in found if count and len(cells) == self.width]
        counts = [self._count(column) for column in zip(*usual, strict=True)]
        self.numeric = [j for j, (numbers, texts) in enumerate(counts) if numbers >= max(texts, 1)]
        self.numeric = self.numeric or [j for j, (numbers, _) in enumerate(counts) if numbers]
        self.filled = [j for j in self.numeric if 2 * counts[j][0] >= len(usual)] or self.numeric

    def is_text(self, cell: str) -> bool:
        return not is_missing(cell) and not self.is_value(cell)

    def _count(self, cells: Iterable[str]) -> tuple[int, int]:
        cells = list(cells)
        return sum(map(self.is_value, cells)), sum(map(self.is_text, cells))

    def measured(self, cells: list[str]) -> list[str]:
        return [cells[j].strip() for j in self.numeric if j < len(cells)]

    def is_data(self, cells: list[str]) -> bool:
        numbers, texts = self._count(self.measured(cells))
        return len(cells) > self.filled[-1] and 2 * numbers > len(self.filled) and numbers > texts

    def is_names(self, cells: list[str]) -> bool:
        numbers, texts = self._count(self.measured(cells))
        enough = 2 * texts >= len(self.numeric) or len(cells) == self.width - 1
        return texts > numbers and enough and len(cells) >= min(2, self.width)

    def is_units(self, cells: list[str]) -> bool:
        present = [cell for cell in self.measured(cells) if not is_missing(cell)]
        return 2 * sum(map(names.is_unit, present)) > len(present)

    def gives_units(self, cells: list[str], header: list[str]) -> bool:
        """Whether the row holds that header's units. Under an angle, they may be unknown ones."""
        if self.is_units(cells):
            return True
        own, titles = self.measured(cells), self.measured(header)
        present = [cell for cell in own if not is_missing(cell)]
        unknown = [cell for cell in present if not names.is_unit(cell)]
        return (
            len(unknown) < len(present)
            and len(set(titles)) == len(own)
            and any(map(names.is_angle, titles))
            and all(self.is_text(cell) and names.is_angle(cell) is None for cell in unknown)
            and not any(map(is_point, unknown))
        )


def tabulate(rows: Iterable[Row], header: int | bool | None, *, spaced: bool = False) -> Table:
    """Make a table of the rows that are not blank.

    ``header`` is the header's line, True for the first row, False for none, or None to find it.
    ``spaced`` says that spaces separate the cells, so that an empty one leaves no trace.
    """
    rows = iter(rows)
    head: list[Row] = []
    content: list[Row] = []
    first_line = 0 if isinstance(header, bool) or header is None else header
    numeric_rows = 0
    for row in rows:
        if row[0] >= first_line:
            head.append(row)
            if not isinstance(row[1], Comment):
                content.append(row)
                numeric_rows += any(map(is_number, row[1]))
            if numeric_rows == SAMPLE_ROWS or len(content) == SEARCH_ROWS:
                break
    if first_line and (not head or head[0][0] != first_line):
        raise ValueError(f"line {first_line} is blank or past the end; correct the header option")
    # A column's name may look like a compass point, so points mark the rows of data only in a
    # table that has no numbers.
    in_words = not numeric_rows and sum(any(map(is_point, cells)) for _, cells in content) > 1
    shape = _Shape(content, is_point if in_words else is_number)
    data_line = next((n for n, cells in content if shape.is_data(cells)), content[-1][0])
    above = [row for row in head if row[0] < data_line]
    if header is None:
        title = _find_header(above, shape, spaced) or _numeric_header(content, shape)
    else:
        title = None if header is False else head[0] if first_line else content[0]
    below = [row for row in above if title and row[0] > title[0]]
    units = below[0] if title and below and shape.gives_units(below[0][1], title[1]) else None

    notes: list[str] = []
    if title:
        start = (units or title)[0] + 1
        labels = _fit_header(title, shape, [cells for n, cells in content if n >= data_line], notes)
        if title[0] != 1 or isinstance(title[1], Comment) or any(map(is_number, title[1])):
            notes.append(f"Line {title[0]} was taken as the header.")
    else:
        start = next((n for n, cells in content if _is_sparse_data(cells, shape)), data_line)
        start, labels = min(start, data_line), [""] * shape.width
        notes.append("There is no header, so the columns are called x1, x2 and so on.")
        if skipped := sum(n < start for n, _ in content):
            notes.append(f"{skipped} line(s) of text above line {start} were skipped.")

    # With spaces as separators, nothing shows which cell a short row lacks, so it is dropped.
    least = shape.width if spaced else shape.filled[-1] + 1
    table = collect(_body(chain(head, rows), start, notes), labels, least)
    table.notes[:0] = notes
    _describe(table, units[1] if units else [])
    _drop_headers_and_totals(table, shape, labels)
    return table


def _find_header(above: list[Row], shape: _Shape, spaced: bool) -> Row | None:
    def fits(cells: list[str]) -> bool:
        if isinstance(cells, Comment):
            return len(cells) == shape.width and shape.is_names(cells)
        # R leaves out the name of its column of row names.
        return shape.is_names(cells) and (not spaced or 0 <= shape.width - len(cells) <= 1)

    def rank(row: Row) -> tuple[bool | int, ...]:
        number, cells = row
        measured = shape.measured(cells)
        return (
            not (number in units or shape.is_units(cells)),
            len(set(measured)) > 1,
            len(cells) >= shape.width,
            not isinstance(cells, Comment),
            isinstance(cells, Comment) and any(names.is_angle(cell) for cell in measured),
            # A row of compass points whose one number is spoilt is all text, as a header is.
            not any(map(is_point, cells)),
            number,
        )

    fitting = [row for row in above if fits(row[1])]
    units = {
        row[0]
        for first, row in pairwise(fitting)
        if row[0] == first[0] + 1 and shape.gives_units(row[1], first[1])
    }
    return max(fitting, key=rank, default=None)


def _numeric_header(content: list[Row], shape: _Shape) -> Row | None:
    """A first row whose names are numbers: ``0,1,2`` from pandas, or ``date,41002,44013``."""
    first = [cells[0] for _, cells in content]
    if names.is_label(first[0]) and not any(map(names.is_label, first[1:])) and len(first) > 1:
        rest = [cell.strip() for cell in content[0][1][1:]]
        if len(rest) == shape.width - 1 > 1 and all(map(str.isdecimal, rest)):
            return content[0]
    cells = [cell for cell in shape.measured(content[0][1]) if cell]
    counts = any(cells == [str(j + base) for j in range(len(cells))] for base in (0, 1))
    fractions = all(re.search("[.,]", "".join(shape.measured(row))) for _, row in content[1:])
    return content[0] if counts and fractions and len(cells) > 1 and len(content) > 1 else None


def _fit_header(title: Row, shape: _Shape, data: list[list[str]], notes: list[str]) -> list[str]:
    """One name for each cell of a row."""
    number, cells = title
    short = shape.width - len(cells)
    usual = [row for row in data if len(row) == shape.width]
    if short <= 0 or not any(is_number(cell) for row in usual for cell in row[len(cells) :]):
        return cells + [""] * short
    first = [row[0].strip() for row in usual]
    rising = all(map(str.isdecimal, first)) and first == sorted(first, key=lambda s: (len(s), s))
    # A few measurements may rise by chance.
    row_names = all(map(is_text, first)) or (rising and (first[0] == "1" or len(first) >= 10))
    if short == 1 and row_names and len(set(first)) == len(first):
        notes.append("The header is one name short, so the first column was taken as row names.")
        return ["row", *cells]
    raise ValueError(
        f"line {number} has {len(cells)} names but the rows have {shape.width} cells; name every "
        "column, use semicolons if the numbers have decimal commas, or turn the header option off"
    )


def _is_sparse_data(cells: list[str], shape: _Shape) -> bool:
    measured = shape.measured(cells)
    return len(cells) == shape.width and any(cell and not shape.is_text(cell) for cell in measured)


def _body(rows: Iterable[Row], start: int, notes: list[str]) -> Iterator[Row]:
    comments = 0
    for row in rows:
        if row[0] >= start:
            if isinstance(row[1], Comment):
                comments += 1
            else:
                yield row
    if comments:
        notes.append(f"{comments} comment line(s) among the data were skipped.")


def _describe(table: Table, units: list[str]) -> None:
    """Record what a row of units, or degree signs in the cells, state."""
    for column, unit in zip(table.columns, units, strict=False):
        if not is_missing(unit):
            column.meaning = f"{column.name} ({unit.strip(' ()[]')})"
        column.compass = names.is_bearing(unit)
    for column in table.columns:
        signed = any(cell.rstrip().endswith(("°", "º", "deg")) for cell in column.sample())
        if signed and names.is_angle(column.description) is not False:
            column.units = "degrees"
    _mark_compass_points(table)


def _mark_compass_points(table: Table) -> None:
    for column in table.columns:
        cells = set(column.sample())
        words = {cell for cell in cells if cell.lstrip()[:1].isalpha() and not is_missing(cell)}
        if not (points := set(filter(is_point, words))):
            continue
        named = names.is_angle(column.description)
        only_points = all(map(no_direction, words - points)) and not column.is_numeric()
        if named or (named is None and only_points):
            # N and S may be hemispheres or amino acids, so without a name they are read by default
            # only if they come with the likes of NNE, in a table that has little else.
            column.label = not named and (
                not any(len(cell.strip()) == 3 for cell in points)
                or sum(c.is_numeric() and not c.points for c in table.columns) >= 3
            )
            column.points, column.compass, column.units = True, True, "degrees"


def _drop_headers_and_totals(table: Table, shape: _Shape, labels: list[str]) -> None:
    def row(i: int) -> list[str]:
        return [column.cells[i] for column in table.columns]

    keep = np.ones(len(table.rows), bool)
    probe = np.strings.lstrip(table.columns[shape.filled[-1]].cells, " +-−.,")
    undigited = (np.strings.lstrip(probe, "0123456789") == probe) & (probe != "")
    header = [tidy(label).casefold() for label in labels]
    suspects = {cell: shape.is_text(cell) for cell in set(probe[undigited].tolist())}
    for i in np.flatnonzero(undigited).tolist():
        if not suspects[probe[i]]:
            continue
        cells = row(i)
        measured = shape.measured(cells)
        if [tidy(cell).casefold() for cell in cells] == header:
            keep[i] = False
            table.dropped["repeated header"] += 1
        elif (
            len(set(measured)) == len(measured) > 1
            and all(shape.is_text(cell) and not cell.startswith("#") for cell in measured)
            and i + 1 < len(keep)
            and shape.is_data(row(i + 1))
            and not shape.is_units(cells)
        ):
            raise ValueError(
                f"line {table.rows[i]} looks like the header of another table; keep one table in "
                "the file, or give that line in the header option to start there"
            )

    def summary(i: int) -> bool:
        label = next((cell for cell in row(i) if cell.strip()), "")
        return bool(_SUMMARY.fullmatch(label.strip(" :")))

    # Only a few closing rows can be totals; a longer run is a group that bears such a name.
    closing = [i for i in range(max(len(keep) - 12, 0), len(keep)) if summary(i)]
    if closing and len({row(i)[0] for i in closing}) == len(closing) < len(keep):
        keep[closing] = False
        table.dropped["summary row"] = len(closing)
    if not keep.all():
        table.rows = table.rows[keep]
        for column in table.columns:
            column.cells = column.cells[keep]
