"""Independent references: the paper's printed formulas, quadrature and differences."""

import jax
import numpy as np
import pytest

import twcm_jax as tw

TAU = 2 * np.pi
PAIRS = [(0, 1), (0, 2), (1, 2)]
PROTEIN_RHO = (9.18, -1.17, -0.09)
PROTEIN_MARGINALS = [(1.93, 27.6), (2.82, 17.3), (6.23, 84.4)]


def protein(origin="mean"):
    """The paper's fit to its protein data."""
    marginals = [tw.VonMises(*p) for p in PROTEIN_MARGINALS]
    return tw.TWCM(tw.TWCC.from_rho(PROTEIN_RHO), marginals, origin)


def paper_constants(rho):
    r12, r13, r23 = rho
    terms = [r12 * r13 / r23, r12 * r23 / r13, r13 * r23 / r12]
    square = sum(t**2 for t in terms) - 2 * (r12**2 + r13**2 + r23**2)
    return sum(terms), square**0.5 / TAU**3


def paper_density(u, rho):
    """The copula's density as the paper prints it."""
    c1, c2 = paper_constants(rho)
    cosines = (r * np.cos(u[..., i] - u[..., j]) for r, (i, j) in zip(rho, PAIRS, strict=True))
    return c2 / (c1 + 2 * sum(cosines))


def torus_grid(size):
    """Midpoints on [-π, π)³ and the volume of a cell. The rule is spectral for smooth densities."""
    axis = (np.arange(size) + 0.5) * TAU / size - np.pi
    return np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1), (TAU / size) ** 3


def circular_distance(a, b):
    return abs(np.angle(np.exp(1j * (np.asarray(a) - np.asarray(b)))))


def differences(function, point, step=1e-6):
    """The Jacobian by central differences, with the input's axis last."""
    point = np.asarray(point, float)
    moves = step * np.eye(len(point))
    slopes = [np.asarray(function(point + m)) - np.asarray(function(point - m)) for m in moves]
    return np.stack(slopes, -1) / (2 * step)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def near(value, **tolerances):
    """`pytest.approx` for a number that may be a JAX array, which pytest cannot inspect."""
    return pytest.approx(float(value), **tolerances)
