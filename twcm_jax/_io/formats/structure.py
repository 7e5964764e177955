"""PDB and mmCIF files, through gemmi."""

import re
from typing import Any

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.formats.torsions import Backbone, Residue, backbone_atoms, backbone_table
from twcm_jax._io.tables.table import Table

PDB_RECORD = re.compile(r"^(?:ATOM  |HETATM).{24}(?:[ \d-]{4}\.\d{3}){3}", re.MULTILINE)
CIF_START = re.compile(r"^data_\S*\s+(?:#.*\n\s*){0,20}(?:_\w+\.|loop_)", re.MULTILINE)


def read_structure(text: str, *, cif: bool) -> Table:
    gemmi = require("gemmi", "structures", "PDB and mmCIF files")
    with parsing("an mmCIF file" if cif else "a PDB file"):
        if cif:
            structure = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        else:
            # Simulation programs often end a chain with TER and give it no letter.
            structure = gemmi.read_pdb_string(text, split_chain_on_ter=True)
    backbones: list[Backbone] = []
    previous: list[Residue] = []
    alternatives = False
    for model in structure:
        residues, positions, has_alternatives = _backbone(model)
        alternatives |= has_alternatives
        if residues:
            if residues != previous:
                backbones.append(Backbone(residues))
            backbones[-1].add(model.num, np.array(positions))
            previous = residues
    table = backbone_table(backbones, "model")
    if alternatives:
        table.notes.append("Where the backbone has alternative locations, the first was used.")
    return table


def _backbone(model: Any) -> tuple[list[Residue], list[list[list[float]]], bool]:
    residues: list[Residue] = []
    positions = []
    alternatives = False
    for chain in model:
        for residue in chain:
            atoms: dict[str, list[Any]] = {}
            for atom in residue:
                atoms.setdefault(atom.name, []).append(atom)
            if not (names := backbone_atoms(residue.name, atoms)):
                continue
            label = Residue(chain.name.strip(), str(residue.seqid).strip(), residue.name)
            copies = [atoms[name] for name in names if name]
            if any(len({atom.altloc for atom in same}) < len(same) for same in copies):
                raise ValueError(
                    f"residue {label.name} {label.number} comes twice in one chain; "
                    "separate chains with TER records and frames with MODEL records"
                )
            alternative = any(same[0].has_altloc() for same in copies)
            alternatives |= alternative
            if alternative and residues and residues[-1][:2] == label[:2]:
                continue  # Another amino acid modelled at the same place.
            residues.append(label)
            positions.append([atoms[n][0].pos.tolist() if n else [np.nan] * 3 for n in names])
    return residues, positions, alternatives
