"""PDB and mmCIF files, through gemmi, and PQR files."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.molecules.frames import ATOM_RECORDS, Frame, pdb_frames
from twcm_jax._io.molecules.polymers import residue_atoms
from twcm_jax._io.molecules.torsions import Label, Residue, Torsions, torsion_table, torsions_of
from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables.table import Table

if TYPE_CHECKING:
    import gemmi

PDB_RECORD = re.compile(r"^(?:ATOM  |HETATM).{24}(?:[ \d-]{4}\.\d{3}){3}", re.MULTILINE)
CIF_START = re.compile(r"^data_\S*\s+(?:#.*\n\s*){0,20}(?:_\w+\.|loop_)", re.MULTILINE)
# Spaces separate a PQR file's fields, but a wide one may touch the field before it.
PQR_RECORD = re.compile(
    r"^(?:ATOM|HETATM)[ \t]*\d+[ \t]+(?P<atom>\S{1,4})[ \t]*(?P<residue>\w{1,4})[ \t]+"
    r"(?P<chain>[A-Za-z]?|\w+(?=[ \t]))[ \t]*(?P<number>-?\d+[A-Za-z]?)"
    r"(?P<floats>(?:(?:[ \t]+-?|-)\d+\.\d+){5})(?:[ \t]+\w{1,2})?[ \t]*$",
    re.MULTILINE,
)
ALTERNATIVES = "Where atoms have alternative locations, the first was used."


class _Atom(NamedTuple):
    altloc: str
    position: list[float]


_Model = Iterable[tuple[Label, dict[str, list[_Atom]]]]
"""Each residue, with every copy of each of its atoms."""


def read_pdb(text: str) -> Table:
    gemmi = require("gemmi", "structures", "PDB and mmCIF files")

    def parse(frame: Frame) -> _Model:
        with parsing("a PDB file"):
            # Simulation programs often end a chain with TER and give it no letter.
            models = gemmi.read_pdb_string("\n".join([*frame.lines, ""]), split_chain_on_ter=True)
        return _gemmi_residues(models[0])

    frames = pdb_frames(line for _, line in numbered_lines(text))
    return _table((frame.number, parse(frame)) for frame in frames)


def read_cif(text: str) -> Table:
    gemmi = require("gemmi", "structures", "PDB and mmCIF files")
    with parsing("an mmCIF file"):
        blocks = [gemmi.make_structure_from_block(block) for block in gemmi.cif.read_string(text)]
    return _table((model.num, _gemmi_residues(model)) for block in blocks for model in block)


def read_pqr(text: str) -> Table:
    frames = pdb_frames((line for _, line in numbered_lines(text)), width=None)
    return _table((frame.number, _pqr_residues(frame)) for frame in frames)


def _gemmi_residues(model: "gemmi.Model") -> _Model:
    for chain in model:
        for residue in chain:
            if len(residue) == 1 and residue.is_water():
                continue
            atoms: dict[str, list[_Atom]] = {}
            for atom in residue:
                found = _Atom(atom.altloc.strip("\0"), atom.pos.tolist())
                atoms.setdefault(atom.name, []).append(found)
            yield Label(chain.name.strip(), str(residue.seqid).strip(), residue.name), atoms


def _pqr_residues(frame: Frame) -> _Model:
    def records() -> Iterator[re.Match[str]]:
        for line in frame.lines:
            if record := PQR_RECORD.match(line):
                yield record
            elif line.startswith(ATOM_RECORDS):
                raise ValueError(f"cannot be read as a PQR file at {' '.join(line.split())[:80]!r}")

    for label, group in groupby(records(), lambda r: Label(r["chain"], r["number"], r["residue"])):
        atoms: dict[str, list[_Atom]] = {}
        for record in group:
            position = list(map(float, record["floats"].replace("-", " -").split()[:3]))
            atoms.setdefault(record["atom"], []).append(_Atom("", position))
        yield label, atoms


def _table(models: Iterable[tuple[int | None, _Model]]) -> Table:
    records: list[Torsions] = []
    current: list[Torsions] = []
    previous: list[Residue] = []
    numbers: list[int | None] = []
    alternatives = differ = False
    for number, model in models:
        residues, positions, has_alternatives = _polymer_residues(model)
        alternatives |= has_alternatives
        if not residues:
            continue
        if residues != previous:
            differ, previous, current = bool(previous), residues, torsions_of(residues)
            records += current
        for record in current:
            record.add(len(numbers), positions)
        numbers.append(number)
    table = torsion_table(records, "model")
    distinct = None not in numbers and len(set(numbers)) == len(numbers)
    table.columns[0].cells = np.array(numbers if distinct else range(1, len(numbers) + 1))[
        table.columns[0].cells
    ]
    if len(numbers) > 1 and not distinct:
        table.notes.append(f"The {len(numbers):,} frames were numbered from 1, as models.")
    if differ:
        table.notes.append("The models do not all have the same residues and atoms.")
    if alternatives:
        table.notes.append(ALTERNATIVES)
    return table


def _polymer_residues(model: _Model) -> tuple[list[Residue], np.ndarray, bool]:
    """The residues, the positions of their atoms, and whether any atom has several."""
    residues: list[Residue] = []
    positions: list[list[float]] = []
    alternatives = False
    for label, atoms in model:
        if not (wanted := residue_atoms(label.name, atoms)):
            continue
        main = [atoms[name] for name in wanted.names[: wanted.polymer.main_atoms] if name]
        if any(len({atom.altloc for atom in same}) < len(same) for same in main):
            raise ValueError(
                f"residue {label.name} {label.number} comes twice in one chain; "
                "separate chains with TER records and frames with MODEL or END records"
            )
        alternatives |= any(atoms[name][0].altloc for name in wanted.names if name)
        same_place = residues and residues[-1].label[:2] == label[:2]
        if same_place and any(same[0].altloc for same in main):
            continue  # Another residue modelled at the same place.
        places = []
        for name in wanted.names:
            places.append(len(positions) if name else -1)
            if name:
                positions.append(atoms[name][0].position)
        residues.append(Residue(label, wanted, tuple(places)))
    return residues, np.array(positions), alternatives
