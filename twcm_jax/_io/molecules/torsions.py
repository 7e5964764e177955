"""Torsion angles from atomic positions, a frame at a time, and the table that they make."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from twcm_jax._io.molecules.polymers import NUCLEIC_ACID, POLYMERS, PROTEIN, Atoms, Polymer
from twcm_jax._io.tables.table import TEXT, Column, Table

# Main-chain bonds measure up to 1.6 Å, and atoms that are not bonded stay beyond 2.4 Å.
_LONGEST_MAIN_BOND = 2.0
# A bond to selenium measures 1.95 Å.
_LONGEST_SIDE_BOND = 2.3
# Where several apply to an angle, the last is reported.
_MAIN_REASONS = ("missing backbone atom", "chain break", "chain terminus")
_SIDE_REASONS = ("missing side-chain atom", "broken side chain", "residue has no such angle")
_NO_ATOM, _BREAK, _UNDEFINED = 1, 2, 3
Shortest = Callable[[np.ndarray], np.ndarray]
"""Maps vectors of shape (k, 3) to their nearest periodic images."""


class Label(NamedTuple):
    chain: str
    number: str
    """With its insertion code, as in 52A."""
    name: str


class Residue(NamedTuple):
    label: Label
    atoms: Atoms
    places: tuple[int, ...]
    """For each slot, its atom's row in a frame's positions, or -1."""


class Torsions:
    """The residues of one kind of polymer, and the angles of each frame added to them."""

    def __init__(self, polymer: Polymer, residues: Sequence[Residue]) -> None:
        self.polymer = polymer
        labels = _separate_chains(residue.label for residue in residues)
        self.renamed = [x.chain for x in labels] != [r.label.chain or "-" for r in residues]
        own = np.array([not residue.atoms.cap for residue in residues], bool)
        self.labels = [labels[i] for i in np.flatnonzero(own)]
        chains = np.array([label.chain for label in labels])
        last = np.append(chains[1:] != chains[:-1], True)
        # A chain's last residue is tried against its first, which closes a cyclic chain.
        after = np.arange(1, len(residues) + 1)
        after[last] = np.flatnonzero(np.roll(last, 1))
        before, alone = np.argsort(after), after == np.arange(len(after))

        # The main chain runs from the residue before to the second atom of the residue after.
        places, k = np.array([residue.places for residue in residues]), polymer.main_atoms
        path = np.column_stack([places[before, k - 1], places[:, :k], places[after, :2]])
        past_end = np.zeros((len(residues), k + 2), bool)
        past_end[:, 0], past_end[:, k] = last[before], last
        starts = [start + 1 for start in polymer.main.values()]
        quads = np.stack(
            [path[:, start : start + 4] for start in starts]
            + [places[:, slots] for slots in polymer.side.values()]
        )[:, own]
        self.past_end = np.stack([past_end[own, start : start + 3] for start in starts])
        counts = np.array([residue.atoms.side_angles for residue in residues])[own]
        self.undefined = np.concatenate(
            [
                self.past_end.any(axis=-1) & alone[own],
                np.arange(len(polymer.side))[:, None] >= counts,
            ]
        )
        # Neighbouring torsions share bonds, and each is measured once.
        pairs = np.stack([quads[..., :3], quads[..., 1:]], axis=-1)
        self.bonds, inverse = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
        self.bond_index = inverse.reshape(pairs.shape[:-1])
        longest = [_LONGEST_MAIN_BOND] * len(starts) + [_LONGEST_SIDE_BOND] * len(polymer.side)
        self.longest = np.reshape(longest, (-1, 1, 1))
        self.frames: list[int] = []
        self.angles: list[np.ndarray] = []
        self.reasons: list[np.ndarray] = []

    def add(self, frame: int, positions: np.ndarray, shortest: Shortest | None = None) -> None:
        """Add a frame's positions, of shape (atoms, 3), in Å."""
        ends = positions[self.bonds].astype(np.float64)
        vectors = ends[:, 1] - ends[:, 0]
        vectors[(self.bonds < 0).any(axis=1)] = np.nan
        if shortest is not None:
            known = np.isfinite(vectors).all(axis=-1)
            vectors[known] = shortest(vectors[known])
        length = np.linalg.norm(vectors, axis=-1)[self.bond_index]
        state = np.where((length > self.longest) | (length == 0), _BREAK, np.isnan(length))
        main = state[: len(self.past_end)]
        main[self.past_end & (main > 0)] = _UNDEFINED
        reasons = np.where(self.undefined, _UNDEFINED, state.max(axis=-1)).astype(np.int8)
        angles, defined = np.full(reasons.shape, np.nan), reasons == 0
        angles[defined] = _torsion(*vectors[self.bond_index[defined].T])
        self.frames.append(frame)
        self.angles.append(angles)
        self.reasons.append(reasons)


def torsions_of(residues: Sequence[Residue]) -> list[Torsions]:
    """An empty record of angles for each kind of polymer among these residues."""
    kinds = [(kind, [r for r in residues if r.atoms.polymer is kind]) for kind in POLYMERS]
    return [Torsions(kind, own) for kind, own in kinds if not all(r.atoms.cap for r in own)]


def _torsion(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The IUPAC torsion about bond b, in degrees: clockwise is positive, seen along the bond."""
    normal = np.cross(b, c)
    sine = np.linalg.norm(b, axis=-1) * np.vecdot(a, normal)
    return np.degrees(np.arctan2(sine, np.vecdot(np.cross(a, b), normal)))


def _separate_chains(labels: Iterable[Label]) -> list[Label]:
    """Start a new chain where a residue number comes again, so that chain and number are unique."""
    copies: Counter[str] = Counter()
    seen = set()
    separate = []
    for chain, number, name in labels:
        chain = chain or "-"
        if (chain, copies[chain], number) in seen:
            copies[chain] += 1
        seen.add((chain, copies[chain], number))
        suffix = f".{copies[chain] + 1}" if copies[chain] else ""
        separate.append(Label(chain + suffix, number, name))
    return separate


def torsion_table(records: Sequence[Torsions], frame_name: str) -> Table:
    """One row for each residue in each frame: the amino acids, and then the nucleotides."""
    if not records:
        raise ValueError(
            "has no protein backbone and no nucleic acid: no residue has atoms named N, CA and C, "
            "or O5', C5', C4', C3' and O3'"
        )
    records = sorted(records, key=lambda record: POLYMERS.index(record.polymer))
    labels: list[Label] = []
    codes, frames = [], []
    for record in records:
        count = len(record.labels)
        codes.append(np.tile(np.arange(count, dtype=np.int32) + len(labels), len(record.frames)))
        frames.append(np.repeat(record.frames, count))
        labels += record.labels
    residue = np.concatenate(codes)
    columns = [Column(frame_name, np.concatenate(frames), label=True, circular=False)]
    for name, cells in zip(("chain", "resnum", "resname"), np.array(labels, TEXT).T, strict=True):
        columns.append(Column(name, cells, residue, label=True, circular=False))
    kinds = [kind for kind in POLYMERS if any(record.polymer is kind for record in records)]
    for kind in kinds:
        scope = np.repeat([record.polymer is kind for record in records], list(map(len, codes)))
        columns += _angle_columns([record for record in records if record.polymer is kind], scope)

    table = Table(columns, np.arange(1, len(residue) + 1), decimal=".", usual=kinds[0].usual)
    if PROTEIN in kinds:
        table.notes.append(
            "omega is the peptide bond after the residue: CA(i), C(i), N(i+1), CA(i+1)."
        )
    if len(kinds) > 1:
        table.notes.append(
            f"The nucleic acid has columns of its own: {', '.join(NUCLEIC_ACID.usual)}."
        )
    if any(record.renamed for record in records):
        table.notes.append(
            "Residue numbers repeat within a chain, so each repeat is a chain of its own."
        )
    return table


def _angle_columns(records: Sequence[Torsions], scope: np.ndarray) -> list[Column]:
    polymer, columns = records[0].polymer, []
    for j, name in enumerate([*polymer.main, *polymer.side]):
        values, why = np.full(len(scope), np.nan), np.zeros(len(scope), np.int8)
        values[scope] = np.concatenate([frame[j] for r in records for frame in r.angles])
        why[scope] = np.concatenate([frame[j] for r in records for frame in r.reasons])
        reasons = enumerate(_MAIN_REASONS if name in polymer.main else _SIDE_REASONS, 1)
        gaps = {reason: mask for code, reason in reasons if (mask := why == code).any()}
        if not scope.all():
            gaps[_SIDE_REASONS[-1]] = ~scope | gaps.get(_SIDE_REASONS[-1], False)
        columns.append(
            Column(name, values, circular=True, units="degrees", exact=True, gaps=gaps, scope=scope)
        )
    return columns
