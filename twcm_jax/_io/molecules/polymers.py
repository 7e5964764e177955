"""The atoms that define the torsions of proteins and nucleic acids, by the IUPAC rules."""

import re
from collections.abc import Container, Mapping
from typing import NamedTuple


class Polymer(NamedTuple):
    """A kind of chain. Each residue has numbered slots for its atoms, the main chain's first."""

    main_atoms: int
    main: Mapping[str, int]
    """The slot of each main-chain torsion's first atom. Slot -1 is in the residue before."""
    side: Mapping[str, tuple[int, int, int, int]]
    """The four slots of each other torsion."""
    usual: tuple[str, ...]
    """The columns that are read by default."""


# The slots are N, CA, C, CB, and then the side chain's γ, δ, ε and ζ atoms.
PROTEIN = Polymer(
    3,
    {"phi": -1, "psi": 0, "omega": 1},
    {"chi1": (0, 1, 3, 4), "chi2": (1, 3, 4, 5), "chi3": (3, 4, 5, 6), "chi4": (4, 5, 6, 7)},
    ("phi", "psi", "omega"),
)
# The slots are P, O5', C5', C4', C3', O3', O4', C1', and then two atoms of the base.
NUCLEIC_ACID = Polymer(
    6,
    {"alpha": -1, "beta": 0, "gamma": 1, "delta": 2, "epsilon": 3, "zeta": 4},
    {"chi": (6, 7, 8, 9)},
    ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi"),
)
POLYMERS = (PROTEIN, NUCLEIC_ACID)


class Atoms(NamedTuple):
    """What one residue puts in its polymer's slots."""

    polymer: Polymer
    names: tuple[str | None, ...]
    """None stands for an atom that is absent."""
    side_angles: int
    """How many of the polymer's other torsions this kind of residue has."""
    cap: bool = False
    """A cap has no angles of its own, but its atoms complete its neighbour's."""


_METHYL = ("CH3", "CA", "C")
_CAPS = {
    "ACE": ((), ("CH3", "CA"), ("C",)),
    "NH2": (("N",), (), ()),
    "NHE": (("N",), (), ()),
    **dict.fromkeys(("NME", "NMA", "NAC"), (("N",), _METHYL, ())),
}
# Atoms are named by their distance from CA, so one list serves modified residues too, and each
# force field's names for protonation states. It has no ring atom beyond δ, where the angles end.
_SIDE_CHAIN = (
    ("CB",),
    ("CG", "CG1", "SG", "OG", "OG1", "SE"),
    ("CD", "CD1", "OD1", "ND1", "SD", "SE"),
    ("CE", "NE", "OE1"),
    ("CZ", "NZ"),
)
_CHI_COUNT = {
    name: count
    for count, names in enumerate(
        [
            "ALA GLY",
            "CYS CYX CYM SEC SER THR VAL",
            "ASN ASP ASH HIS HID HIE HIP HSD HSE HSP ILE LEU PHE PRO TRP TYR",
            "GLN GLU GLH MET MSE",
            "ARG LYS LYN",
        ]
    )
    for name in names.split()
}
_SUGAR = ("P", "O5'", "C5'", "C4'", "C3'", "O3'", "O4'", "C1'")
_NUCLEOTIDE = re.compile(r"[DR]?[ACGTUI][35N]?|ADE|CYT|GUA|THY|URA")
MARKER_ATOMS = ("N", "CA", "C", "C4'", "C4*")
"""Every residue of a polymer has one of these, and most solvent has none."""


def residue_atoms(residue: str, atoms: Container[str]) -> Atoms | None:
    """The atoms that the residue's torsions need, or None if it belongs to no polymer."""
    return _amino_acid(residue, atoms) or _nucleotide(residue, atoms)


def _first(choices: tuple[str, ...], atoms: Container[str]) -> str | None:
    return next((name for name in choices if name in atoms), None)


def _amino_acid(residue: str, atoms: Container[str]) -> Atoms | None:
    cap = residue in _CAPS
    main = [_first(names, atoms) for names in _CAPS.get(residue, (("N",), ("CA",), ("C",)))]
    if 3 - main.count(None) < (1 if cap else 2):
        return None
    side: list[str | None] = []
    for choices in _SIDE_CHAIN:
        side.append(_first(tuple(name for name in choices if name not in side), atoms))
    present = max([*side, None].index(None) - 1, 0)
    return Atoms(PROTEIN, (*main, *side), _CHI_COUNT.get(residue, present), cap)


def _nucleotide(residue: str, atoms: Container[str]) -> Atoms | None:
    # Older files write a prime as a star.
    sugar = [_first((name, name.replace("'", "*")), atoms) for name in _SUGAR]
    # Ligands such as ATP have the sugar too, but give their phosphorus atoms other names.
    if sugar[1:6].count(None) > 2 or not (sugar[0] or _NUCLEOTIDE.fullmatch(residue)):
        return None
    if residue == "PSU":
        base = ("C5", "C4")  # Pseudouridine is joined to its sugar through a carbon.
    else:
        base = ("N9", "C4") if "N9" in atoms or "N7" in atoms else ("N1", "C2")
    return Atoms(NUCLEIC_ACID, (*sugar, *(_first((name,), atoms) for name in base)), 1)
