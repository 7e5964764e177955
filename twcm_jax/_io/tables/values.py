"""From a column's cells to its numbers, with a reason for each cell that has none."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from twcm_jax._io.tables import compass
from twcm_jax._io.tables.angles import stated_circular
from twcm_jax._io.tables.cells import readings
from twcm_jax._io.tables.choice import candidates
from twcm_jax._io.tables.missing_cells import Cells
from twcm_jax._io.tables.table import Column, Table, names_of

Codes = float | str | Iterable[float | str]
MissingValues = Codes | Mapping[str, Codes]


def codes_by_column(table: Table, given: MissingValues | None) -> dict[Column, list[str]]:
    """The user's codes for each column. A string may list several, as in "-99,X,Hs=0"."""
    found: dict[Column, list[str]] = {}
    groups = given.items() if isinstance(given, Mapping) else [("", () if given is None else given)]
    for name, codes in groups:
        if isinstance(codes, str):
            codes = codes.split(",")
        for code in codes if isinstance(codes, Iterable) else [codes]:
            if isinstance(code, bool) or not isinstance(code, Real | str):
                raise ValueError(f"missing_values takes numbers and strings, not {code!r}")
            own, _, text = str(code).rpartition("=")
            for column in [table.find(str(own or name))] if own or name else table.columns:
                found.setdefault(column, []).append(text.strip())
    return found


def parse(table: Table, column: Column, notes: list[str]) -> Cells:
    x, text = table.numbers(column)
    cells, absent = Cells(x), np.isnan(x)
    for reason, mask in column.gaps.items():
        cells.remove(mask, reason)
    explained = cells.removed.any()
    cells.remove(
        _coded(column, x, table.missing_values.get(column, ())), f"{column.name} is missing"
    )
    if column.is_text and absent.any() and stated_circular(column):
        words = column.labels()
        for word in set(words[absent].tolist()):
            if state := compass.no_direction(word):
                cells.remove(words == word, f"{column.name} is {state}")
    if (text := text & ~cells.removed).any():
        first = int(text.argmax())
        example = f"{column.labels()[first][:40]!r} on line {table.rows[first]}"
        # Dropping these would lose one side of the compass, and leave a biased sample.
        if column.points and (
            foreign := set(filter(compass.is_foreign_point, column.labels()[text]))
        ):
            raise ValueError(
                f"{column.name} has the compass point {min(foreign)!r}, which is not English, and "
                "O is east in German but west in French; write the points with N, E, S and W"
            )
        if text.sum() > np.isfinite(x).sum():
            raise ValueError(f"the column {column.name} holds text, such as {example}")
        notes.append(f"The first cell of {column.name} that is not a number is {example}.")
    cells.remove(text, f"{column.name} is not a number")
    cells.remove(np.isinf(x), f"{column.name} is infinite")
    cells.remove(absent, f"{column.name} is missing")
    if not (explained or column.exact):
        require_a_value(table, column, cells)
    return cells


def require_a_value(table: Table, column: Column, cells: Cells) -> None:
    if not np.isfinite(cells.values).any():
        others = (c for c in candidates(table) if c is not column)
        usable = [c for c in others if np.isfinite(table.numbers(c)[0]).any()]
        raise ValueError(
            f"every value of {column.name} is missing"
            + (f"; set the columns option, from {names_of(usable)}" if usable else "")
        )


def _coded(column: Column, x: np.ndarray, codes: Iterable[str]) -> np.ndarray:
    found = np.zeros(len(x), bool)
    for code in codes:
        number = next(iter(readings(code).values()), math.nan)
        if math.isfinite(number):
            # The file may have kept the code in single precision.
            with np.errstate(over="ignore"):
                found |= (x == number) | (x == float(np.float32(number)))
        elif column.is_text:
            found |= np.strings.lower(column.labels()) == code.lower()
    return found
