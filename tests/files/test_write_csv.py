import csv
import io
import os

import numpy as np
import pytest

from twcm_jax._io.atomic import atomic_write
from twcm_jax._io.csv_output import write_csv


def written(cell):
    stream = io.StringIO(newline="")
    write_csv(stream, [cell], [[cell]])
    header, row = csv.reader(io.StringIO(stream.getvalue(), newline=""))
    assert header == row
    return row[0]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "＝1", '"=1'])
def test_formulas_become_text(text):
    assert written(text) == "'" + text


@pytest.mark.parametrize(
    ("text", "safe"), [("a;=1", "a;'=1"), ("\t=1", "\t'=1"), ("\r=1", "\n'=1")]
)
def test_formulas_after_another_separator(text, safe):
    assert written(text) == safe


@pytest.mark.parametrize(
    "cell", [-1.5, np.float64(-0.1) / 3, -2, "-3", "-1e-5", "ALA-2", 'a,"b"\nφ']
)
def test_numbers_and_plain_text_are_unchanged(cell):
    assert written(cell) == str(cell)


def test_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, ["φ"], [[1.5]])

    def rows():
        yield [2.5]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_csv(path, ["b"], rows())
    assert path.read_bytes() == "φ\n1.5\n".encode()
    assert list(tmp_path.iterdir()) == [path]


def test_error_names_the_users_path(tmp_path):
    path = tmp_path / "absent" / "out.csv"
    with pytest.raises(FileNotFoundError) as caught:
        write_csv(path, ["a"], [])
    assert caught.value.filename == str(path)


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_write(link) as stream:
        stream.write("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
