"""The folder of compiled code: who may own it, and what is found there again."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from compilations import compilations
from jax.experimental.compilation_cache import compilation_cache

import twcm_jax as tw
from twcm_jax._core import cache, programs

X = np.linspace(1, 2, 50)
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the cache would go. JAX's settings are put back afterwards."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    jax.config.update(names[0], None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    monkeypatch.setattr(programs, "_loaded", {})
    yield tmp_path.resolve() / "twcm_jax"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def in_a_new_run(family="log_normal"):
    """A fit's `loc`, and whether its program had to be made."""
    programs._loaded.clear()
    with compilations() as names:
        return float(tw.fit_marginal(X, family).model.loc), bool(names)


def test_a_program_is_found_again_and_a_damaged_one_is_replaced(folder):
    assert tw.use_cache() == folder
    right = pytest.approx(np.log(X).mean())
    assert [in_a_new_run(), in_a_new_run()] == [(right, True), (right, False)]
    (entry,) = folder.glob("program-*")
    assert not list(folder.glob("jit_fit_*"))
    entry.write_bytes(entry.read_bytes()[:50])
    assert [in_a_new_run(), in_a_new_run()] == [(right, True), (right, False)]
    assert in_a_new_run("normal") == (pytest.approx(X.mean()), True)


def test_a_program_is_not_reused_once_the_source_may_have_changed(folder, monkeypatch):
    class Own(tw.Normal):
        pass

    tw.use_cache()
    assert in_a_new_run(Own) == (pytest.approx(X.mean()), True)
    assert not list(folder.glob("program-*"))
    in_a_new_run()
    monkeypatch.setattr(programs, "_surroundings", lambda: "another release")
    assert in_a_new_run()[1]


@pytest.mark.slow
def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(folder):
    program = """
import numpy, twcm_jax as tw
tw.use_cache()
x = numpy.tile([-1.0, 1.0], 50)
print(tw.standard_errors(tw.fit_marginal(x, "normal"), x).standard_error.tolist()[0])
"""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=env)
        assert done.returncode == 0, done.stderr
        assert float(done.stdout) == pytest.approx(0.1)
        assert len(list(folder.glob("program-*"))) == 2


@posix
@pytest.mark.parametrize(("parent", "mode"), [(False, 0o770), (False, 0o1777), (True, 0o777)])
def test_a_folder_that_others_can_write_to_is_refused(folder, parent, mode):
    folder.mkdir()
    (folder.parent if parent else folder).chmod(mode)
    with pytest.warns(UserWarning, match="other users can write to"):
        assert tw.use_cache() is None
    assert jax.config.jax_compilation_cache_dir is None and cache.own_folder() is None


@posix
def test_a_folder_of_another_user_is_refused(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="belongs to another user"):
        assert tw.use_cache() is None


@posix
def test_a_new_folder_is_private(folder):
    assert tw.use_cache().stat().st_mode & 0o777 == 0o700


def test_a_folder_that_jax_was_given_stays(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "mine"))
    assert tw.use_cache() == tmp_path / "mine"
    assert not folder.exists() and cache.own_folder() is None


def test_the_oldest_compiled_code_goes_first(tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    monkeypatch.setattr(cache, "_MAX_BYTES", 15)
    cache.trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["new-cache", "notes.txt"]
