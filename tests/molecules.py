"""Backbones built from known angles, by placing each atom from the three before it."""

from itertools import pairwise

import numpy as np


def place(a, b, c, length, angle, torsion):
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def build(angles):
    """Positions (residues, 3, 3) of N, CA and C from (phi, psi, omega) in degrees."""
    atoms = [np.array([0.0, 0, 0]), np.array([1.46, 0, 0]), np.array([2.0, 1.42, 0])]
    for (_, psi, omega), (phi, _, _) in pairwise(angles):
        for geometry in ((1.33, 116, psi), (1.46, 122, omega), (1.52, 111, phi)):
            atoms.append(place(*atoms[-3:], *geometry))
    return np.reshape(atoms, (-1, 3, 3))


def random_angles(seed, *shape):
    return np.random.default_rng(seed).uniform(-180, 180, (*shape, 3))


def atom(name, xyz, number, *, resname="ALA", chain="A", alt=" ", icode=" "):
    x, y, z = xyz
    return (
        f"ATOM  {1:5}  {name:<3}{alt}{resname:>3} {chain}{number:4}{icode}   "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}"
    )


def records(positions, first=1, **labels):
    return [
        atom(name, xyz, number, **labels)
        for number, residue in enumerate(positions, first)
        for name, xyz in zip(("N", "CA", "C"), residue, strict=True)
    ]


def save(tmp_path, lines, name="protein.pdb"):
    path = tmp_path / name
    path.write_text("\n".join([*lines, "END", ""]))
    return path


def assert_angles(data, degrees):
    assert data.values.shape == np.shape(degrees)
    # Coordinates are rounded to 0.001 Å.
    assert np.abs(np.angle(np.exp(1j * (data.values - np.radians(degrees))))).max() < 4e-3


# With this seed the chain does not run into itself, which would look like a ring closure.
ANGLES = random_angles(5, 8)
CHAIN = build(ANGLES)
