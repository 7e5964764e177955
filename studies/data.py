"""Real data sets that may not ship with the project."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("TWCM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def find(name: str) -> Path | None:
    """The file's path, or None, with a word on the screen, where it is absent."""
    if (FOLDER / name).exists():
        return FOLDER / name
    print(f"skipping {name}: set TWCM_DATA to the folder that holds it")
    return None
