"""The prior: every component gets a few pseudo-rows that are spread as a typical component is.

A small component then shrinks towards a typical one, where it would otherwise collapse onto its few
rows. Spreads are measured in radians for an angle, and on the logarithm of a positive variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.observations import Rows, normalised
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import PI, Point, unit, versine
from twcm_jax._numerics.precision import eps, tiny

# What the prior adds to each component's rows when it sets the weights.
WEIGHT_ROWS = 0.5
# Another component is a neighbour if it is within about this many typical standard deviations.
_REACH = 0.8
# No neighbour counts for more rows than this, and no correlation counts for as many.
_TRUST = 30.0


def is_positive(family: type[Marginal]) -> bool:
    return not family.circular and family.support == (0, np.inf)


def to_line(family: type[Marginal], x: Array) -> Array:
    return jnp.log(x) if is_positive(family) else x


def from_line(family: type[Marginal], y: Array) -> Array:
    return jnp.exp(y) if is_positive(family) else y


class Spreads(NamedTuple):
    """Where each of K components lies, and how wide it is."""

    centres: Array  # (K, d)
    variances: Array  # (K, d); an angle's is twice its mean versine
    masses: Array  # (K,): each one's share of the rows


def spreads(families: Families, rows: Rows, total: Callable[[Array], Array]) -> Spreads:
    """`total` takes terms of shape (n, 3) to each component's sums of them, (K, 3)."""
    centres, variances = [], []
    for i, (family, x) in enumerate(zip(families, rows.columns, strict=True)):
        weights, y = normalised(rows.weights_of(i)), to_line(family, x)
        mean = (weights * y).sum()
        pair = unit(y) if family.circular else (y - mean, (y - mean) ** 2)
        terms = jnp.stack([jnp.ones_like(y), *pair], axis=1) * weights[:, None]
        # A trace of the whole column stands in where a component has none of it.
        mass, a, b = (total(terms) + eps(y) ** 2 * terms.sum(0, keepdims=True)).T
        if family.circular:
            length, centre = Point(a / mass, b / mass).polar()
            variance = jnp.maximum(2 * (1 - length), eps(y))
        else:
            centre = mean + a / mass
            variance = jnp.maximum(b / mass - (a / mass) ** 2, eps(y) * terms[:, 2].sum())
        centres.append(centre)
        variances.append(variance)
    masses = total(jnp.stack([rows.weights] * 3, axis=1))[:, 0]
    return Spreads(jnp.stack(centres, 1), jnp.stack(variances, 1), masses)


def typical(found: Spreads) -> Array:
    """The geometric mean of the components' variances, of shape (d,)."""
    return jnp.exp((normalised(found.masses)[:, None] * jnp.log(found.variances)).sum(0))


def pseudo_rows(families: Families, centres: Array, variances: Array) -> list[Array]:
    """The columns of a few rows with this centre and these variances, and no correlation."""
    from scipy.linalg import hadamard  # slow to load, and most fits never come here

    signs = hadamard(2 ** len(families).bit_length())[1:]
    columns = []
    for family, centre, variance, sign in zip(families, centres, variances, signs, strict=False):
        reach = jnp.sqrt(variance)
        if family.circular:
            reach = jnp.minimum(2 * jnp.arcsin(jnp.minimum(reach / 2, 1)), 0.499 * PI)
        columns.append(from_line(family, centre + reach * sign.astype(reach.dtype)))
    return columns


class Neighbours(NamedTuple):
    """What the components of a family with a correlation matrix can borrow from each other.

    Angles often have a few wells, each with its own width whatever the other angles do. So a
    column's variance is borrowed from the components that lie near in that column, and a
    correlation from those that lie near in both its columns.
    """

    centres: Array  # (K, d)
    variances: Array  # (K, d)
    correlations: Array  # (K, d, d)
    counts: Array  # (K,): each one's rows, which are 0 for one that is idle

    def target(self, families: Families, k: Array) -> tuple[Array, Array]:
        """The variances and the correlation matrix of component k's pseudo-rows."""
        live, logs = self.counts > 0, jnp.log(self.variances.T)
        usual = jnp.exp(jnp.where(live[None], logs, 0).sum(1) / live.sum())
        gaps = (self.centres - self.centres[k][None]).T
        circular = np.array([family.circular for family in families])[:, None]
        squares = jnp.where(circular, 2 * versine(gaps), gaps * gaps)
        near = jnp.exp(-squares / (2 * _REACH**2 * usual[:, None]))
        own = jnp.arange(len(live)) == k
        say = jnp.where(own, 0, jnp.minimum(self.counts, _TRUST))

        shares = near * say[None] + jnp.where(live | own, 1e-3, 0)[None].astype(say.dtype)
        variances = jnp.exp((shares * logs).sum(1) / shares.sum(1))

        # A large component trusts its own correlations, so that a thin ridge can stay thin.
        say = jnp.where(own, self.counts**2 / (self.counts + 10 * _TRUST), say)
        shares = (near * say[None])[:, None] * near[None]
        mean = (shares * self.correlations.transpose(1, 2, 0)).sum(-1) / (shares.sum(-1) + _TRUST)
        eye = jnp.eye(len(families), dtype=mean.dtype)
        # Entries that were averaged apart need not make a positive definite matrix.
        least = 1 + jnp.linalg.eigvalsh(mean * (1 - eye))[0]
        keep = (1 - jnp.clip(abs(least), 1e-3, 0.1)) / jnp.maximum(1 - least, tiny(least))
        return variances, eye + jnp.minimum(keep, 1) * mean * (1 - eye)
