"""From a user's file to the array that the models take."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from twcm_jax._io.chains import residues_of
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.folders import as_paths, title_of
from twcm_jax._io.formats.dispatch import naming, read_table
from twcm_jax._io.formats.grids import Point
from twcm_jax._io.screening.suspects import find_suspects, without_plain_fills
from twcm_jax._io.source import FilePath
from twcm_jax._io.tables.angles import find_circular, find_units, is_bearing
from twcm_jax._io.tables.choice import default_columns
from twcm_jax._io.tables.joined import check_files_agree, to_one_unit
from twcm_jax._io.tables.missing_cells import Cells, in_scope, rows_to_keep
from twcm_jax._io.tables.table import Column, Table, names_of
from twcm_jax._io.tables.units import Unit
from twcm_jax._io.tables.values import MissingValues, parse, require_a_value

Names = str | Sequence[str]
_UNITS = {"degrees": "degrees", "deg": "degrees", "radians": "radians", "rad": "radians"}


def read(
    path: FilePath | Iterable[FilePath],
    columns: Names | None = None,
    *,
    units: str | None = None,
    angles: Names | Sequence[bool] | None = None,
    by: Names | None = None,
    missing: str = "drop",
    missing_values: MissingValues | None = None,
    keep_suspect: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    sheet: str | None = None,
    topology: FilePath | None = None,
    point: Point | None = None,
) -> Dataset:
    """Read a table, a buoy or netCDF file, a simulation's output, a structure or a trajectory.

    What the file and the options leave open is inferred only on strong evidence, and is then
    recorded in the result's ``notes``. Whatever is left out is counted, with its reason.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz. The rows of several files,
            or of a folder's, are joined, and the column "file" says where each came from.
        columns: Any number of names, as a sequence or one string with commas. A string of digits
            is a position, counted from 1. By default, those that the file is evidently about.
        units: "degrees" or "radians", for angles whose unit the file does not state.
        angles: The names of the columns that are angles, or one bool for each column read.
        by: The columns whose labels divide the rows into groups.
        missing: "drop" leaves out each row that has a missing cell. "keep" leaves NaN in the cell,
            and drops only the rows with nothing observed.
        missing_values: More codes for a missing value: numbers or text, for every column or as a
            mapping from column names.
        keep_suspect: Whether to keep the numbers that look like fill values, are out of range or
            are the direction of a calm. The codes that the file or ``missing_values`` declares
            are missing either way.
        encoding: The encoding of text that has no byte-order mark, such as "cp1251".
        decimal: The decimal mark, "." or ",".
        header: The header's line, counted from 1; True for the first row; False for none.
        sheet: The name of the sheet to read in an Excel workbook.
        topology: The file that names a trajectory's atoms.
        point: The place to read in a netCDF grid, as (latitude, longitude) or as a mapping from
            coordinate names. Without it, each place is a group.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message is one line.
        OSError: If the file cannot be opened.
        ImportError: If the format needs an extra that is not installed.
    """
    paths = as_paths(path)
    title = title_of(paths)
    table = read_table(
        paths,
        encoding=encoding,
        decimal=decimal,
        header=header,
        sheet=sheet,
        topology=topology,
        point=point,
        missing_values=missing_values,
        keep_suspect=keep_suspect,
        wanted=columns,
    )
    with naming(title):
        return select(table, columns, units=units, angles=angles, by=by, missing=missing)


def select(
    table: Table,
    columns: Names | None = None,
    *,
    units: str | None = None,
    angles: Names | Sequence[bool] | None = None,
    by: Names | None = None,
    missing: str = "drop",
) -> Dataset:
    """Choose and convert columns of a table. The options are those of ``read``."""
    if units is not None:
        if str(units).lower() not in _UNITS:
            raise ValueError(f"units must be degrees or radians, not {units!r}")
        units = _UNITS[units.lower()]
    if missing not in ("drop", "keep"):
        raise ValueError(f"missing must be 'drop' or 'keep', not {missing!r}")
    notes: list[str] = []
    keys = find_columns(table, table.by if by is None else by, "by")
    chosen, circular = _choose(table, columns, angles, keys, notes)
    cells = {column: parse(table, column, notes) for column in chosen}
    units_of = _interpret(table, cells, circular, units, notes)
    labels = [column.labels() for column in keys]
    unlabelled = {f"{c.name} is missing": x == "" for c, x in zip(keys, labels, strict=True)}
    keep, dropped, absent = rows_to_keep(table, cells, unlabelled, partial=missing == "keep")
    values = np.column_stack(
        [units_of[c].to_radians(x.values) if c in units_of else x.values for c, x in cells.items()]
    )
    file_units = next((unit.name for unit in units_of.values()), None)
    if len({unit.name for unit in units_of.values()}) > 1:
        notes.append(f"The angles differ in units; {file_units} are recorded as the file's.")
    bearings = [c for c in units_of if not c.compass and is_bearing(c)]
    if bearings:
        notes.append(f"Taken as compass bearings, from the name: {names_of(bearings)}.")

    scope = in_scope(table, chosen)
    groups, group_index = _group(labels, keep, scope & ~keep, notes) if keys else ((), None)
    return Dataset(
        values=values if keep.all() else values[keep],
        columns=_distinct_names(table, chosen),
        circular=tuple(column in units_of for column in chosen),
        units=file_units,
        compass=tuple(c in bearings or (c.compass and c in units_of) for c in chosen),
        rows=table.rows[keep],
        dropped=dropped,
        missing=absent,
        notes=(*table.notes, *notes),
        by=_distinct_names(table, keys),
        groups=groups,
        group_index=group_index,
        _residues=residues_of(table, values, scope),
    )


def _interpret(
    table: Table,
    cells: Mapping[Column, Cells],
    circular: list[Column] | None,
    units: str | None,
    notes: list[str],
) -> dict[Column, Unit]:
    """Find the angles and their units, and remove the numbers that are not measurements."""
    # A value is evidence of its column's kind even if its row is incomplete.
    numbers = {column: found.values for column, found in cells.items()}
    if circular is None:
        circular = find_circular(without_plain_fills(numbers), units, notes)
    angles = [column for column in cells if column in circular]
    for column in angles:
        to_one_unit(table, column, numbers[column])
    screened = find_suspects(table, numbers, angles, units, notes)
    for column, found in screened.items():
        if not table.keep_suspect:
            for reason, mask in found.reasons.items():
                cells[column].remove(mask, reason)
            if list(found.reasons) == [f"{column.name} is missing"]:
                require_a_value(table, column, found)
    # Suspect values are no evidence of a unit, even if they are kept.
    sound = {c: screened[c].values[np.isfinite(screened[c].values)] for c in angles}
    found_units = find_units(sound, units, notes)
    if units is None:
        for column, unit in found_units.items():
            check_files_agree(table, column, screened[column].values, unit)
    return found_units


def find_columns(table: Table, wanted: Sequence[object], option: str) -> list[Column]:
    if isinstance(wanted, str):
        whole = any(column.name == wanted for column in table.columns)
        wanted = [wanted] if whole else [name for name in wanted.split(",") if name.strip()]
    if not np.iterable(wanted) or not all(isinstance(name, str) for name in wanted):
        # A Python user would count from 0, and the command line counts from 1.
        raise ValueError(f"{option} takes names, or positions from 1 as strings: '2,3,4'")
    found = [table.find(str(name)) for name in wanted]
    if twice := [column for column, count in Counter(found).items() if count > 1]:
        raise ValueError(f"the {option} option names {names_of(twice)} more than once")
    return found


def _choose(
    table: Table,
    columns: Names | None,
    angles: Names | Sequence[bool] | None,
    keys: list[Column],
    notes: list[str],
) -> tuple[list[Column], list[Column] | None]:
    """The columns to read, and those that the user says are angles."""
    if isinstance(angles, bool):
        raise ValueError("angles takes names, or one bool for each column")
    flags = angles is not None and {type(flag) for flag in angles} in ({bool}, {np.bool_})
    circular = None if angles is None or flags else find_columns(table, angles, "angles")
    if columns is not None:
        chosen = find_columns(table, columns, "columns")
        if not chosen:
            raise ValueError("the columns option names no column")
    elif circular is not None and len(circular) >= 3:
        chosen = sorted(circular, key=table.columns.index)
    else:
        chosen = default_columns(
            table, keys, notes, len(angles) if angles is not None and flags else 0
        )
    if angles is not None and flags:
        if len(angles) != len(chosen):
            raise ValueError(f"angles has {len(angles)} entries for the columns {names_of(chosen)}")
        circular = [column for column, flag in zip(chosen, angles, strict=True) if flag]
    if columns is None and (unread := [c for c in circular or () if c not in chosen]):
        raise ValueError(
            f"the angles option names {names_of(unread)}, but the columns read would be "
            f"{names_of(chosen)}; set the columns option too"
        )
    return chosen, circular


def _group(
    labels: list[np.ndarray], keep: np.ndarray, dropped: np.ndarray, notes: list[str]
) -> tuple[tuple[tuple[str, ...], ...], np.ndarray]:
    seen: dict[tuple[str, ...], int] = {}
    kept = zip(*(cells[keep] for cells in labels), strict=True)
    index = np.fromiter((seen.setdefault(label, len(seen)) for label in kept), np.int64)
    lost = set(zip(*(cells[dropped] for cells in labels), strict=True)) - seen.keys()
    if count := sum(map(all, lost)):
        notes.append(f"{count} group(s) have no complete row and were left out.")
    return tuple(seen), index


def _distinct_names(table: Table, columns: list[Column]) -> tuple[str, ...]:
    counts = Counter(column.name for column in columns)
    return tuple(
        c.name if counts[c.name] == 1 else f"{c.name}_{table.columns.index(c) + 1}" for c in columns
    )
