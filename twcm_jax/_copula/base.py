"""What a model needs from a copula."""

from collections.abc import Sequence

from jax import Array

from twcm_jax._numerics.arrays import Shape, stack, unstack
from twcm_jax._numerics.circle import LOG_TAU, wrap
from twcm_jax._numerics.distribution import Distribution


class Copula(Distribution):
    """A distribution on the torus. Its formulas take and give one array per coordinate."""

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        """The log of the density over the uniform density."""
        raise NotImplementedError

    def _draw(self, key: Array, shape: Shape) -> Sequence[Array]:
        """Draws in [0, 2π]. Each must be continuous in the parameters, with no jump where it wraps,
        or the pathwise gradient of a linear variable is biased.
        """
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._log_ratio(unstack(x)) - self.event_shape[0] * LOG_TAU

    def _sample(self, key: Array, shape: Shape) -> Array:
        return wrap(stack(self._draw(key, shape)))
