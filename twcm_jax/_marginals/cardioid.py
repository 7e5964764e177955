"""The cardioid distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._numerics.circle import LOG_TAU, TAU, unit
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.precision import eps


class Cardioid(CircularMarginal, name="cardioid"):
    """Density (1 + 2r cos(x - loc)) / 2π, with concentration 0 ≤ r ≤ 1/2."""

    parameters: ClassVar = {"loc": "angle", "concentration": "half"}
    _symmetric = True
    concentration: Array

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, concentration)

    def _log_density(self, x: Array) -> Array:
        # A sum of positive terms. At r = 1/2 it vanishes opposite the mode, hence the floor.
        r = self.concentration
        return log(jnp.maximum(1 - 2 * r + 4 * r * unit(x / 2).x ** 2, eps(x) ** 2)) - LOG_TAU

    def _cumulative(self, x: Array) -> Array:
        return (x + 2 * self.concentration * unit(x).y) / TAU

    def _entropy(self, key: Array | None, count: int) -> Array:
        # The term under the root keeps the derivative finite at r = 1/2.
        root = jnp.sqrt(1 - 4 * self.concentration**2 + eps(self.loc))
        return LOG_TAU - 1 + root - jnp.log((1 + root) / 2)

    @classmethod
    def _start(cls, x: Array, weights: Array) -> Self:
        r, loc = resultant(x, weights).polar()
        return cls._new(loc=loc, concentration=jnp.clip(r, 1e-3, 0.48))
