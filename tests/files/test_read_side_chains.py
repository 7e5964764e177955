"""The torsions of side chains and nucleic acids."""

import numpy as np
import pytest
from molecules import ANGLES, CHAIN, assert_angles, atom, place, records, save

from twcm_jax._data.datasets import load_dataset
from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")


SIDE_CHAINS = {
    "GLY": "",
    "LYS": "CB CG CD CE NZ",
    "THR": "CB OG1",
    "HSD": "CB CG ND1",
    "ALA": "CB",
    "MSE": "CB CG SE CE",
    "ARG": "CB CG CD NE CZ",
    "ILE": "CB CG1 CD",
}
CHI = np.random.default_rng(7).uniform(-180, 180, (8, 4))
CHI[np.arange(4) >= np.array([len(x.split()) - 1 for x in SIDE_CHAINS.values()])[:, None]] = np.nan


def with_side_chains():
    lines = []
    for i, ((resname, names), (n, ca, c)) in enumerate(
        zip(SIDE_CHAINS.items(), CHAIN, strict=True)
    ):
        lines += records(CHAIN[i : i + 1], i + 1, resname=resname)
        path = [n, ca, place(c, n, ca, 1.53, 110, -122)]
        for chi in CHI[i][np.isfinite(CHI[i])]:
            path.append(place(*path[-3:], 1.53, 112, chi))
        # These atoms lie on the same branches, and define no angle.
        decoys = {"THR": "CG2", "ILE": "CG2", "HSD": "CD2 CE1", "ARG": "NH1"}.get(resname, "")
        lines += [atom(name, ca + 1, i + 1, resname=resname) for name in decoys.split()]
        pairs = zip(names.split(), path[2:], strict=False)
        lines += [atom(name, xyz, i + 1, resname=resname) for name, xyz in pairs]
    return lines


@pytest.mark.parametrize("as_trajectory", [False, True])
def test_side_chains(tmp_path, as_trajectory):
    path = save(tmp_path, with_side_chains())
    topology = path if as_trajectory else None
    assert read(path, topology=topology).columns == ("phi", "psi", "omega")
    data = read(path, "chi1,chi2,chi3,chi4", missing="keep", topology=topology)
    np.testing.assert_allclose(np.degrees(data.values), CHI[[1, 2, 3, 5, 6, 7]], atol=0.2)
    assert data.dropped == {"nothing observed": 2}
    assert data.missing == {"residue has no such angle": 8}


def test_unfinished_side_chain(tmp_path):
    lines = [line for line in with_side_chains() if " CE  LYS" not in line]
    data = read(save(tmp_path, lines), "chi1,chi2,chi3", by="resname")
    assert data.groups == (("MSE",), ("ARG",))
    assert data.dropped == {"residue has no such angle": 5, "missing side-chain atom": 1}
    with pytest.raises(ValueError, match="nothing is observed in chi1"):
        read(save(tmp_path, records(CHAIN)), "phi,chi1", missing="keep")


NUCLEIC = np.random.default_rng(3).uniform(-180, 180, (4, 7))


def nucleotides(prime="'"):
    main = [np.array([40.0, 0, 0]), np.array([41.5, 0, 0]), np.array([42.0, 1.4, 0])]
    for torsion in NUCLEIC[:, :6].ravel()[1:-2]:
        main.append(place(*main[-3:], 1.5, 112, torsion))
    lines = []
    for i, (resname, base) in enumerate(
        [("G", "N9 C4"), ("DT", "N1 C2"), ("PSU", "C5 C4"), ("RA3", "N9 C4")]
    ):
        path = main[6 * i : 6 * i + 6]
        path.append(place(*path[1:4], 1.45, 109, 60))
        path.append(place(path[2], path[3], path[6], 1.42, 109, 120))
        path.append(place(path[3], *path[-2:], 1.47, 109, -130))
        path.append(place(*path[-3:], 1.37, 126, NUCLEIC[i, 6]))
        names = f"P O5' C5' C4' C3' O3' O4' C1' {base}".replace("'", prime).split()
        atoms = dict.fromkeys(["N1", "C2", "C4"], path[0]) | dict(zip(names, path, strict=True))
        lines += [atom(name, xyz, i + 1, resname=resname, chain="R") for name, xyz in atoms.items()]
    return lines


@pytest.mark.parametrize("prime", ["'", "*"])
def test_nucleic_acids(tmp_path, prime):
    path = save(tmp_path, nucleotides(prime))
    expected = NUCLEIC.copy()
    expected[0, 0] = expected[-1, 4:6] = np.nan
    for topology in (None, path):
        data = read(path, missing="keep", topology=topology)
        assert data.columns == ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi")
        np.testing.assert_allclose(np.degrees(data.values), expected, atol=0.2)
        assert data.missing == {"chain terminus": 3}


def test_a_complex_gives_the_polymer_that_is_asked_for(tmp_path):
    path = save(tmp_path, nucleotides() + records(CHAIN))
    protein = read(path)
    assert_angles(protein, ANGLES[1:-1])
    assert (protein.dropped, protein.rows[0]) == ({"chain terminus": 2}, 2)
    assert_angles(read(path, "delta,chi"), NUCLEIC[:, [3, 6]])
    assert read(path, "delta,chi").chains().values.shape == (1, 4, 2)


def test_a_folder_of_structures(tmp_path):
    save(tmp_path, records(CHAIN), "a10.pdb")
    save(tmp_path, with_side_chains(), "a9.pdb")
    save(tmp_path, nucleotides(), "a1.pdb")
    data = read(tmp_path, by="file")
    assert_angles(data, np.tile(ANGLES[1:-1], (2, 1)))
    assert (data.groups, data.dropped) == ((("a9.pdb",), ("a10.pdb",)), {"chain terminus": 4})
    chains = read(tmp_path, "phi,chi4", missing="keep").chains()
    assert chains.observed.sum(axis=1).tolist() == [[7, 2], [7, 0]]


def test_shipped_side_chains():
    data = load_dataset("side_chains", by="resname")
    assert data.values.shape == (4840, 7) and "wwPDB" in data.notes[0]
    for name, count in {"GLY": 0, "VAL": 1, "TRP": 2, "GLU": 3, "ARG": 4}.items():
        rows = data.observed[data.group_index == data.groups.index((name,)), 3:]
        assert rows.any(axis=0).tolist() == [j < count for j in range(4)]
    assert data.chains().observed.sum() == data.observed.sum()
    # The other protein table was computed with gemmi's own functions.
    keys = "pdb,chain,resnum"
    ours, theirs = (
        load_dataset("side_chains", "phi,psi,omega", by=keys),
        load_dataset("protein", by=keys),
    )
    known = dict(zip(theirs.groups, theirs.values, strict=True))
    both = [i for i, group in enumerate(ours.groups) if group in known]
    assert len(both) > 1400
    assert np.abs(ours.values[both] - [known[ours.groups[i]] for i in both]).max() < 2e-4
    with pytest.raises(ValueError, match="no chains"):
        theirs.chains()


def test_side_chains_and_nucleotides_agree_with_gemmi(tmp_path):
    def dihedral(*atoms):
        return gemmi.calculate_dihedral(*(residue[name][0].pos for residue, name in atoms))

    path = save(tmp_path, with_side_chains() + nucleotides())
    protein, rna = gemmi.read_structure(str(path))[0]
    lysine = [(protein[1], name) for name in ("N", "CA", "CB", "CG", "CD", "CE", "NZ")]
    expected = [dihedral(*lysine[j : j + 4]) for j in range(4)]
    np.testing.assert_allclose(read(path, "chi1,chi2,chi3,chi4").values[0], expected, atol=1e-12)
    own = [(rna[1], name) for name in ("P", "O5'", "C5'", "C4'", "C3'", "O3'")]
    main = [(rna[0], "O3'"), *own, (rna[2], "P"), (rna[2], "O5'")]
    data = read(path, "alpha,beta,gamma,delta,epsilon,zeta")
    np.testing.assert_allclose(
        data.values[0], [dihedral(*main[j : j + 4]) for j in range(6)], atol=1e-12
    )
