"""From paths and folders to the list of files to read. Nothing here loads NumPy."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from twcm_jax._io.source import FilePath, suffix_of

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".xvg", ".colvar", ".spec", ".cwind"}
_STRUCTURES = {".pdb", ".ent", ".cif", ".mmcif", ".pqr", ".gro"}
_EITHER = {".nc", ".nc4", ".cdf", ".crd"}
TRAJECTORIES = {".xtc", ".trr", ".dcd", ".ncdf", ".mdcrd", ".trj", ".h5md", ".lammpstrj"}
# Hidden files, Excel's lock files, GROMACS's and PLUMED's backups, and notes for people.
_ASIDE = re.compile(r"[.#]|~\$|bck\.|readme|licen[cs]e", re.IGNORECASE)


def as_paths(path: FilePath | Iterable[FilePath]) -> list[FilePath]:
    if isinstance(path, str | os.PathLike):
        return [path]
    several = isinstance(path, Iterable) and not hasattr(path, "read")
    paths = list(path) if several else []
    if not several or not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise TypeError(f"give a path or a list of paths, not {type(path).__name__}")
    if not paths:
        raise ValueError("the list of files is empty")
    return paths


def title_of(paths: Sequence[FilePath]) -> str:
    """One name for them all, to put in a message."""
    return os.fspath(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def expand(
    paths: Sequence[FilePath], topology: FilePath | None
) -> tuple[list[FilePath], list[str]]:
    """The files, with each folder replaced by its data files; and notes on what was passed over."""
    files: list[FilePath] = []
    notes = []
    for path in paths:
        folder = Path(path).expanduser()
        if not (os.fspath(path) and folder.is_dir()):
            files.append(path)
            continue
        if folder.suffix == ".zarr":
            raise ValueError(f"{path}: is a Zarr store, which is not read; convert it to netCDF")
        entries = sorted((e for e in folder.iterdir() if e.name[0] != "."), key=_natural_order)
        data = _data_files(entries, topology)
        if not data:
            raise ValueError(f"{path}: the folder has no file with a known suffix; name the files")
        files += data
        chosen = set(data)
        if others := [entry.name for entry in entries if entry not in chosen]:
            more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
            notes.append(f"Not read in the folder {path}: {', '.join(others[:5])}{more}.")
    seen = set()
    for file in files:
        if (real := os.path.realpath(os.path.expanduser(file))) in seen:
            raise ValueError(f"{file}: is given twice, so its rows would count twice")
        seen.add(real)
    return files, notes


def _data_files(entries: list[Path], topology: FilePath | None) -> list[Path]:
    def having(suffixes: set[str]) -> list[Path]:
        return [entry for entry in files if suffix_of(entry) in suffixes]

    files = [entry for entry in entries if entry.is_file() and not _ASIDE.match(entry.name)]
    if topology is not None:
        # A simulation's folder also holds the structures that it started from.
        own = Path(topology).expanduser().resolve()
        files = [entry for entry in files if entry.resolve() != own]
        return having(TRAJECTORIES | _EITHER) or having(_STRUCTURES)
    known = set(having(_TABLES | _STRUCTURES | _EITHER | TRAJECTORIES))
    return [entry for entry in files if entry in known or entry.name.upper().startswith("COLVAR")]


def _natural_order(path: Path) -> list[str | int]:
    """Puts run2 before run10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split("([0-9]+)", path.name))]


def distinct_names(files: Sequence[FilePath]) -> list[str]:
    """Each file's path from the deepest folder that holds them all."""
    paths = [Path(os.path.abspath(os.path.expanduser(file))) for file in files]
    root = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(root).as_posix() for path in paths]
