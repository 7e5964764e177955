"""From a file of any supported format to a table of named columns."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from twcm_jax._io.folders import as_paths, distinct_names, expand
from twcm_jax._io.formats import ndbc, plumed, xvg
from twcm_jax._io.formats.delimited import read_delimited
from twcm_jax._io.formats.excel import read_excel
from twcm_jax._io.formats.npy import read_npy
from twcm_jax._io.formats.refusals import refuse_other_formats
from twcm_jax._io.molecules import structure, trajectory
from twcm_jax._io.source import FilePath, decode, peek, read_bytes, suffix_of
from twcm_jax._io.tables.joined import join
from twcm_jax._io.tables.table import Table, tidy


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
) -> Table:
    """Every column of the file, with what its format states. The options are those of ``read``."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if not (header is None or isinstance(header, bool) or (isinstance(header, int) and header > 0)):
        raise ValueError(f"header must be a line number from 1, True or False, not {header!r}")

    def one(file: FilePath) -> Table:
        with naming(file):
            table = _dispatch(Path(file).expanduser(), encoding, decimal, header, sheet, topology)
            if not len(table.rows):
                if table.dropped:
                    count = len(table.columns)
                    raise ValueError(f"no row has a cell for each of its {count} columns")
                raise ValueError("has no rows of data")
        table.decimal = decimal or table.decimal
        ndbc.mark_ndbc(table)
        return table

    paths = as_paths(path)
    files, notes = expand(paths, topology)
    if files == paths[:1]:
        return one(files[0])
    table = join(dict(zip(distinct_names(files), map(one, files), strict=True)))
    table.notes[:0] = notes
    return table


def _dispatch(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    header: int | bool | None,
    sheet: str | None,
    topology: FilePath | None,
) -> Table:
    if topology is not None:
        return trajectory.read_trajectory(path, Path(topology).expanduser())
    suffix, head = suffix_of(path), peek(path)
    kind = trajectory.trajectory_format(head, amber_text=suffix == ".crd")
    if suffix == ".gro" or kind in trajectory.NAME_THEIR_ATOMS:
        return trajectory.read_trajectory(path, path)
    refuse_other_formats(head, suffix)
    if kind or suffix in trajectory.NEEDS_TOPOLOGY:
        raise ValueError(
            "a trajectory does not name its atoms; give a PDB, GRO, PSF, TPR or PRMTOP file "
            "in the topology option"
        )

    # Contents come before the suffix, which is often absent or wrong.
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return read_excel(data, sheet, header, decimal)
    if sheet is not None:
        raise ValueError("is not an Excel workbook, so the sheet option does not apply")
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data)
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
    return read_delimited(text, header, decimal)
