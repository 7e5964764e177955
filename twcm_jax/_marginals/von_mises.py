"""The von Mises distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.rows import weighted_sums
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics import von_mises_integrals
from twcm_jax._numerics.circle import offset, versine, wrap
from twcm_jax._numerics.precision import eps
from twcm_jax._numerics.probit import probit_of_tail
from twcm_jax._numerics.von_mises_tail import log_tail


class VonMises(CircularMarginal, name="von_mises"):
    """Density exp(κ cos(x - loc)) / (2π I₀(κ)), with concentration κ ≥ 0."""

    parameters: ClassVar = {"loc": "angle", "concentration": "non_negative"}
    _symmetric = True
    concentration: Array

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, concentration)

    def _log_density(self, x: Array) -> Array:
        return von_mises_integrals.log_density(x, self.concentration)

    def _cumulative(self, x: Array) -> Array:
        return von_mises_integrals.mass(x, self.concentration)

    def _quantile(self, p: Array) -> Array:
        return von_mises_integrals.quantile(p, self.concentration)

    def _probit(self, x: Array) -> Array:
        return probit_of_tail(log_tail(jnp.where(x < 0, -x, x), self.concentration), x >= 0)

    def _entropy(self, key: Array | None, count: int) -> Array:
        log_total, spread, _ = von_mises_integrals.moments(self.concentration)
        return log_total + self.concentration * spread

    def _divergence_in_family(self, other: Self) -> Array:
        log_total, spread, _ = von_mises_integrals.moments(self.concentration)
        apart = spread + (1 - spread) * versine(self.loc - other.loc)
        gain = von_mises_integrals.moments(other.concentration)[0] - log_total
        return gain + other.concentration * apart - self.concentration * spread

    def _escaped(self) -> Array:
        return self.concentration > 0.01 / eps(self.loc) ** 2

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        loc = wrap(resultant(x, weights).polar()[1])
        # 1 - R from a second pass, because R itself rounds to 1 when κ is large.
        spread = weighted_sums(lambda x: [versine(offset(x, loc))], x, weights)[0]
        spread = jnp.clip(spread, eps(x) ** 2, 1)

        def newton(_: int, kappa: Array) -> Array:
            # On the reciprocal of the spread, which is nearly linear in κ.
            mean, variance = von_mises_integrals.moments(kappa)[1:]
            return jnp.maximum(kappa + (mean / spread - 1) * mean / variance, 0)

        r: Array = 1 - spread
        kappa = lax.fori_loop(0, 4, newton, r * (2 - r * r) / (spread * (1 + r)))
        return cls._new(loc=loc, concentration=kappa)._as_estimate()
