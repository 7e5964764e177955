"""Torsions of a deposited structure, against those of gemmi and MDAnalysis.

The file is the first model of wwPDB entry 1LCD (CC0), a lac repressor headpiece bound to DNA, by
Chuprina, Rullmann, Lamerichs, van Boom, Boelens and Kaptein.
"""

import warnings
from pathlib import Path

import numpy as np
import pytest

from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")
ENTRY = Path(__file__).parent / "cases" / "1lcd.pdb.gz"
# The atoms after N, CA and CB that IUPAC names for each side chain's torsions.
SIDE_CHAINS = {
    "ARG": "CG CD NE CZ",
    "LYS": "CG CD CE NZ",
    "MET": "CG SD CE",
    "ILE": "CG1 CD1",
    "HIS": "CG ND1",
    "PRO": "CG CD",
    "CYS": "SG",
    "SER": "OG",
    "THR": "OG1",
    "VAL": "CG1",
    **dict.fromkeys(("GLN", "GLU"), "CG CD OE1"),
    **dict.fromkeys(("ASN", "ASP"), "CG OD1"),
    **dict.fromkeys(("LEU", "PHE", "TRP", "TYR"), "CG CD1"),
}


def by_residue(columns, topology):
    data = read(ENTRY, columns, by="chain,resnum", missing="keep", topology=topology)
    return dict(zip(data.groups, data.values, strict=True))


@pytest.mark.parametrize("topology", [None, ENTRY])
def test_side_chains_agree_with_gemmi(topology):
    expected = {}
    for residue in gemmi.read_structure(str(ENTRY))[0]["A"]:
        if residue.name in SIDE_CHAINS:
            names = ["N", "CA", "CB", *SIDE_CHAINS[residue.name].split()]
            atoms = [residue[name][0].pos for name in names]
            chi = [gemmi.calculate_dihedral(*atoms[j : j + 4]) for j in range(len(atoms) - 3)]
            expected["A", str(residue.seqid)] = chi + [np.nan] * (4 - len(chi))
    found = by_residue("chi1,chi2,chi3,chi4", topology)
    assert list(found) == list(expected) and len(found) > 40
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-5)


@pytest.mark.parametrize("topology", [None, ENTRY])
def test_dna_agrees_with_mdanalysis(topology):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        universe = pytest.importorskip("MDAnalysis").Universe(str(ENTRY))
        from MDAnalysis.analysis.nuclinfo import tors
    found = by_residue("alpha,beta,gamma,delta,epsilon,zeta,chi", topology)
    inner = {key: angles for key, angles in found.items() if np.isfinite(angles).all()}
    assert (len(found), len(inner)) == (22, 18)
    for (chain, number), angles in inner.items():
        gap = angles - np.radians(tors(universe, chain, int(number)))
        assert np.abs(np.angle(np.exp(1j * gap))).max() < 1e-5
