"""Applying the tests for codes, impossible values and calms to the columns that are being read."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from twcm_jax._io.screening import fills, ranges
from twcm_jax._io.screening.calms import calms, is_direction
from twcm_jax._io.tables import names
from twcm_jax._io.tables.angles import is_bearing
from twcm_jax._io.tables.missing_cells import Cells
from twcm_jax._io.tables.table import Column, Table, listing
from twcm_jax._io.tables.units import TURN, stated_unit

Numbers = Mapping[Column, np.ndarray]
"""Each column's values, row by row, with NaN where there is none."""


def without_plain_fills(numbers: Numbers) -> dict[Column, np.ndarray]:
    """Each column's finite values, less the codes that would mislead a guess at its kind."""
    cleaned = {}
    for column, x in numbers.items():
        x = x[np.isfinite(x)]
        spelt = fills.spelt_like_a_code(x) & ((x < -90) | (x > 361))
        rest = x[~spelt]
        if spelt.any() and len(rest) and np.abs(rest).max() <= 361:
            x = x[~(spelt & ((np.abs(x) > 361) | (rest.min() >= 0)))]
        cleaned[column] = x[~fills.far_fills(x)] if len(x) and not column.exact else x
    return {c: x if len(x) else numbers[c][np.isfinite(numbers[c])] for c, x in cleaned.items()}


def find_suspects(
    table: Table, numbers: Numbers, angles: Collection[Column], units: str | None, notes: list[str]
) -> dict[Column, Cells]:
    """The columns again, with each value that is no measurement removed for its reason."""
    found = {column: Cells(x.copy()) for column, x in numbers.items()}
    screened = {column: cells for column, cells in found.items() if not column.exact}
    turns = _turns({c: numbers[c] for c in screened if c in angles}, units)
    for column, cells in screened.items():
        for reason, mask in column.doubts.items():
            cells.remove(mask & np.isfinite(cells.values), reason)
        _remove_fills(column, cells, turns.get(column))
    _remove_shared_fills(screened, numbers)
    for column, cells in screened.items():
        present = np.isfinite(cells.values)
        x = cells.values[present]
        if column in turns:
            outside = ranges.out_of_turn(x, turns[column], bearing=is_bearing(column))
        else:
            outside = ranges.impossible(column.description, x)
        cells.remove(_spread(outside, present), f"{column.name} is out of range")
    _remove_undefined({column: screened[column] for column in turns}, turns)
    linear = {column: cells.values for column, cells in screened.items() if column not in turns}
    for column, turn in turns.items():
        cells = screened[column]
        still = calms(table, column, cells.values, turn, linear) & np.isfinite(cells.values)
        cells.remove(still, f"{column.name} is calm")
    for column, cells in screened.items():
        notes += _notes(column, cells, numbers[column], table.keep_suspect)
    return found


def _spread(mask: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From a mask of the present values to a mask of the rows."""
    rows = np.zeros(len(present), bool)
    rows[present] = mask
    return rows


def _turns(angles: Numbers, units: str | None) -> dict[Column, float]:
    """A full turn in each angle's own numbers. Where that is not stated, it is only a guess."""
    stated = {column: unit.turn for column in angles if (unit := stated_unit(column))}
    rest = [x[np.isfinite(x)] for column, x in angles.items() if column not in stated]
    plain = np.concatenate([x[~fills.spelt_like_a_code(x)] for x in rest] or [np.empty(0)])
    small = len(plain) >= 4 and 1 < np.abs(plain).max() <= 6.3 and (plain % 1).any()
    guess = TURN[units] if units else math.tau if small else 360.0
    return {column: stated.get(column, guess) for column in angles}


def _remove_fills(column: Column, cells: Cells, turn: float | None) -> None:
    present = np.isfinite(cells.values)
    x, name = cells.values[present], column.description
    if not len(x):
        return
    if turn is None:
        coded = fills.far_fills(x, below_99=ranges.stays_below_99(name))
        if ranges.is_percentage(name):
            coded &= (x < 0) | (x > 100)
    else:
        coded = fills.far_fills(x, below_99=turn < 90) & (np.abs(x) > 1.003 * turn)
        if fills.spelt_like_a_code(x).all():
            coded |= fills.telling(x) & (np.abs(x) > 2 * turn)
        rest = ~coded
        bearing = is_bearing(column) or is_direction(column)
        coded[rest] = ranges.lone_negative_codes(x[rest], turn, bearing=bearing)
    coded |= fills.spikes(x) | fills.too_fine(x)
    cells.remove(_spread(coded, present), f"{column.name} is missing")


def _remove_shared_fills(screened: Mapping[Column, Cells], numbers: Numbers) -> None:
    """Remove a code that fills its whole row, or that is known to be one elsewhere in the row."""
    if len(screened) < 2:
        return
    grid = np.column_stack([numbers[column] for column in screened])
    known = np.column_stack([cells.removed for cells in screened.values()])
    rows = np.flatnonzero(known.any(axis=1) | (grid == grid[:, :1]).all(axis=1))
    grid, known = grid[rows], known[rows]
    for j, (column, cells) in enumerate(screened.items()):
        x, same = grid[:, j], grid == grid[:, j, None]
        telling = fills.telling(np.nan_to_num(x))
        # Two columns may agree on -99 or a positive number by chance.
        whole_row = same.all(axis=1) & telling & ((x < 0) & (x != -99) | (len(screened) > 2))
        elsewhere = (same & known).any(axis=1) & telling & (x < 0)
        coded = np.zeros(len(cells.values), bool)
        coded[rows[whole_row | elsewhere]] = True
        cells.remove(coded, f"{column.name} is missing")


def _remove_undefined(angles: Mapping[Column, Cells], turns: Mapping[Column, float]) -> None:
    # A bearing of 360 is north.
    torsions = {column: cells for column, cells in angles.items() if not is_bearing(column)}
    signed = {column: bool((cells.values < 0).any()) for column, cells in torsions.items()}
    backbone = [column for column in torsions if names.role(column.name) in ("phi", "psi", "omega")]
    for column, cells in torsions.items():
        # A side chain's angles often run from 0 to 360 beside a signed backbone.
        evident = signed[column] or (column in backbone and any(signed[c] for c in backbone))
        present = np.isfinite(cells.values)
        full = ranges.undefined_turns(cells.values[present], turns[column], signed=evident)
        cells.remove(_spread(full, present), f"{column.name} is undefined")


def _notes(column: Column, cells: Cells, original: np.ndarray, kept: bool) -> list[str]:
    if not cells.reasons:
        return []
    found = []
    for reason, mask in cells.reasons.items():
        values = np.unique(original[mask])
        shown = listing([f"{x:g}" for x in values[:4]]) + (", ..." if len(values) > 4 else "")
        found.append(f"{reason} in {mask.sum():,} row(s) that give {shown}")
    if kept:
        return [f"Kept as asked, though it seems that {'; '.join(found)}."]
    return [f"Taken to mean that {'; '.join(found)}. To keep these, set the keep_suspect option."]
