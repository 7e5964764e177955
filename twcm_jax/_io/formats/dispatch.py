"""From a file of any supported format to a table of named columns."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from twcm_jax._io.folders import as_paths, distinct_names, expand, title_of
from twcm_jax._io.formats import ndbc, netcdf, plumed, xvg
from twcm_jax._io.formats.delimited import read_delimited
from twcm_jax._io.formats.excel import read_excel
from twcm_jax._io.formats.grids import Point
from twcm_jax._io.formats.isd import unpack_isd
from twcm_jax._io.formats.npy import read_npy
from twcm_jax._io.formats.refusals import refuse_other_formats
from twcm_jax._io.formats.synop import mark_synop
from twcm_jax._io.molecules import structure, trajectory
from twcm_jax._io.source import FilePath, decode, peek, read_bytes, suffix_of
from twcm_jax._io.tables.joined import join
from twcm_jax._io.tables.table import Table, tidy
from twcm_jax._io.tables.values import MissingValues, codes_by_column


class _Options(NamedTuple):
    encoding: str | None
    decimal: str | None
    header: int | bool | None
    sheet: str | None
    topology: FilePath | None
    point: Point | None
    wanted: list[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Start the message of any ValueError with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{tidy(os.fspath(path))}: {error}") from error.__cause__


def read_table(
    path: FilePath | Iterable[FilePath],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    sheet: str | None = None,
    topology: FilePath | None = None,
    point: Point | None = None,
    missing_values: MissingValues | None = None,
    keep_suspect: bool = False,
    wanted: str | Sequence[str] | None = None,
) -> Table:
    """The columns of the file, with what its format states. The options are those of ``read``.

    ``wanted`` is the columns that will be chosen, if they are known. A grid may leave others out.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if not (header is None or isinstance(header, bool) or (isinstance(header, int) and header > 0)):
        raise ValueError(f"header must be a line number from 1, True or False, not {header!r}")

    if not isinstance(keep_suspect, bool):
        raise ValueError(f"keep_suspect must be True or False, not {keep_suspect!r}")
    hint = wanted.split(",") if isinstance(wanted, str) else wanted
    names = list(map(str, hint)) if isinstance(hint, Sequence) else []
    options = _Options(encoding, decimal, header, sheet, topology, point, names)

    def one(file: FilePath) -> Table:
        with naming(file):
            table = _dispatch(Path(file).expanduser(), options)
            if not len(table.rows):
                if table.dropped:
                    count = len(table.columns)
                    raise ValueError(f"no row has a cell for each of its {count} columns")
                raise ValueError("has no rows of data")
        table.decimal = decimal or table.decimal
        return table

    paths = as_paths(path)
    files, notes = expand(paths, topology)
    if files == paths[:1]:
        table = one(files[0])
    else:
        table = join(dict(zip(distinct_names(files), map(one, files), strict=True)))
        table.notes[:0] = notes
    with naming(title_of(paths)):
        table.missing_values = codes_by_column(table, missing_values)
    table.keep_suspect = keep_suspect
    return table


def _dispatch(path: Path, options: _Options) -> Table:
    encoding, decimal, header, sheet, topology, point, wanted = options
    suffix, head = suffix_of(path), peek(path)
    kind = trajectory.trajectory_format(head, amber_text=suffix == ".crd")
    moving = topology is not None or kind or suffix == ".h5md"
    if netcdf.SIGNATURE.match(head) and not moving:
        return netcdf.read_netcdf(path, point, wanted)
    if point is not None:
        raise ValueError("is not a netCDF grid, so the point option does not apply")
    if topology is not None:
        return trajectory.read_trajectory(path, Path(topology).expanduser())
    if suffix == ".gro" or kind in trajectory.NAME_THEIR_ATOMS:
        return trajectory.read_trajectory(path, path)
    refuse_other_formats(head, suffix)
    # A plain table of points may be named .xyz too.
    atoms = suffix == ".xyz" and trajectory.XYZ_START.match(head)
    if kind or atoms or suffix in trajectory.NEEDS_TOPOLOGY:
        raise ValueError(
            "a trajectory does not name its atoms; give a PDB, GRO, PSF, TPR or PRMTOP file "
            "in the topology option"
        )

    # Contents come before the suffix, which is often absent or wrong.
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _by_convention(read_excel(data, sheet, header, decimal))
    if sheet is not None:
        raise ValueError("is not an Excel workbook, so the sheet option does not apply")
    if data.startswith(b"\x93NUMPY"):
        return _by_convention(read_npy(data))
    text, notes = decode(data, encoding)
    del data
    table = _read_text(text, suffix, header, decimal)
    table.notes[:0] = notes
    return table


def _read_text(text: str, suffix: str, header: int | bool | None, decimal: str | None) -> Table:
    head = text[: 2**16]
    if suffix in (".cif", ".mmcif") or structure.CIF_START.search(head):
        return structure.read_cif(text)
    pdb = suffix in (".pdb", ".ent") or structure.PDB_RECORD.search(text, 0, 2**20)
    if (suffix == ".pqr" or not pdb) and structure.PQR_RECORD.search(head):
        return structure.read_pqr(text)
    if pdb:
        return structure.read_pdb(text)
    if plumed.FIELDS.search(head):
        return plumed.read_plumed(text)
    if xvg.DIRECTIVE.search(head):
        return xvg.read_xvg(text)
    if fields := ndbc.HEADER.search(head):
        return ndbc.read_ndbc(text, fields)
    return _by_convention(read_delimited(text, header, decimal))


def _by_convention(table: Table) -> Table:
    """Apply what the weather services' own column names and packed cells say."""
    unpack_isd(table)
    mark_synop(table)
    ndbc.mark_ndbc(table)
    return table
