"""Real data sets, most of which may not ship with the project, and their held-out rows."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import twcm_jax as tw

FOLDER = Path(os.environ.get("TWCM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

_DEGREE = np.pi / 180
_BACKBONE, _SEA = "phi,psi,omega", "wind_dir,wave_dir,wave_height"
_WINDS = "san_agustin,pedregal,hangares"
_COARSE, _FINE = (10 * _DEGREE, _DEGREE, 0.1), (_DEGREE, _DEGREE, 0.01)
# The shipped set or the file; its columns; the column of groups, or None for blocks of time; and
# the step that each column is rounded to.
_TABLES = {
    "helix": ("helix", _BACKBONE, "pdb", _DEGREE / 100),
    "protein": ("protein", _BACKBONE, "pdb", _DEGREE / 100),
    "dipeptide": ("ala2_md_phi_psi_omega.csv", _BACKBONE, "traj", _DEGREE / 100),
    "mexico": ("mexico_wind_directions.csv", _WINDS, None, _DEGREE),
    "41002": ("buoy", _SEA, None, _COARSE),
    "44013": ("ndbc_44013_2022_spring.csv", _SEA, None, _COARSE),
    "44014": ("ndbc_44014_2016.csv", _SEA, None, _FINE),
}
_BLOCKS = 18
SETS = (*_TABLES, "cispro", "cys", "trp", "met", "lys")


class Split(NamedTuple):
    """A data set in two parts, which share no group. Angles are in radians."""

    train: np.ndarray
    groups: np.ndarray
    test: np.ndarray  # each value is at a random point of its rounding cell
    test_groups: np.ndarray
    circular: tuple[bool, ...]
    steps: np.ndarray  # the width of each column's rounding cells


def find(name: str) -> Path | None:
    """The file's path, or None, with a word on the screen, where it is absent."""
    if (FOLDER / name).exists():
        return FOLDER / name
    print(f"skipping {name}: set TWCM_DATA to the folder that holds it")
    return None


def unround(values: np.ndarray, steps: np.ndarray, seed: int) -> np.ndarray:
    """Move each value to a random point of its rounding cell."""
    return values + steps * np.random.default_rng(seed).uniform(-0.5, 0.5, values.shape)


def load_split(name: str) -> Split | None:
    """Hold out every third structure, run or block of time, or the marked side chains."""
    if name in _TABLES:
        source, columns, by, step = _TABLES[name]
        if not source.endswith(".csv"):
            data = tw.load_dataset(source, by=by)
        elif path := find(source):
            data = tw.read(path, columns, units="degrees", by=by)
        else:
            return None
        values, circular = data.values, data.circular
        groups = data.group_index if by else np.arange(len(data)) * _BLOCKS // len(data)
        out = groups % 3 == 2
    elif path := find("top8000_side_chains.csv"):
        table = pd.read_csv(path).query("residue == @name").dropna(axis=1)
        values, step = np.deg2rad(table.loc[:, "phi":].to_numpy()), _DEGREE / 1000
        groups, out = pd.factorize(table["pdb"])[0], table["held_out"].to_numpy() == 1
        circular = (True,) * values.shape[1]
    else:
        return None
    steps = np.broadcast_to(step, len(circular))
    test = unround(values[out], steps, seed=0)
    return Split(values[~out], groups[~out], test, groups[out], circular, steps)
