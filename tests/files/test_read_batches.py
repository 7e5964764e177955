"""Several files, folders, and arrays that hold a batch."""

import numpy as np
import pytest

from twcm_jax._cli import file_options, options
from twcm_jax._io.formats.dispatch import read_table
from twcm_jax._io.reading import read, select

DEGREES = np.random.default_rng(0).uniform(-180, 180, (3, 6, 2)).round(2)


def save(path, header, values, separator=","):
    lines = [header, *(separator.join(map(str, row)) for row in values)]
    text = "\n".join(filter(None, lines))
    path.write_text(text.replace(".", ",") if separator == ";" else text)
    return path


def test_columns_are_matched_by_name_and_each_file_is_read_its_own_way(tmp_path):
    paths = [
        save(tmp_path / "a.csv", "phi (deg),psi (deg)", DEGREES[0]),
        save(tmp_path / "b.csv", "Psi;Phi", DEGREES[1, :, ::-1], ";"),
        save(tmp_path / "c.csv", "phi (rad),psi (rad)", np.radians(DEGREES[2])),
    ]
    (tmp_path / "README.txt").write_text("Three runs")
    for source in (paths, iter(paths), tmp_path):
        data = read(source)
        np.testing.assert_allclose(data.values, np.radians(DEGREES).reshape(-1, 2))
        assert not data.by and (np.diff(data.rows) > 0).all()
    assert any("Not read" in note and "README.txt" in note for note in data.notes)
    data = read(tmp_path, by="file")
    assert data.groups == (("a.csv",), ("b.csv",), ("c.csv",))
    np.testing.assert_allclose(data.padded()[0], np.radians(DEGREES))


def test_files_that_disagree(tmp_path):
    first = save(tmp_path / "a.csv", "phi,psi", DEGREES[0])
    with pytest.raises(ValueError, match=r"phi in b\.csv does not seem to be in degrees"):
        read([first, save(tmp_path / "b.csv", "phi,psi", np.radians(DEGREES[1]))])
    data = read([first, save(tmp_path / "b.csv", "phi,chi1", DEGREES[1])], "phi,psi")
    assert (len(data), data.dropped) == (6, {"psi is not in the file": 6})
    with pytest.raises(ValueError, match="different numbers of columns"):
        read([save(tmp_path / f"{d}.csv", "", DEGREES.reshape(-1, d)) for d in (2, 3)])
    with pytest.raises(ValueError, match=r"b\.csv: is empty"):
        read([first, save(tmp_path / "b.csv", "", [])])
    with pytest.raises(ValueError, match="given twice"):
        read([first, tmp_path])
    with pytest.raises(ValueError, match="list of files is empty"):
        read([])


def test_three_axes_are_a_batch(tmp_path):
    padded = np.radians(DEGREES)
    padded[1, 4:] = np.nan
    np.save(tmp_path / "a.npy", np.asfortranarray(padded))
    data = read(tmp_path / "a.npy", units="radians")
    values, weights = data.padded()
    assert (data.by, data.groups) == (("set",), (("0",), ("1",), ("2",)))
    np.testing.assert_array_equal(np.where(weights[..., None], values, np.nan), padded)
    assert read(tmp_path / "a.npy", units="radians", by=()).group_index is None
    np.save(tmp_path / "b.npy", padded[:1])
    assert read(tmp_path, units="radians").groups[2:] == (("a.npy", "2"), ("b.npy", "0"))


def test_a_second_array_in_the_file_is_mentioned(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        for array in DEGREES:
            np.save(stream, array)
    assert any("Only the first" in n for n in read(tmp_path / "a.npy", units="degrees").notes)


def test_the_command_takes_them_too(tmp_path):
    paths = [str(save(tmp_path / f"{i}.csv", "phi,psi", x)) for i, x in enumerate(DEGREES)]
    for given in (paths, [str(tmp_path)]):
        for command in (["fit"], ["score", "model.json"], ["predict", "model.json"]):
            args = options.parse([*command, *given, "--by", "file"])
            table = read_table(**file_options.table_keywords(args))
            assert len(select(table, by=args.by).groups) == 3
            assert file_options.input_files(args) == paths
    assert options.parse(["predict", "model.json", "--given", "phi=1"]).file is None
