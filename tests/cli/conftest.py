import csv
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from twcm_jax._cli import console
from twcm_jax._cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    @property
    def csv(self):
        assert self.status == 0, self.err
        header, *rows = csv.reader(io.StringIO(self.out))
        return {name: np.array(cells) for name, *cells in zip(header, *rows, strict=True)}

    @property
    def numbers(self):
        return np.column_stack(list(self.csv.values())).astype(float)

    @property
    def error(self):
        """The one line of a run that failed and printed nothing else."""
        assert self.status != 0
        assert self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("twcm: error: ")
        return line


@pytest.fixture(scope="module")
def twcm(tmp_path_factory):
    """Run the command in this process, away from the real home, and put JAX's settings back."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}

    def run(*args):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            status = main(list(map(str, args)))
        return Run(status, out.getvalue(), err.getvalue())

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
        patch.setattr(console, "_PATIENCE", 3600)
        yield run
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    """Write a CSV file from its header and rows."""

    def write(header, rows):
        path = tmp_path_factory.mktemp("data") / "data.csv"
        lines = [header] * bool(header) + [",".join(map(str, row)) for row in rows]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write
