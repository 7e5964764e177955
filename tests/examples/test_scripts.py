"""The scripts in examples/ run to their end. Short runs prove no more than that."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "examples"


@pytest.mark.parametrize(
    "script, options, last_part",
    [
        ("hierarchical.py", ["--steps", "20"], "held-out rows"),
        ("protein_network.py", ["--steps", "20", "--components", "2"], "A generated backbone"),
    ],
)
def test_the_script_runs(script, options, last_part):
    done = subprocess.run(
        [sys.executable, FOLDER / script, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert last_part in done.stdout and "nan" not in done.stdout.split()
