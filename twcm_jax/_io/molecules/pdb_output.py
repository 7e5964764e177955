"""Writing protein backbones as a PDB file."""

import os
import re
from collections.abc import Iterator

import numpy as np

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._io.atomic import atomic_write

_ATOMS = ("N", "CA", "C")
# What the format's fixed columns have room for.
_LOWEST, _HIGHEST, _MOST_RESIDUES = -999.0, 9999.0, 9999


def write_pdb(
    atoms: ArrayLike, path: str | os.PathLike[str], *, resnames: ArrayLike | None = None
) -> None:
    """Write backbones as a PDB file, each chain as a model. The file is complete or untouched.

    The format rounds to 0.001 Å, so `read` gives the angles back to about 0.1°. A chain that
    reaches below -999 Å or above 9,999 Å is shifted to fit its columns.

    Args:
        atoms: N, CA and C in ångströms, of shape (..., length, 3, 3), as `backbone` gives them.
        resnames: names such as "ALA", of shape (length,) or (..., length); by default "UNK". A
            residue with an empty name is padding, and is left out.

    Raises:
        ValueError: if an atom outside the padding is not finite, or the format cannot hold a chain.
    """
    if not arrays.is_concrete(atoms):
        raise ValueError("a PDB file must be written outside jit, from plain numbers")
    atoms = np.asarray(arrays.as_numbers(atoms, "atoms"), float)
    if atoms.ndim < 3 or atoms.shape[-2:] != (3, 3) or not atoms.size:
        raise ValueError(
            "atoms must have shape (..., length, 3, 3), as backbone(angles) gives, and hold a "
            f"residue, but has shape {atoms.shape}"
        )
    names = _checked_names(resnames, atoms.shape[:-2])
    arrays.require(
        lambda a: np.isfinite(a) | (names == "")[..., None, None],
        "atoms must be finite, except in padding, whose resnames are empty",
        atoms,
    )
    chains = zip(
        atoms.reshape(-1, *atoms.shape[-3:]), names.reshape(-1, names.shape[-1]), strict=True
    )
    with atomic_write(path) as stream:
        for number, chain in enumerate(chains, 1):
            stream.writelines(f"{line:<80}\n" for line in _model(number, *chain))
        stream.write(f"{'END':<80}\n")


def _checked_names(resnames: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    names = np.full(shape[-1], "UNK") if resnames is None else np.asarray(resnames)
    if not names.ndim or names.shape != shape[-names.ndim :]:
        raise ValueError(
            f"resnames must hold a name for each residue, in shape {shape[-1:]} or {shape}, but "
            f"has shape {names.shape}"
        )
    for name in dict.fromkeys(names.ravel().tolist()):
        if not (isinstance(name, str) and re.fullmatch("[A-Za-z0-9]{0,3}", name)):
            raise ValueError(
                f'resnames must be up to three letters or digits, as "ALA"; got {name!r}'
            )
    return np.broadcast_to(names.astype(str), shape)


def _model(number: int, atoms: np.ndarray, names: np.ndarray) -> Iterator[str]:
    places = np.flatnonzero(names != "")
    if not places.size:
        raise ValueError(f"chain {number} has no residue, since all its resnames are empty")
    atoms = atoms[places]
    low, high = atoms.min((0, 1)), atoms.max((0, 1))
    if places[-1] >= _MOST_RESIDUES or (high - low).max() > _HIGHEST - _LOWEST:
        raise ValueError(
            f"a PDB file holds chains of up to {_MOST_RESIDUES:,} residues and "
            f"{_HIGHEST - _LOWEST:,.0f} Å across, but chain {number} has {places[-1] + 1:,} and is "
            f"{(high - low).max():,.0f} Å across"
        )
    atoms = atoms + np.clip(0, _LOWEST - low, _HIGHEST - high)
    yield f"MODEL {number:8d}"
    serial = 0
    for place, positions in zip(places, atoms.tolist(), strict=True):
        residue = f"{names[place].upper():>3} A{place + 1:4d}"
        for atom, (x, y, z) in zip(_ATOMS, positions, strict=True):
            serial += 1
            where = f"{x:8.3f}{y:8.3f}{z:8.3f}"
            yield f"ATOM  {serial:5d}  {atom:<3} {residue}    {where}  1.00  0.00{atom[0]:>12}"
    yield f"TER   {serial + 1:5d}      {residue}"
    yield "ENDMDL"
