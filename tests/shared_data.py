"""Data sets that may not ship with the project. A test that needs one skips where it is absent."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("TWCM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def shared_file(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path
