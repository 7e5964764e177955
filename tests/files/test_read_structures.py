"""Backbones built from known angles, by placing each atom from the three before it."""

import gzip
import sys
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from twcm_jax._data.datasets import load_dataset
from twcm_jax._io import source
from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")
CASES = Path(__file__).parent / "cases"


def place(a, b, c, length, angle, torsion):
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def build(angles):
    """Positions (residues, 3, 3) of N, CA and C from (phi, psi, omega) in degrees."""
    atoms = [np.array([0.0, 0, 0]), np.array([1.46, 0, 0]), np.array([2.0, 1.42, 0])]
    for (_, psi, omega), (phi, _, _) in pairwise(angles):
        for geometry in ((1.33, 116, psi), (1.46, 122, omega), (1.52, 111, phi)):
            atoms.append(place(*atoms[-3:], *geometry))
    return np.reshape(atoms, (-1, 3, 3))


def random_angles(seed, *shape):
    return np.random.default_rng(seed).uniform(-180, 180, (*shape, 3))


def atom(name, xyz, number, *, resname="ALA", chain="A", alt=" ", icode=" "):
    x, y, z = xyz
    return (
        f"ATOM  {1:5}  {name:<3}{alt}{resname:>3} {chain}{number:4}{icode}   "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}"
    )


def records(positions, first=1, **labels):
    return [
        atom(name, xyz, number, **labels)
        for number, residue in enumerate(positions, first)
        for name, xyz in zip(("N", "CA", "C"), residue, strict=True)
    ]


def save(tmp_path, lines, name="protein.pdb"):
    path = tmp_path / name
    path.write_text("\n".join([*lines, "END", ""]))
    return path


def assert_angles(data, degrees):
    assert data.values.shape == np.shape(degrees)
    # Coordinates are rounded to 0.001 Å.
    assert np.abs(np.angle(np.exp(1j * (data.values - np.radians(degrees))))).max() < 4e-3


# With this seed the chain does not run into itself, which would look like a ring closure.
ANGLES = random_angles(5, 8)
CHAIN = build(ANGLES)


@pytest.mark.parametrize("name", ["a.pdb", "a.cif", "a.pdb.gz", "a.cif.gz", "pdb.txt", "cif.txt"])
def test_known_angles(tmp_path, name):
    text = save(tmp_path, records(CHAIN)).read_text()
    if "cif" in name:
        text = gemmi.read_pdb_string(text).make_mmcif_document().as_string()
    path = tmp_path / name
    path.write_bytes(gzip.compress(text.encode()) if name.endswith("gz") else text.encode())
    data = read(path, by="chain,resnum,resname")
    assert_angles(data, ANGLES[1:-1])
    assert (data.columns, data.units) == (("phi", "psi", "omega"), "degrees")
    assert data.dropped == {"chain terminus": 2}
    assert data.groups == tuple(("A", str(i), "ALA") for i in range(2, 8))
    assert any("after the residue" in note for note in data.notes)


def test_signs_agree_with_gemmi(tmp_path):
    path = save(tmp_path, records(CHAIN))
    before, residue, after = list(gemmi.read_structure(str(path))[0][0])[2:5]
    expected = [*gemmi.calculate_phi_psi(before, residue, after)]
    expected.append(gemmi.calculate_omega(residue, after))
    np.testing.assert_allclose(read(path).values[2], expected, atol=1e-12)


def test_first_residue_has_psi_and_omega(tmp_path):
    assert_angles(read(save(tmp_path, records(CHAIN)), "psi,omega"), ANGLES[:-1, 1:])


def test_break_is_found_by_distance_not_by_numbering(tmp_path):
    gap = read(save(tmp_path, records(np.delete(CHAIN, 3, axis=0))))
    assert_angles(gap, ANGLES[[1, 5, 6]])
    assert gap.dropped == {"chain terminus": 2, "chain break": 2}
    jump = read(save(tmp_path, records(CHAIN[:4]) + records(CHAIN[4:], 100)))
    assert_angles(jump, ANGLES[1:-1])


def test_chains_are_never_joined(tmp_path):
    data = read(save(tmp_path, records(CHAIN[:4]) + records(CHAIN[4:], 5, chain="B")), by="chain")
    assert_angles(data, ANGLES[[1, 2, 5, 6]])
    assert data.groups == (("A",), ("B",))


def test_unlettered_chains_with_the_same_numbers(tmp_path):
    first, second = records(CHAIN, chain=" "), records(CHAIN + 30, chain=" ")
    data = read(save(tmp_path, [*first, "TER", *second]), by="chain,resnum")
    assert_angles(data, np.tile(ANGLES[1:-1], (2, 1)))
    assert len(data.groups) == 12
    with pytest.raises(ValueError, match="comes twice in one chain"):
        read(save(tmp_path, first + second))


def test_missing_atom(tmp_path):
    lines = records(CHAIN)
    del lines[3 * 3 + 1]
    data = read(save(tmp_path, lines))
    assert_angles(data, ANGLES[[1, 4, 5, 6]])
    assert data.dropped == {"chain terminus": 2, "missing backbone atom": 2}


def test_altlocs_insertion_codes_and_solvent(tmp_path):
    lines = [
        *records(CHAIN[:2]),
        *records(CHAIN[2:3], 2, icode="A"),
        *records(CHAIN[3:4], 3, alt="A"),
        *records(CHAIN[3:4] + 0.3, 3, alt="B"),
        *records(CHAIN[4:5], 4, alt="A", resname="MSE"),
        *records(CHAIN[4:5] + 0.3, 4, alt="B", resname="SER"),
        *records(CHAIN[5:], 5),
        atom("CA", (9, 9, 9), 50, resname="CA"),
        atom("O", (8, 8, 8), 51, resname="HOH"),
    ]
    path = save(tmp_path, lines)
    for data in (read(path, by="resnum"), read(path, by="resnum", topology=path)):
        assert_angles(data, ANGLES[1:-1])
        assert [number for (number,) in data.groups] == ["2", "2A", "3", "4", "5", "6"]
        assert data.dropped == {"chain terminus": 2}
        assert any("alternative" in note for note in data.notes)


@pytest.mark.parametrize("methyl", ["CH3", "C"])
def test_alanine_dipeptide(tmp_path, methyl):
    lines = [
        atom("CH3", CHAIN[0, 1], 1, resname="ACE"),
        atom("C", CHAIN[0, 2], 1, resname="ACE"),
        *records(CHAIN[1:2], 2),
        atom("N", CHAIN[2, 0], 3, resname="NME"),
        atom(methyl, CHAIN[2, 1], 3, resname="NME"),
    ]
    path = save(tmp_path, lines)
    for data in (read(path), read(path, topology=path)):
        assert_angles(data, ANGLES[1:2])
        assert not data.dropped


def test_cyclic_peptide_has_no_termini(tmp_path):
    turn = np.arange(12) * np.pi / 6
    ring = np.stack([2.6 * np.cos(turn), 2.6 * np.sin(turn), 0.3 * (-1) ** np.arange(12)], axis=1)
    data = read(save(tmp_path, records(ring.reshape(4, 3, 3))))
    assert not data.dropped
    np.testing.assert_allclose(data.values[:2], data.values[2:], atol=4e-3)


def test_models_may_differ_in_length(tmp_path):
    other = random_angles(1, 5)
    lines = ["MODEL        1", *records(CHAIN), "ENDMDL"]
    lines += ["MODEL        2", *records(build(other), 11), "ENDMDL"]
    data = read(save(tmp_path, lines), by="model,resnum")
    assert_angles(data, np.concatenate([ANGLES[1:-1], other[1:-1]]))
    assert data.groups[5:7] == (("1", "7"), ("2", "12"))


def write_trajectory(tmp_path, suffix, angles, box):
    mda = pytest.importorskip("MDAnalysis")
    path, topology = tmp_path / f"run.{suffix}", save(tmp_path, records(CHAIN))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        universe = mda.Universe(str(topology))
        with mda.Writer(str(path), len(universe.atoms), precision=5) as writer:
            for frame in angles:
                universe.atoms.positions = build(frame).reshape(-1, 3)
                universe.dimensions = box
                universe.atoms.wrap()
                assert np.abs(np.diff(universe.atoms.positions, axis=0)).max() > 5
                writer.write(universe.atoms)
    return path, topology


@pytest.mark.parametrize(
    ("suffix", "box"),
    [
        ("xtc", [12, 13, 14, 90, 90, 90]),
        ("trr", [15, 15, 15, 60, 60, 90]),
        ("dcd", [14, 15, 16, 70, 80, 100]),
    ],
)
def test_trajectory_wrapped_into_its_box(tmp_path, suffix, box):
    angles = random_angles(2, 4, 8)
    path, topology = write_trajectory(tmp_path, suffix, angles, box)
    data = read(path, topology=topology, by=["chain", "resnum"])
    assert_angles(data, angles[:, 1:-1].reshape(-1, 3))
    assert data.dropped == {"chain terminus": 8}
    assert data.padded()[0].shape == (6, 4, 3)


def test_trajectory_mistakes(tmp_path, monkeypatch):
    path, topology = write_trajectory(tmp_path, "xtc", random_angles(3, 4, 8), [12] * 3 + [90] * 3)
    with pytest.raises(ValueError, match="topology option"):
        read(path)
    with pytest.raises(ValueError, match="same number of atoms"):
        read(path, topology=save(tmp_path, records(CHAIN[:5]), "other.pdb"))
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent.xtc", topology=topology)
    cut = tmp_path / "cut.xtc"
    cut.write_bytes(path.read_bytes()[:-20])
    data = read(cut, topology=topology)
    assert (len(data), data.dropped["unreadable frame"]) == (18, 8)
    monkeypatch.setattr(source, "MAX_CELLS", 50)
    with pytest.raises(ValueError, match="limit of 50 values"):
        read(path, topology=topology)


def test_gro_file_is_its_own_topology(tmp_path):
    lines = ["peptide", "24"]
    for i, xyz in enumerate(CHAIN.reshape(-1, 3) / 10):
        position = "".join(f"{x:10.5f}" for x in xyz)
        lines.append(f"{i // 3 + 1:5}ALA  {('N', 'CA', 'C')[i % 3]:>5}{i + 1:5}{position}")
    path = tmp_path / "conf.gro"
    path.write_text("\n".join([*lines, "5.0 5.0 5.0", ""]))
    assert_angles(read(path), ANGLES[1:-1])


@pytest.mark.parametrize(
    ("lines", "name", "message"),
    [
        (records(CHAIN)[1::3], "trace.pdb", "no protein backbone"),
        (["<html>Not found</html>"], "page.pdb", "no protein backbone"),
        (records(CHAIN[:2]), "short.pdb", "chain terminus: 2"),
        (["data_x", "loop_", "_a.b", "_a.c", "1 2"], "bad.cif", "cannot be read as an mmCIF file"),
    ],
)
def test_useless_structures(tmp_path, lines, name, message):
    with pytest.raises(ValueError, match=message):
        read(save(tmp_path, lines, name))


@pytest.mark.parametrize("module", ["gemmi", "MDAnalysis"])
def test_missing_extra(tmp_path, monkeypatch, module):
    path = save(tmp_path, records(CHAIN))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install 'twcm_jax\[structures\]'"):
        read(path, topology=path if module == "MDAnalysis" else None)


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


@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_chains_keep_every_residue_in_its_place(tmp_path, missing):
    broken = records(CHAIN[:3], chain="B") + records(CHAIN[5:], 6, chain="B", resname="GLY")
    data = read(save(tmp_path, records(CHAIN) + broken), missing=missing)
    chains = data.chains()
    expected = np.full((2, 8, 3), np.nan)
    expected[0], expected[1, :6] = ANGLES, ANGLES[[0, 1, 2, 5, 6, 7]]
    expected[:, 0, 0] = expected[0, 7, 1:] = expected[1, [2, 5], 1:] = expected[1, 3, 0] = np.nan
    np.testing.assert_allclose(np.degrees(chains.values), expected, atol=0.2)
    np.testing.assert_array_equal(chains.observed, np.isfinite(expected))
    assert chains.resnames[1].tolist() == ["ALA"] * 3 + ["GLY"] * 3 + [""] * 2
    assert chains.resnums[1].tolist() == ["1", "2", "3", "6", "7", "8", "", ""]
    assert chains.lengths.tolist() == [8, 6]
    assert chains.labels == ({"model": "1", "chain": "A"}, {"model": "1", "chain": "B"})
    assert (data.chains(fill=0).values[~chains.observed] == 0).all()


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


FRAMES = random_angles(2, 3, 8)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([], ["END"]),
        ([], ["TER", "ENDMDL"]),
        (["MODEL        1"], ["ENDMDL"]),
        (["MODEL {}"], []),
        (["MODEL     {:4}"], ["TER", "ENDMDL", "END   "]),
        (["CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1"], []),
    ],
)
def test_every_frame_of_a_pdb_file(tmp_path, before, after):
    lines = []
    for i, frame in enumerate(FRAMES, 1):
        lines += [*(line.format(i) for line in before), *records(build(frame)), *after]
    path = save(tmp_path, lines)
    assert read(path, by="model").groups == (("1",), ("2",), ("3",))
    for topology in (None, path, save(tmp_path, records(CHAIN), "top.pdb")):
        assert_angles(read(path, topology=topology), FRAMES[:, 1:-1].reshape(-1, 3))


def test_every_block_of_an_mmcif_file(tmp_path):
    blocks = []
    for i, frame in enumerate(FRAMES):
        structure = gemmi.read_pdb_string("\n".join(records(build(frame))))
        structure.name = f"frame{i}"
        blocks.append(structure.make_mmcif_document().as_string())
    (tmp_path / "all.cif").write_text("".join(blocks))
    assert_angles(read(tmp_path / "all.cif"), FRAMES[:, 1:-1].reshape(-1, 3))


@pytest.mark.parametrize(
    ("name", "topology", "frames"),
    [
        ("frames-split-by-END.pdb", None, 3),
        ("models-each-with-END.pdb", None, 3),
        ("three-frames.gro", None, 3),
        ("three-frames.gro", "numbered-from-41.tpr", 3),
        ("numbered-from-41.gro", "numbered-from-41.tpr", 1),
        ("peptide.pqr", None, 1),
        ("old-line-numbers.pdb", None, 1),
        ("amber-text.crd", "peptide.pdb", 2),
        ("amber-text.crd", "old-line-numbers.pdb", 2),
        ("amber-text.crd", "peptide.pqr", 2),
    ],
)
def test_one_peptide_as_programs_write_it(name, topology, frames):
    data = read(CASES / name, topology=topology and CASES / topology, by="resnum")
    assert data.groups == (("42",), ("43",), ("44",), ("45",))
    assert (len(data), data.dropped) == (4 * frames, {"chain terminus": 2 * frames})
    # A GRO file rounds to 0.01 Å.
    np.testing.assert_allclose(data.values[:4], read(CASES / "peptide.pdb").values, atol=0.02)


def test_frames_without_positions_are_counted(tmp_path):
    # MDAnalysis leaves an index beside the file.
    (tmp_path / "run.trr").write_bytes((CASES / "velocity-frames.trr").read_bytes())
    data = read(tmp_path / "run.trr", topology=CASES / "backbone-only.pdb")
    dump = read(CASES / "run.lammpstrj", topology=CASES / "backbone-only.pdb")
    assert len(data) == len(dump) == 20
    assert data.dropped["frame without positions"] == 6 * 5


@pytest.mark.parametrize("lost", [30, 150])
@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "xyz"])
def test_an_unfinished_last_frame_is_counted(tmp_path, suffix, lost):
    path, topology = write_trajectory(tmp_path, suffix, FRAMES, [12] * 3 + [90] * 3)
    assert "unreadable frame" not in read(path, topology=topology).dropped
    cut = tmp_path / f"cut.{suffix}"
    cut.write_bytes(path.read_bytes()[:-lost])
    assert read(cut, topology=topology).dropped["unreadable frame"] == 8


@pytest.mark.parametrize(
    ("name", "topology", "frames"),
    [
        ("three-frames.gro", None, 2),
        ("amber-text.crd", "peptide.pdb", 1),
        ("run.lammpstrj", "backbone-only.pdb", 4),
        ("frames-split-by-END.pdb", "peptide.pdb", 2),
    ],
)
def test_an_unfinished_frame_of_text_is_counted(tmp_path, name, topology, frames):
    (tmp_path / name).write_bytes((CASES / name).read_bytes()[:-130])
    data = read(tmp_path / name, topology=topology and CASES / topology)
    assert (len(data), data.dropped["unreadable frame"]) == (4 * frames, 6)


def test_residue_numbers_do_not_wrap(tmp_path):
    path = save(tmp_path, records(CHAIN, 6001) + records(CHAIN + 30, -2, chain="B"))
    assert read(path, by="resnum", topology=path).groups == read(path, by="resnum").groups


def test_a_chain_runs_on_where_its_numbers_overflow(tmp_path):
    path = save(tmp_path, records(CHAIN[:4], 9996) + records(CHAIN[4:], 0))
    groups = read(path, by="chain,resnum", topology=path).groups
    assert groups == tuple(("A", str(number)) for number in range(9997, 10003))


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


def test_a_trajectory_saved_again_by_an_editor(tmp_path):
    path, topology = tmp_path / "run.lammpstrj", CASES / "backbone-only.pdb"
    for text, cause in [
        ((CASES / path.name).read_text().encode("utf-16"), "ASCII"),
        (b"", "empty"),
    ]:
        path.write_bytes(text)
        with pytest.raises(ValueError, match=cause):
            read(path, topology=topology)


def test_a_topology_alone_is_named():
    with pytest.raises(ValueError, match=r"is a topology.*give a trajectory"):
        read(CASES / "numbered-from-41.tpr")
    with pytest.raises(ValueError, match="topology option"):
        read(CASES / "amber-text.crd")
