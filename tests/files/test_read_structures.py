"""Backbones built from known angles, by placing each atom from the three before it."""

import gzip
import sys
import warnings
from itertools import pairwise

import numpy as np
import pytest

from twcm_jax._io import source
from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")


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
