"""A model's log-density over coordinates that have no bounds, for searches and random walks."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.arrays import stack, unstack
from twcm_jax._numerics.circle import wrap

if TYPE_CHECKING:
    from twcm_jax._core.distribution import Distribution


class Space(NamedTuple):
    """For one unbatched model. Coordinates lie along a last axis, even if there is only one.

    An angle or a real number is its own coordinate. A variable with one finite end takes the
    logarithm of its distance from it, and one with two takes the logit.
    """

    model: "Distribution"

    @property
    def size(self) -> int:
        return math.prod(self.model.event_shape)

    def coordinates(self, x: Array) -> Array:
        def one(i: int, x: Array) -> Array:
            lower, upper = self.model._support(i)
            if lower == -math.inf and upper == math.inf:
                return x
            rise = jnp.log(x - lower) if lower > -math.inf else 0 * x
            return rise - jnp.log(upper - x) if upper < math.inf else rise

        return stack([one(*column) for column in enumerate(self.model._columns(x))])

    def points(self, y: Array) -> Array:
        """The inverse of `coordinates`."""

        def one(i: int, y: Array) -> Array:
            lower, upper = self.model._support(i)
            if upper == math.inf:
                return y if lower == -math.inf else lower + jnp.exp(y)
            if lower == -math.inf:
                return upper - jnp.exp(-y)
            return lower + (upper - lower) * jax.nn.sigmoid(y)

        columns = [one(*column) for column in enumerate(unstack(y))]
        return stack(columns) if self.model.event_shape else columns[0]

    def log_stretch(self, y: Array) -> Array:
        """The log of the Jacobian of `points`, up to a constant."""
        total = jnp.zeros_like(y[..., 0])
        for i, column in enumerate(unstack(y)):
            below, above = map(math.isfinite, self.model._support(i))
            if below and above:
                total += column - 2 * jax.nn.softplus(column)
            elif below or above:
                total += column if below else -column
        return total

    def log_prob(self, y: Array) -> Array:
        """The model's own log-density, with no Jacobian."""
        return self.model._log_prob(self.points(y))

    def wrapped(self, y: Array) -> Array:
        """Coordinates, or differences of them, with each angle in [-π, π)."""
        is_angle = np.broadcast_to(self.model._circular(), (*(1,) * (y.ndim - 1), self.size))
        return wrap(y) if is_angle.all() else jnp.where(is_angle, wrap(y), y)
