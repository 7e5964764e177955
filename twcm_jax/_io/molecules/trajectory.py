"""Molecular dynamics trajectories, a frame at a time."""

import math
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from enum import Enum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.folders import TRAJECTORIES
from twcm_jax._io.molecules.frames import ATOM_RECORDS, BOX_FIELD, Frame, gro_frames, pdb_frames
from twcm_jax._io.molecules.topology import read_topology
from twcm_jax._io.molecules.torsions import torsion_table, torsions_of
from twcm_jax._io.source import check_cells, decode, peek, read_bytes, suffix_of
from twcm_jax._io.tables.table import Table

if TYPE_CHECKING:
    from MDAnalysis import Universe
    from MDAnalysis.coordinates.base import ProtoReader

NEEDS_TOPOLOGY = TRAJECTORIES | {".inpcrd", ".rst7", ".restrt", ".gsd"}
# MDAnalysis goes by the suffix, which programs do not agree on: .crd means three formats.
_SIGNATURES = {
    "XTC": rb"\x00\x00\x07\xcb",
    "TRR": rb"\x00\x00\x07\xc9",
    "DCD": rb"(?s:.{4}|.{8})CORD",
    "NCDF": rb"(?s)CDF[\x01\x02].*Conventions.{8,12}AMBER",
    "LAMMPSDUMP": rb"ITEM: ",
    "CRD": rb"(?:\*.*\n)+ *\d+(?: +EXT)? *\r?\n +\d+ +\d+ +\w+ +\S+ +-?\d+\.\d{5}",
    "GRO": rb".*\n *\d+ *\r?\n[ \d-]{4}\d.{10}[ \d]{4}\d(?: *-?\d+\.\d{3,}){3}",
}
# A plain table could look like these, so they are tried only with a topology or a .crd suffix.
_AMBER_TEXT = {
    "RESTRT": rb".*\n *\d+(?: +\S+)* *\r?\n(?:[ \d-]{4}\.\d{7}){3}",
    "TRJ": rb".*\n(?:[ \d-]{4}\.\d{3}){10} *\r?\n",
}
XYZ_START = re.compile(rb" *\d+[ \r]*\n.*\n *[A-Z]\w{0,3}(?:[ \t]+-?\d[\d.]*){3}[ \t\r]*\n")
NAME_THEIR_ATOMS = ("CRD", "GRO")
# A PDB file with no periodic box declares a 1 Å cube, which must not be taken for one.
_SMALLEST_BOX = 5.0


class _Step(NamedTuple):
    positions: np.ndarray
    box: np.ndarray | None


class _Skipped(Enum):
    UNREADABLE = "unreadable frame"
    NO_POSITIONS = "frame without positions"


def trajectory_format(head: bytes, *, amber_text: bool = False) -> str | None:
    """MDAnalysis's name for the format of a file that starts with these bytes."""
    signatures = _SIGNATURES | (_AMBER_TEXT if amber_text else {})
    return next((name for name, start in signatures.items() if re.match(start, head)), None)


def read_trajectory(path: Path, topology: Path) -> Table:
    path.open("rb").close()  # So that a missing file is reported as one.
    named = {".gro": "GRO", ".pdb": "PDB", ".ent": "PDB"}.get(suffix_of(path))
    head = peek(path)
    if not head and path.is_file():
        raise ValueError("is empty")
    if path != topology and head.startswith((BOM_UTF16_LE, BOM_UTF16_BE, BOM_UTF8)):
        raise ValueError("starts with a byte-order mark; save the trajectory as plain ASCII text")
    kind = named or trajectory_format(head, amber_text=True)
    universe, residues, notes = read_topology(topology, kind if topology == path else None)
    mda = require("MDAnalysis", "structures", "trajectories")
    if not (records := torsions_of(residues)):
        return torsion_table([], "frame")
    rows = sum(len(record.labels) for record in records)
    if kind in ("GRO", "PDB"):
        used = np.unique([place for residue in residues for place in residue.places if place >= 0])
        steps = _text_steps(path, kind == "GRO", len(universe.atoms), used, path == topology)
    else:
        steps = _library_steps(universe, path, kind, topology, rows)
    skipped, periodic = Counter[_Skipped](), False
    for number, step in enumerate(steps):
        if isinstance(step, _Skipped):
            skipped[step] += 1
            continue
        check_cells(3 * rows * (number + 1))
        shortest = None
        if step.box is not None and min(step.box[:3]) > _SMALLEST_BOX:
            shortest, periodic = partial(mda.lib.distances.minimize_vectors, box=step.box), True
        for record in records:
            record.add(number, step.positions, shortest)
    if not records[0].frames:
        raise ValueError("has no complete frame of positions")
    table = torsion_table(records, "frame")
    if periodic:
        table.notes.append("Bonds that cross the periodic box were joined.")
    table.notes += notes
    for reason, count in skipped.items():
        table.dropped[reason.value] = count * len(records[0].labels)
        table.notes.append(f"{count:,} of {number + 1:,} frames were skipped: {reason.value}.")
    return table


def _library_steps(
    universe: "Universe", path: Path, kind: str | None, topology: Path, rows: int
) -> Iterator[_Step | _Skipped]:
    with parsing(f"a trajectory with the topology {topology.name}"):
        universe.load_new(str(path), format=kind)
    with closing(universe.trajectory) as reader:
        with parsing("a trajectory"):
            total = _frames_begun(reader, path)
        check_cells(3 * rows * total)
        frames, seen = iter(reader), 0
        while seen < total:
            try:
                with parsing("a trajectory"):
                    step = next(frames, None)
            except ValueError:
                # A run that was stopped leaves its last frame unfinished.
                if not 0 < seen == total - 1:
                    raise
                break
            if step is None:
                break
            seen += 1
            yield (
                _Step(step.positions, step.dimensions)
                if step.has_positions
                else _Skipped.NO_POSITIONS
            )
    yield from [_Skipped.UNREADABLE] * (total - seen)


def _frames_begun(reader: "ProtoReader", path: Path) -> int:
    """The number of frames, with an unfinished last one, which most readers do not count."""
    from MDAnalysis.lib.util import openany

    kind = reader.format if isinstance(reader.format, str) else reader.format[0]
    if kind == "DCD":
        dcd = reader._file
        rest = path.stat().st_size - dcd._header_size - dcd._firstframesize
        return 1 + math.ceil(rest / dcd._framesize)
    if kind in ("XTC", "TRR"):
        count = len(reader)
        try:
            reader[count - 1]
        except (OSError, EOFError):
            return count
        return count + (reader._xdr._bytes_tell() < path.stat().st_size)
    if kind not in ("TRJ", "LAMMPSDUMP", "XYZ"):
        return len(reader)
    with openany(str(path)) as stream:
        lines = max(number for number, line in enumerate(stream, 1) if line.strip())
    if kind == "TRJ":
        return math.ceil((lines - 1) / (reader.lines_per_frame + reader.periodic))
    return math.ceil(lines / (reader.n_atoms + (9 if kind == "LAMMPSDUMP" else 2)))


def _text_steps(
    path: Path, gro: bool, atoms: int, used: np.ndarray, whole: bool
) -> Iterator[_Step | _Skipped]:
    """The frames of a GRO or PDB file, with positions for the ``used`` atoms alone."""
    from MDAnalysis.lib.util import openany

    def lines() -> Iterator[str]:
        if whole:
            yield from decode(read_bytes(path), None)[0].split("\n")
        else:
            with parsing("a trajectory"), openany(str(path)) as stream:
                yield from stream

    for number, frame in enumerate(gro_frames(lines()) if gro else pdb_frames(lines())):
        found = frame.lines if gro else [x for x in frame.lines if x.startswith(ATOM_RECORDS)]
        if len(found) != atoms and not number:
            raise ValueError(
                f"has {len(found):,} atoms and its topology has {atoms:,}; "
                "they must have the same number of atoms"
            )
        if len(found) != atoms or (not gro and len(found[-1]) < 54):
            yield _Skipped.UNREADABLE
            continue
        # A GRO file's fields are as wide as the distance between its decimal points.
        start, width = (20, found[0][25:].find(".") + 1) if gro else (30, 8)
        fields = [slice(start + width * axis, start + width * (axis + 1)) for axis in range(3)]
        positions = np.zeros((atoms, 3), np.float32)
        with parsing(f"a trajectory, at frame {number}"):
            positions[used] = [[float(found[i][field]) for field in fields] for i in used]
            box = _gro_box(frame) if gro else _pdb_box(frame)
        yield _Step(positions * (10 if gro else 1), box)


def _gro_box(frame: Frame) -> np.ndarray | None:
    from MDAnalysis.lib.mdamath import triclinic_box

    sides = 10 * np.array(BOX_FIELD.findall(frame.box), np.float32)
    if not sides.any():
        return None
    vectors = np.pad(sides, (0, 9 - len(sides)))[[0, 3, 4, 5, 1, 6, 7, 8, 2]]
    return triclinic_box(*vectors.reshape(3, 3))


def _pdb_box(frame: Frame) -> np.ndarray | None:
    fields = re.findall(r"\d+\.\d+", frame.box[6:54])
    return np.array(fields, np.float32) if len(fields) == 6 else None
