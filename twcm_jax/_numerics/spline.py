"""A density on [0, 1] that is a sum of quadratic B-splines, one on each of many equal cells.

`masses` holds each spline's mass along a last axis. The ends are joined if `periodic`, and are
otherwise mirrors.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.inverse import invert


def _tables(masses: Array, periodic: bool) -> list[Array]:
    """For each cell, the four coefficients of the CDF as a cubic in the share of the cell."""
    edges = [(0, 0)] * (masses.ndim - 1) + [(1, 1)]
    padded = jnp.pad(masses, edges, "wrap" if periodic else "edge") / masses.sum(-1, keepdims=True)
    left, own, right = padded[..., :-2], padded[..., 1:-1], padded[..., 2:]
    cells = (left + 4 * own + right) / 6
    return [
        cells.cumsum(-1) - cells,
        (left + own) / 2,
        (own - left) / 2,
        (left + right) / 6 - own / 3,
    ]


def _at(table: Array, cell: Array) -> Array:
    table = jnp.expand_dims(table, range(cell.ndim + 1 - table.ndim))
    return jnp.take_along_axis(table, cell[..., None], -1, mode="clip")[..., 0]


def _cubic(c: list[Array], share: Array) -> tuple[Array, Array]:
    """The mass gained within a cell, and its slope."""
    gain = share * (c[1] + share * (c[2] + share * c[3]))
    return gain, c[1] + share * (2 * c[2] + share * 3 * c[3])


def evaluate(masses: Array, periodic: bool, q: Array) -> tuple[Array, Array]:
    """The CDF and the density."""
    size = masses.shape[-1]
    cell = jnp.clip(jnp.floor(lax.stop_gradient(q) * size), 0, size - 1)
    c = [_at(table, cell.astype(jnp.int32)) for table in _tables(masses, periodic)]
    gain, slope = _cubic(c, q * size - cell)
    return c[0] + gain, slope * size


def quantile(masses: Array, periodic: bool, p: Array) -> Array:
    """The inverse of the CDF, for `p` of the full shape. The number of cells is a power of 2."""
    size, tables = masses.shape[-1], _tables(masses, periodic)

    def bisect(turn: Any, cell: Array) -> Array:
        further = cell + (size // 2 >> turn).astype(cell.dtype)
        return jnp.where(_at(tables[0], further) <= p, further, cell)

    cell = lax.fori_loop(0, size.bit_length() - 1, bisect, jnp.zeros_like(p, jnp.int32))
    c = [_at(table, cell) for table in tables]
    mass = c[1] + c[2] + c[3]
    target, c = jnp.clip((p - c[0]) / mass, 0, 1), [term / mass for term in c]
    return (cell + invert(lambda share: _cubic(c, share), target, target, 0, 1)) / size
