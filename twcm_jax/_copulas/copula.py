"""What a model needs from a copula."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from twcm_jax._core.arrays import Shape, stack, unstack
from twcm_jax._core.joint import Joint
from twcm_jax._numerics.circle import LOG_TAU, wrap


class Copula(Joint):
    """A distribution on the torus. Its formulas take and give one array per coordinate."""

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        """The log of the density over the uniform density."""
        raise NotImplementedError

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        """Draws, up to whole turns, that do not cross `cuts` as the parameters change.

        A concentrated angle leaps from one tail to the other at its cut, where no draw ever lands,
        so mass that crossed there would be missing from the pathwise gradient. A cut at 0 gives a
        draw in [0, 2π].
        """
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._log_ratio(unstack(x)) - self.event_shape[0] * LOG_TAU

    def _sample(self, key: Array, shape: Shape) -> Array:
        return wrap(stack(self._draw_from(key, shape, (0.0,) * self.event_shape[0])))
