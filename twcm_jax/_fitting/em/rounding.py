"""What EM measures in a data set before it begins: how finely each column is rounded."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core.observations import Rows, normalised
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._numerics.circle import TAU, wrap
from twcm_jax._numerics.precision import eps, tiny


class Measured(NamedTuple):
    """One screened data set."""

    rows: Rows
    log_cells: Array  # (d, n): the log of each value's distance to the nearest different one
    total: Array | float  # the weight of all the rows, against which a prior's rows count

    def steps(self) -> Array:
        """Each column's typical cell: its rounding step, or next to nothing if it has none."""
        weights = jnp.stack(
            [normalised(self.rows.weights_of(i)) for i in range(len(self.log_cells))]
        )
        return jnp.exp((weights * jnp.maximum(self.log_cells, jnp.log(tiny(weights)))).sum(1))


def measure(families: Families, rows: Rows, total: Array | float = 1.0) -> Measured:
    """Find the cells of a data set, once for all its starts and iterations."""

    def cells(x: Array, period: Array, support: Array) -> Array:
        # 0° and 360° are one value, though they wrap to floats that may differ.
        slack = 4 * eps(x) * jnp.where(period < jnp.inf, period, abs(x))
        line = jnp.sort(x)
        line = jnp.concatenate([line - period, line, line + period])
        below, above = jnp.searchsorted(line, x - slack), jnp.searchsorted(line, x + slack, "right")
        return jnp.minimum(
            x - jnp.maximum(line[below - 1], support[0]),
            jnp.minimum(line[above], support[1]) - x,
        )

    pairs, dtype = zip(families, rows.columns, strict=True), rows.weights.dtype
    widths = jax.vmap(cells)(
        jnp.stack([wrap(x) if family.circular else x for family, x in pairs]),
        jnp.array([TAU if family.circular else jnp.inf for family in families], dtype),
        jnp.array([family.support for family in families], dtype),
    )
    return Measured(rows, jnp.log(widths), total)
