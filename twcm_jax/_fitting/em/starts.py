"""Well-spread starts for EM: random partitions of the rows, from k-means++ seeds."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from twcm_jax._core.observations import Rows, normalised
from twcm_jax._fitting.em.prior import to_line
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._marginals.linear import mean_and_deviation
from twcm_jax._numerics.circle import unit
from twcm_jax._numerics.precision import tiny

# The share of each row that is spread over all the parts, so that none starts on a single value.
_BLUR = 0.02


def labels(
    key: Array,
    families: Families,
    rows: Rows,
    num_components: int,
    num_starts: int,
    used: Array | None = None,
    bold: bool = False,
) -> Array:
    """Each row's part, of shape (starts, n).

    They do not depend on the columns' units, on rows of weight 0, or on whether a row is repeated
    or weighted. If `used` is given, only that many of the K parts get any rows.

    Args:
        bold: for a fit with a prior, in which a seed on a few stray rows does no harm. Seeds are
            then drawn by the fourth power of distance, so that rare clusters get their own.
    """
    (columns, weights, seen), (points, owners) = rows, _embed(families, rows, bold)
    count = num_components if used is None else used

    def one(draws: Array) -> Array:
        # Each start stresses the columns differently, or all would find the same round clusters.
        stress = (0.1 + draws[jnp.array(owners)] ** 2)[:, None]
        # The cap keeps a few outliers from drawing every seed.
        cap = 4 * stress.sum()
        if bold and seen is not None:
            stress = stress * jnp.stack([seen[i] for i in owners])

        def add_seed(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            nearest, labels = state
            chances = jnp.cumsum(weights * jnp.minimum(nearest, cap) ** (2 if bold else 1))
            row = (chances > draws[len(columns) + k] * chances[-1]).argmax()
            distance = (stress * (points - points[:, row, None]) ** 2).sum(0)
            return jnp.minimum(distance, nearest), jnp.where(distance < nearest, k, labels)

        first = jnp.full_like(weights, jnp.inf), jnp.zeros_like(weights, int)
        return lax.fori_loop(0, count, add_seed, first)[1]

    # Drawn in float32 and row by row, so that neither the dtype nor K changes a start's seeds.
    def draw(index: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, index), (num_starts,), jnp.float32)

    draws = jax.vmap(draw, out_axes=1)(jnp.arange(len(columns) + num_components))
    return jax.vmap(one)(draws.astype(weights.dtype))


def blurred(labels: Array, num_components: int, count: Array | int, dtype: DTypeLike) -> Array:
    """One start's responsibilities, of shape (K, n), of which `count` rows are in use."""
    slots = jnp.arange(num_components)[:, None]
    shares = (1 - _BLUR) * (labels[None] == slots) + _BLUR / count
    return jnp.where(slots < count, shares, 0).astype(dtype)


def _embed(families: Families, rows: Rows, bold: bool) -> tuple[Array, list[int]]:
    """Euclidean coordinates in which every column has variance 1, and the column of each.

    A cell that was not seen lies at its column's mean. If `bold`, the angles share one scale, and
    a positive variable is taken by its logarithm.
    """
    points, owners, variances = [], [], {}
    for i, (family, x) in enumerate(zip(families, rows.columns, strict=True)):
        weights = rows.weights if rows.seen is None else normalised(rows.weights_of(i))
        parts = jnp.stack(unit(x) if family.circular else [to_line(family, x) if bold else x])
        means, deviations = jax.vmap(mean_and_deviation, (0, None))(parts, weights)
        scaled = (parts - means[:, None]) * lax.rsqrt((deviations**2).sum() + tiny(x))
        points.append(scaled if rows.seen is None else scaled * rows.seen[i][None])
        owners += [i] * len(parts)
        if bold and family.circular:
            variances[i] = (deviations**2).sum()
    for i, variance in variances.items():
        points[i] *= jnp.sqrt(variance * len(variances) / sum(variances.values()))
    return jnp.concatenate(points), owners
