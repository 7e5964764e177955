"""From a file of any supported format to a table of named columns."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from twcm_jax._io.formats import ndbc, plumed, structure, trajectory, xvg
from twcm_jax._io.formats.delimited import read_delimited
from twcm_jax._io.formats.excel import read_excel
from twcm_jax._io.formats.npy import read_npy
from twcm_jax._io.source import COMPRESSED_SUFFIXES, decode, read_bytes
from twcm_jax._io.tables.table import Table, tidy

FilePath = str | os.PathLike[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Start the message of any ValueError with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{tidy(os.fspath(path))}: {error}") from error.__cause__


def read_table(
    path: FilePath,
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
    with naming(path):
        table = _dispatch(Path(path).expanduser(), encoding, decimal, header, sheet, topology)
        if not len(table.rows):
            if table.dropped:
                raise ValueError(f"no row has a cell for each of its {len(table.columns)} columns")
            raise ValueError("has no rows of data")
    table.decimal = decimal or table.decimal
    ndbc.mark_ndbc(table)
    return table


def _dispatch(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    header: int | bool | None,
    sheet: str | None,
    topology: FilePath | None,
) -> Table:
    suffix = path.suffix.lower()
    if suffix in COMPRESSED_SUFFIXES:
        suffix = Path(path.stem).suffix.lower()
    if topology is not None or suffix in trajectory.OWN_TOPOLOGY:
        return trajectory.read_trajectory(path, Path(topology or path).expanduser())
    if suffix in trajectory.NEEDS_TOPOLOGY:
        raise ValueError(
            "a trajectory does not name its atoms; give a PDB, GRO, PSF, TPR or PRMTOP file "
            "in the topology option"
        )

    # Contents come before the suffix, which is often absent or wrong.
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return read_excel(data, sheet, header, decimal)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or password-protected Excel file; save it as .xlsx or CSV")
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
        return structure.read_structure(text, cif=True)
    if suffix in (".pdb", ".ent") or structure.PDB_RECORD.search(text, 0, 2**20):
        return structure.read_structure(text, cif=False)
    if plumed.FIELDS.search(head):
        return plumed.read_plumed(text)
    if xvg.DIRECTIVE.search(head):
        return xvg.read_xvg(text)
    if fields := ndbc.HEADER.search(head):
        return ndbc.read_ndbc(text, fields)
    return read_delimited(text, header, decimal)
