"""The cardioid distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.optimize import second_order
from twcm_jax._core.rows import light_sums
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._numerics.circle import LOG_TAU, TAU, offset, unit
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import eps


class Cardioid(CircularMarginal, name="cardioid"):
    """Density (1 + 2r cos(x - loc)) / 2π, with concentration 0 ≤ r ≤ 1/2."""

    parameters: ClassVar = {"loc": "angle", "concentration": "half"}
    _symmetric = True
    concentration: Array

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, concentration)

    def _ratio(self, x: Array) -> Array:
        """2π times the density, at this offset from `loc`."""
        # A sum of positive terms. At r = 1/2 it vanishes opposite the mode, hence the floor.
        r = self.concentration
        return jnp.maximum(1 - 2 * r + 4 * r * unit(x / 2).x ** 2, eps(x) ** 2)

    def _log_density(self, x: Array) -> Array:
        return log(self._ratio(x)) - LOG_TAU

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

    def _second_order(self, free: Array, x: Array, weights: Array) -> tuple[Array, ...]:
        # The density is linear in 2r e^{i loc}, so one loop sums all the derivatives in that point.
        now = stored(self._with_free(free))

        def terms(x: Array) -> list[Array]:
            angle = offset(x, now.loc)
            ratio = now._ratio(angle)
            a, b = unit(angle).scaled(1 / ratio)
            return [log(ratio) - LOG_TAU, a, b, a * a, a * b, b * b]

        value, a, b, aa, ab, bb = light_sums(terms, x, weights)

        def nearby(free: Array) -> Array:
            moved = self._with_free(free)
            along, across = unit(moved.loc - now.loc).scaled(2 * moved.concentration)
            along -= 2 * now.concentration
            bend = aa * along**2 + 2 * ab * along * across + bb * across**2
            return value + a * along + b * across - bend / 2

        return second_order(nearby, free)
