"""Molecular dynamics trajectories, through MDAnalysis, a frame at a time."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.formats.torsions import Backbone, Residue, backbone_atoms, backbone_table
from twcm_jax._io.source import check_cells, read_bytes
from twcm_jax._io.tables.table import Table

NEEDS_TOPOLOGY = {".xtc", ".trr", ".dcd", ".nc", ".ncdf", ".mdcrd", ".trj", ".h5md", ".lammpstrj"}
OWN_TOPOLOGY = {".gro"}
# Structures without a box carry a 1 Å cube in its place.
_SMALLEST_BOX = 5.0


def read_trajectory(path: Path, topology: Path) -> Table:
    path.open("rb").close()  # So that a missing file is reported as one.
    read_bytes(topology)  # It is parsed whole, so the size limit applies.
    mda = require("MDAnalysis", "structures", "trajectories")
    with parsing(f"a trajectory with the topology {topology.name}"):
        universe = mda.Universe(str(topology), str(path), to_guess=())
    with closing(universe.trajectory) as frames:
        with parsing("a protein with named atoms and residues"):
            residues, atoms = _backbone(universe)
        if not residues:
            return backbone_table([], "frame")
        check_cells(3 * len(residues) * len(frames))
        backbone, periodic = Backbone(residues), False
        with parsing("a trajectory"):
            for step in frames:
                positions = np.where(atoms[..., None] < 0, np.nan, step.positions[atoms])
                shortest = None
                if step.dimensions is not None and min(step.dimensions[:3]) > _SMALLEST_BOX:
                    shortest = partial(mda.lib.distances.minimize_vectors, box=step.dimensions)
                    periodic = True
                backbone.add(step.frame, positions, shortest)
        unread = len(frames) - len(backbone.frames)
    if not backbone.frames:
        raise ValueError("has no complete frame")
    table = backbone_table([backbone], "frame")
    if periodic:
        table.notes.append("Bonds that cross the periodic box were joined.")
    if any(getattr(universe.atoms, "altLocs", ())):
        table.notes.append("Where the backbone has alternative locations, the first was used.")
    if unread:
        table.dropped["unreadable frame"] = unread * int(backbone.own.sum())
    return table


def _backbone(universe: Any) -> tuple[list[Residue], np.ndarray]:
    """The residues, and the indices of their N, CA and C atoms, -1 where absent."""
    residues: list[Residue] = []
    indices = []
    for residue in universe.select_atoms("name N CA C").residues:
        # Reversed, so that the first of several alternative locations is the one that stays.
        atoms = dict(zip(residue.atoms.names[::-1], residue.atoms.indices[::-1], strict=True))
        if names := backbone_atoms(residue.resname, atoms):
            chain = getattr(residue.atoms[0], "chainID", "").strip() or residue.segid.strip()
            number = f"{residue.resid}{getattr(residue, 'icode', '')}".strip()
            # MDAnalysis calls the segment SYSTEM where the topology has none.
            label = Residue("" if chain == "SYSTEM" else chain, number, residue.resname)
            if residues and residues[-1][:2] == label[:2]:
                continue  # Another amino acid modelled at the same place.
            residues.append(label)
            indices.append([atoms.get(name, -1) for name in names])
    return residues, np.array(indices)
