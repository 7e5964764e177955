"""A trajectory's atoms and residues, through MDAnalysis, numbered as their own file has them."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.molecules.frames import ATOM_RECORDS, gro_frames, pdb_frames
from twcm_jax._io.molecules.polymers import MARKER_ATOMS, residue_atoms
from twcm_jax._io.molecules.structure import ALTERNATIVES
from twcm_jax._io.molecules.torsions import Label, Residue
from twcm_jax._io.source import decode, read_bytes, suffix_of

if TYPE_CHECKING:
    from MDAnalysis import Universe


class Topology(NamedTuple):
    universe: "Universe"
    residues: list[Residue]
    notes: list[str]


def read_topology(path: Path, kind: str | None = None) -> Topology:
    """``kind`` is MDAnalysis's name for the format, where the suffix may not give it."""
    data = read_bytes(path)  # It is parsed whole, so the size limit applies.
    mda = require("MDAnalysis", "structures", "trajectories")
    suffix, notes = f".{kind.lower()}" if kind else suffix_of(path), []
    # Residue numbers are read here, because MDAnalysis takes any fall in them for an overflow, and
    # renumbers a TPR file's from 1.
    numbers: dict[int, str] = {}
    with parsing(f"a trajectory with the topology {path.name}"):
        if suffix in (".pdb", ".ent", ".gro"):
            gro, text = suffix == ".gro", decode(data, None)[0].split("\n")
            first = next(gro_frames(text) if gro else pdb_frames(text), None)
            if first is None or not first.lines:
                raise ValueError("it has no complete frame")
            lines = first.lines if gro else [x for x in first.lines if x.startswith(ATOM_RECORDS)]
            whole = ["", str(len(lines)), *lines, first.box] if gro else [*lines, "END"]
            stream = io.StringIO("\n".join([*whole, ""]))
            universe = mda.Universe(stream, format="GRO" if gro else "PDB", to_guess=())
            starts = np.unique(universe.atoms.resindices, return_index=True)[1]
            numbers = dict(enumerate(_written_numbers([lines[i] for i in starts], gro)))
        else:
            universe = mda.Universe(_parsed(path, kind), to_guess=())
    if suffix == ".tpr":
        try:
            with parsing("a TPR file"):
                numbers = _tpr_numbers(data, universe)
        except ValueError:
            notes.append(
                f"The residue numbers in {path.name} could not be read, so they count from 1."
            )
    with parsing("a molecule with named atoms and residues"):
        residues = _residues(universe, numbers)
    if any(getattr(universe.atoms, "altLocs", ())):
        notes.append(ALTERNATIVES)
    return Topology(universe, residues, notes)


def _written_numbers(lines: list[str], gro: bool) -> Iterator[str]:
    """The number on each residue's line, counted on where it overflows its field to 0."""
    carried, previous, chain = 0, "", ""
    for line in lines:
        number, full = (line[:5].strip(), "99999") if gro else (line[22:27].strip(), "9999")
        if not gro and line[21] != chain:
            carried, previous, chain = 0, "", line[21]
        if (previous, number) == (full, "0"):
            carried += int(full) + 1
        yield str(int(number) + carried) if carried and number.isdecimal() else number
        previous = number


def _parsed(path: Path, kind: str | None) -> object:
    """The topology alone: given a path, MDAnalysis would look for positions in the file too."""
    from MDAnalysis.topology.core import get_parser_for

    with get_parser_for(str(path), format=kind)(str(path)) as parser:
        return parser.parse()


def _residues(universe: "Universe", numbers: dict[int, str]) -> list[Residue]:
    residues: list[Residue] = []
    marked = [name in MARKER_ATOMS for name in universe.atoms.names]
    for residue in universe.atoms[marked].residues:
        # Reversed, so that the first of several alternative locations is the one that stays.
        atoms = dict(zip(residue.atoms.names[::-1], residue.atoms.indices[::-1], strict=True))
        if wanted := residue_atoms(residue.resname, atoms):
            chain = getattr(residue.atoms[0], "chainID", "").strip() or residue.segid.strip()
            number = f"{residue.resid}{getattr(residue, 'icode', '')}".strip()
            # MDAnalysis calls the segment SYSTEM where the topology has none.
            label = Label(
                "" if chain == "SYSTEM" else chain, numbers.get(residue.ix, number), residue.resname
            )
            if residues and residues[-1].label[:2] == label[:2]:
                continue  # Another residue modelled at the same place.
            places = tuple(int(atoms.get(name, -1)) for name in wanted.names)
            residues.append(Residue(label, wanted, places))
    return residues


def _tpr_numbers(contents: bytes, universe: "Universe") -> dict[int, str]:
    """The numbers that GROMACS shows, by residue index, for molecules of several residues."""
    from MDAnalysis.topology.tpr import setting, utils

    data = utils.TPXUnpacker(contents)
    header = utils.read_tpxheader(data)
    version = header.fver
    if version < 63:
        return {}  # These files store no numbers.
    if version >= setting.tpxv_AddSizeField and header.fgen >= 27:
        data = utils.TPXUnpacker2020.from_unpacker(data)
    if header.bBox:
        utils.extract_box_info(data, version)
    utils.ndo_real(data, header.ngtc * (2 if version < 69 else 1))
    symbols = utils.do_symtab(data)
    utils.do_symstr(data, symbols)
    utils.do_ffparams(data, version)
    stored: dict[str, list[str]] = {}
    for _ in range(data.unpack_int()):
        start = data.get_position()
        name = utils.do_symstr(data, symbols).decode()
        atoms, residues = data.unpack_int(), data.unpack_int()
        for _ in range(atoms):
            utils.do_atom(data, version)
        utils.ndo_int(data, 3 * atoms)  # Each atom's name and its two types.
        stored[name] = []
        for _ in range(residues):
            _name, number, insertion = data.unpack_int(), data.unpack_int(), data.unpack_uchar()
            stored[name].append(f"{number}{chr(insertion)}".strip(" \0"))
        data.set_position(start)
        utils.do_moltype(data, symbols, version)

    numbers: dict[int, str] = {}
    starts: dict[int, int] = {}
    molecules = zip(universe.residues.molnums.tolist(), universe.residues.moltypes, strict=True)
    for index, (molecule, kind) in enumerate(molecules):
        if len(stored[kind]) > 1:
            numbers[index] = stored[kind][index - starts.setdefault(molecule, index)]
    return numbers
