"""Cells that have no value: why not, and what becomes of their rows."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from twcm_jax._io.tables.table import Column, Table, names_of


class Cells:
    """A column's numbers, with one reason for each that was removed."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.removed = np.zeros(len(values), bool)
        self.reasons: dict[str, np.ndarray] = {}

    def remove(self, mask: np.ndarray, reason: str) -> None:
        """Make these cells NaN. A cell keeps the first reason that it was given."""
        if (mask := mask & ~self.removed).any():
            self.reasons[reason] = mask | self.reasons.get(reason, False)
            self.removed |= mask
            self.values[mask] = np.nan


def in_scope(table: Table, columns: Iterable[Column]) -> np.ndarray:
    """A mask of the rows that any of these columns is about."""
    scope = np.zeros(len(table.rows), bool)
    for column in columns:
        scope |= True if column.scope is None else column.scope
    return scope


def rows_to_keep(
    table: Table,
    cells: Mapping[Column, Cells],
    unlabelled: Mapping[str, np.ndarray],
    *,
    partial: bool,
) -> tuple[np.ndarray, Counter[str], Counter[str]]:
    """A mask of the rows that stay, and counts by reason of the others and of the gaps that stay.

    ``unlabelled`` gives the rows that belong to no group. With ``partial``, one cell keeps a row.
    """
    gaps = [gap for found in cells.values() for gap in found.reasons.items()]
    empty = np.logical_and.reduce([found.removed for found in cells.values()])
    keep = in_scope(table, cells)
    dropped, missing = table.dropped.copy(), Counter[str]()
    for reason, mask in [
        *([("nothing observed", empty)] if partial else gaps),
        *unlabelled.items(),
    ]:
        dropped[reason] += int(np.count_nonzero(mask & keep))
        keep &= ~mask
    for reason, mask in gaps:
        missing[reason] += int(np.count_nonzero(mask & keep))
    for column, found in cells.items():
        if partial and found.removed[keep].all():
            reasons = ", ".join(found.reasons or unlabelled)
            raise ValueError(
                f"nothing is observed in {column.name} ({reasons}); "
                "leave it out of the columns option"
            )
    if not keep.any():
        reasons = ", ".join(f"{reason}: {count}" for reason, count in (+dropped).items())
        raise ValueError(f"no row is complete in {names_of(cells)} ({reasons})")
    return keep, +dropped, +missing
