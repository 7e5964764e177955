"""What every subcommand shares: errors, output paths, progress and the cache."""

import io
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import twcm_jax as tw
from twcm_jax._cli import console, options
from twcm_jax._copulas.form import kinds_of


@pytest.fixture
def data(write):
    return write("phi,psi,omega", np.random.default_rng(0).uniform(-180, 180, (30, 3)))


def test_help_and_usage_errors_do_not_load_jax(tmp_path):
    script = """
import sys
from twcm_jax._cli.main import main
calls = [["--help"], ["fit", "--help"], ["--version"], [], ["fit"], ["fit", "absent.csv"]]
assert [main(call) for call in calls] == [0, 0, 0, 2, 2, 1]
assert "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"twcm {tw.__version__}".encode() in done.stdout


def test_the_help_lists_what_the_library_has():
    assert list(options.KINDS) == list(kinds_of(tw.TWCC))
    assert set(options.COPULAS) == {tw.TWCC.name, tw.GaussianCopula.name}
    families = [getattr(tw, name) for name in tw.__all__ if name[0].isupper()]
    for family in families:
        if issubclass(family, tw.CircularMarginal | tw.LinearMarginal):
            listed = options.CIRCULAR if family.circular else options.LINEAR
            assert family.name in listed or family.name.endswith("Marginal")


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("--marginals von_mises,weibull", "one family or 3"),
        ("--marginals gauss", "unknown marginal family 'gauss'"),
        ("--dependence strong", "choose from independent"),
        ("--components 0", "counts from 1"),
        ("--components 3-2", "counts from 1"),
        ("--components two", "counts from 1"),
        ("--seed -1", "whole number"),
        ("--header 0", "line number"),
        ("--units grads", "invalid choice"),
        ("--encoding klingon", "klingon"),
        ("--sheet one", "so --sheet does not apply"),
        ("--columns phi", "needs two or more variables"),
        ("--columns phi,psi,chi", "no column 'chi'"),
        ("--by station", "no column 'station'"),
        ("--marginals von_mises --angles none", "phi is not an angle"),
        ("--save absent/model.json", "folder does not exist"),
        ("--save .", "is a folder"),
        ("--save data.csv", "would overwrite"),
        ("--output link.csv", "would overwrite"),
        ("--save out.svg --plot ./out.svg", "the file of --save"),
        ("--plot out.doc", "ends in one of"),
        ("--plot out.png --by phi", "name a .pdf"),
    ],
)
def test_a_mistake_gets_one_line(twcm, data, monkeypatch, args, cause):
    monkeypatch.chdir(data.parent)
    os.link(data, "link.csv")
    before = data.read_bytes()
    assert cause in twcm("fit", data, "--json", *args.split()).error
    assert data.read_bytes() == before
    assert sorted(os.listdir()) == ["data.csv", "link.csv"]


def test_bad_data_get_one_line(twcm, write):
    rows = [(10.5 * i, 20, -7 * i) for i in range(1, 20)]
    assert "psi is constant" in twcm("fit", "--json", write("phi,psi,omega", rows)).error
    assert (
        "too few rows"
        in twcm("fit", "--json", write("phi,psi,omega", rows[:2]), "--units", "deg").error
    )
    calm = write("phi,psi,height", [(10.5 * i, -7 * i, i % 9) for i in range(1, 20)])
    assert (
        "lines 10, 19 "
        in twcm("fit", "--json", calm, "--marginals", "uniform,uniform,weibull").error
    )
    assert "in --angles" in twcm("fit", "--json", write("a,b,c", rows)).error
    assert "two variables or more" in twcm("fit", write("phi", [row[:1] for row in rows])).error


def test_a_missing_matplotlib_is_found_before_the_fit(twcm, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "twcm_jax[plot]" in twcm("demo", "--plot", tmp_path / "out.png").error


@pytest.mark.parametrize(
    ("fault", "status"), [(KeyboardInterrupt, 130), (BrokenPipeError, 141), (MemoryError, 1)]
)
def test_an_interruption_gets_one_line(twcm, data, monkeypatch, fault, status):
    def stop(*args):
        raise fault

    monkeypatch.setattr("twcm_jax._cli.fit_model.run", stop)
    run = twcm("fit", data, "--json")
    assert run.error
    assert run.status == status


@pytest.mark.parametrize("terminal", [False, True])
def test_long_work_shows_progress(monkeypatch, terminal):
    shown = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            if "fitting ..." in text:
                shown.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(console, "_PATIENCE", 0)
    with console.progress("fitting"):
        assert shown.wait(60)
    assert ("\r" in sys.stderr.getvalue()) == terminal


@pytest.mark.slow
def test_the_cache_is_kept_and_mended(tmp_path):
    tw.save(tw.Uniform(), tmp_path / "model.json")
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "twcm_jax", "sample", tmp_path / "model.json", "-n", "3"]

    def run(cache):
        done = subprocess.run(command, capture_output=True, env=env | {"XDG_CACHE_HOME": cache})
        assert done.returncode == 0, done.stderr
        return done.stdout, [line for line in done.stderr.splitlines() if b"drawing" not in line]

    rows, said = run(str(tmp_path))
    assert not said
    assert all(float(np.float32(row)) != float(row) for row in rows.split()[1:])
    entries = list((tmp_path / "twcm_jax").glob("*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    again, (warning,) = run(str(tmp_path))
    assert again == rows
    assert b"reading the cache" in warning
    assert all(entry.stat().st_size > 20 for entry in entries)


def test_a_cache_that_cannot_be_made_is_only_a_warning(twcm, tmp_path, monkeypatch):
    tw.save(tw.Uniform(), tmp_path / "model.json")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "model.json"))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    run = twcm("sample", tmp_path / "model.json", "-n", 3)
    jax.config.update("jax_compilation_cache_dir", before)
    assert len(run.numbers) == 3
    assert run.err.startswith("twcm: warning: compiled code will not be kept")
