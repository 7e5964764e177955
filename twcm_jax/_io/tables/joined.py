"""The tables of several files as one, with their columns matched by name."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from twcm_jax._io.source import check_cells
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import TEXT, Column, Table, listing
from twcm_jax._io.tables.units import Unit, stated_unit, unknown_unit

_MOST_NOTES = 20


class _Part(NamedTuple):
    file: str
    table: Table
    column: Column
    rows: slice


@dataclass(eq=False)
class _Joined(Table):
    sources: Mapping[Column, Sequence[_Part]] = field(default_factory=dict)

    def parts(self, column: Column) -> Iterator[tuple[str, Column, slice]]:
        return ((part.file, part.column, part.rows) for part in self.sources.get(column, ()))

    def numbers(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """Each file's numbers are parsed on their own, since each has its own marks and codes."""
        if column not in self.sources:
            return super().numbers(column)
        values, text = np.full(len(self.rows), np.nan), np.zeros(len(self.rows), bool)
        for part in self.sources[column]:
            try:
                values[part.rows], text[part.rows] = part.table.numbers(part.column)
            except ValueError as error:
                raise ValueError(f"in {part.file}, {error}") from None
        return values, text


def join(tables: Mapping[str, Table]) -> Table:
    """One table of all their rows. Its last column, "file", says where each came from."""
    sources: dict[tuple[str, int], list[_Part]] = {}
    rows, start, line = [], 0, 0
    for file, table in tables.items():
        seen: Counter[str] = Counter()
        for column in table.columns:
            role = names.role(column.name) or column.name
            seen[role] += 1
            part = _Part(file, table, column, slice(start, start + len(table.rows)))
            sources.setdefault((role, seen[role]), []).append(part)
        rows.append(table.rows + line)
        start, line = start + len(table.rows), int(rows[-1][-1])
    check_cells(start * len(sources))
    widths = {len(t.columns): file for file, t in tables.items() if not t.columns[0].named}
    if len(widths) > 1 and not any(c.named for t in tables.values() for c in t.columns):
        raise ValueError(
            f"{listing(list(widths.values()))} have no header and different numbers of columns, "
            "so their columns cannot be matched; read each on its own"
        )

    columns = {_column(parts, start): parts for parts in sources.values()}
    origin = np.repeat(np.arange(len(tables)), [len(table.rows) for table in tables.values()])
    name = "source_file" if ("file", 1) in sources else "file"
    files = Column(name, np.array(list(tables), TEXT), origin, named=False, label=True)
    first = next(iter(tables.values()))
    return _Joined(
        [*columns, files],
        np.concatenate(rows),
        dropped=sum((table.dropped for table in tables.values()), Counter()),
        notes=[
            f"The rows of {len(tables):,} file(s) were joined; to keep them apart, "
            f"set the by option to {name}.",
            *_notes(tables),
        ],
        usual=first.usual,
        by=(name, *first.by) if first.by else (),
        sources=columns,
    )


def _column(parts: Sequence[_Part], length: int) -> Column:
    def spread(masks: Sequence[np.ndarray | bool]) -> np.ndarray:
        whole = np.zeros(length, bool)
        for part, mask in zip(parts, masks, strict=True):
            whole[part.rows] = mask
        return whole

    def merged(reasons: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        every = dict.fromkeys(reason for own in reasons for reason in own)
        return {reason: spread([own.get(reason, False) for own in reasons]) for reason in every}

    own = [part.column for part in parts]
    first = next((column for column in own if stated_unit(column)), own[0])
    text = any(column.is_text for column in own)
    cells = np.full(length, "", TEXT) if text else np.full(length, np.nan)
    for part in parts:
        cells[part.rows] = part.column.labels() if text else part.column.every_cell()
    gaps = merged([column.gaps for column in own])
    if (absent := ~spread([True] * len(parts))).any():
        gaps[f"{first.name} is not in the file"] = absent
    scopes = [column.scope for column in own if column.scope is not None]
    return replace(
        first,
        cells=cells,
        codes=None,
        exact=all(column.exact for column in own),
        gaps=gaps,
        doubts=merged([column.doubts for column in own]),
        scope=spread(scopes) if len(scopes) == len(own) else None,
    )


def _notes(tables: Mapping[str, Table]) -> list[str]:
    files: dict[str, list[str]] = {}
    for file, table in tables.items():
        for note in table.notes:
            files.setdefault(note, []).append(file)
    notes = [
        note if len(own) == len(tables) else f"{listing(own)}: {note}"
        for note, own in files.items()
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more notes concern single files."]
    return notes


def to_one_unit(table: Table, column: Column, x: np.ndarray) -> None:
    """Convert, in place, the angles of each file that states another unit than the first."""
    if unit := stated_unit(column):
        for _, own, rows in table.parts(column):
            if stated := stated_unit(own):
                x[rows] *= unit.turn / stated.turn


def check_files_agree(table: Table, column: Column, x: np.ndarray, unit: Unit) -> None:
    """Raise if a file that states no unit for this angle does not look as if it had ``unit``."""
    for file, own, rows in table.parts(column):
        found = x[rows][np.isfinite(x[rows])]
        if stated_unit(own) or not len(found):
            continue
        largest = np.abs(found).max()
        small = len(found) >= 3 and 1 < largest <= 6.3 and (found % 1).any()
        unlike = small if unit.name == "degrees" else largest > 4 * math.tau
        if unlike or unit.scale != 1 or unknown_unit(own):
            raise ValueError(
                f"{own.name} in {file} does not seem to be in {unit}, as in the other files; "
                "add (deg) or (rad) to its name, or set the units option"
            )
