"""Backbone torsion angles from atomic positions.

For residue i, φ turns about N(i)-CA(i), ψ about CA(i)-C(i), and ω about C(i)-N(i+1): the peptide
bond after the residue.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from twcm_jax._io.tables.table import TEXT, Column, Table

# Peptide bonds measure 1.33 Å, and atoms that are not bonded stay beyond 2.5 Å.
_LONGEST_BOND = 2.0
# Caps have no angles of their own, but their atoms complete their neighbour's.
_METHYL = ("CH3", "CA", "C")
_CAPS = {
    "ACE": ((), ("CH3", "CA"), ("C",)),
    "NH2": (("N",), (), ()),
    "NHE": (("N",), (), ()),
    **dict.fromkeys(("NME", "NMA", "NAC"), (("N",), _METHYL, ())),
}
# Where several apply to an angle, the last is reported.
_REASONS = ("missing backbone atom", "chain break", "chain terminus")
_NO_ATOM, _BREAK, _TERMINUS = 1, 2, 3


class Residue(NamedTuple):
    chain: str
    number: str
    """With its insertion code, as in 52A."""
    name: str


def backbone_atoms(residue: str, atoms: Container[str]) -> list[str | None] | None:
    """The names of the atoms that serve as N, CA and C, or None if this is no amino acid or cap."""
    choices = _CAPS.get(residue, (("N",), ("CA",), ("C",)))
    found = [next((name for name in names if name in atoms), None) for names in choices]
    return found if 3 - found.count(None) >= (1 if residue in _CAPS else 2) else None


class Backbone:
    """A sequence of residues, and the angles of each frame added to it."""

    def __init__(self, residues: Sequence[Residue]) -> None:
        self.residues = _separate_chains(residues)
        self.renamed = [r.chain for r in self.residues] != [r.chain or "-" for r in residues]
        self.own = np.array([r.name not in _CAPS for r in residues], bool)
        chains = np.array([r.chain for r in self.residues])
        self.last = np.append(chains[1:] != chains[:-1], True)
        # A chain's last residue is tried against its first, which closes a cyclic peptide.
        self.following = np.arange(1, len(residues) + 1)
        self.following[self.last] = np.flatnonzero(np.roll(self.last, 1))
        self.preceding = np.argsort(self.following)
        self.frames: list[int] = []
        self.angles: list[np.ndarray] = []
        self.reasons: list[np.ndarray] = []

    def add(
        self,
        frame: int,
        positions: np.ndarray,
        shortest: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """Add positions of shape (residues, 3, 3): N, CA and C in Å, with NaN for an absent atom.

        ``shortest`` maps vectors of shape (k, 3) to their nearest periodic images.
        """
        n, ca, c = positions.astype(np.float64).transpose(1, 0, 2)
        after, before = self.following, self.preceding
        bonds = np.stack([ca - n, c - ca, n[after] - c])
        if shortest is not None:
            known = np.isfinite(bonds).all(axis=-1)
            bonds[known] = shortest(bonds[known])
        length = np.linalg.norm(bonds, axis=-1)
        broken = (length > _LONGEST_BOND) | (length == 0)
        state = np.select([np.isnan(length), broken], [_NO_ATOM, _BREAK], 0)
        state[2, self.last & (state[2] > 0)] = _TERMINUS
        state[2, after == np.arange(len(after))] = _TERMINUS

        # The five bonds from C(i-1) to CA(i+1). Each angle takes three in a row.
        path = [bonds[2, before], *bonds, bonds[0, after]]
        states = np.stack([state[2, before], *state, state[0, after]])
        angles = np.stack([_torsion(*path[k : k + 3]) for k in range(3)])
        reasons = np.stack([states[k : k + 3].max(axis=0) for k in range(3)])
        angles[reasons > 0] = np.nan
        self.frames.append(frame)
        self.angles.append(angles[:, self.own])
        self.reasons.append(reasons[:, self.own].astype(np.int8))


def _torsion(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The IUPAC torsion about bond b, in degrees: clockwise is positive, seen along the bond."""
    normal = np.cross(b, c)
    sine = np.linalg.norm(b, axis=-1) * np.vecdot(a, normal)
    return np.degrees(np.arctan2(sine, np.vecdot(np.cross(a, b), normal)))


def _separate_chains(residues: Iterable[Residue]) -> list[Residue]:
    """Start a new chain where a residue number comes again, so that chain and number are unique."""
    copies: Counter[str] = Counter()
    seen = set()
    separate = []
    for chain, number, name in residues:
        chain = chain or "-"
        if (chain, copies[chain], number) in seen:
            copies[chain] += 1
        seen.add((chain, copies[chain], number))
        suffix = f".{copies[chain] + 1}" if copies[chain] else ""
        separate.append(Residue(chain + suffix, number, name))
    return separate


def backbone_table(backbones: Sequence[Backbone], frame_name: str) -> Table:
    """One row for each residue in each frame."""
    labels: list[tuple[str, ...]] = []
    codes, frames = [], []
    for backbone in backbones:
        residues, count = backbone.residues, int(backbone.own.sum())
        codes.append(np.tile(np.arange(count, dtype=np.int32) + len(labels), len(backbone.frames)))
        frames.append(np.repeat(backbone.frames, count))
        labels += [residues[i] for i in np.flatnonzero(backbone.own)]
    if not labels:
        raise ValueError("has no protein backbone: no residue has atoms named N, CA and C")
    angles = np.concatenate([frame for b in backbones for frame in b.angles], axis=1)
    reasons = np.concatenate([frame for b in backbones for frame in b.reasons], axis=1)
    residue = np.concatenate(codes)
    columns = [Column(frame_name, np.concatenate(frames), label=True, circular=False)]
    for name, cells in zip(("chain", "resnum", "resname"), np.array(labels, TEXT).T, strict=True):
        columns.append(Column(name, cells, residue, label=True, circular=False))
    for name, values, why in zip(("phi", "psi", "omega"), angles, reasons, strict=True):
        gaps = {reason: why == code for code, reason in enumerate(_REASONS, 1)}
        columns.append(Column(name, values, circular=True, units="degrees", missing=(), gaps=gaps))
    notes = ["omega is the peptide bond after the residue: CA(i), C(i), N(i+1), CA(i+1)."]
    if any(backbone.renamed for backbone in backbones):
        notes.append("Residue numbers repeat within a chain, so each repeat is a chain of its own.")
    return Table(columns, np.arange(1, len(residue) + 1), notes=notes, decimal=".")
