"""The backbone torsions of PDB and mmCIF files."""

import gzip
import sys

import numpy as np
import pytest
from molecules import ANGLES, CHAIN, assert_angles, atom, build, random_angles, records, save

from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")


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
