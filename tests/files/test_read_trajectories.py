"""Files of many frames, and their topologies."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from molecules import ANGLES, CHAIN, assert_angles, build, random_angles, records, save

from twcm_jax._io import source
from twcm_jax._io.reading import read

gemmi = pytest.importorskip("gemmi")
CASES = Path(__file__).parent / "cases"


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
