"""The Weibull distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.optimize import maximize
from twcm_jax._core.rows import weighted_sums
from twcm_jax._marginals.linear import POSITIVE, LinearMarginal, mean_and_deviation
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.probit import probit_of_tail


class Weibull(LinearMarginal, name="weibull"):
    """CDF 1 - exp(-(x / scale)^concentration), for x > 0."""

    parameters: ClassVar = {"scale": "positive", "concentration": "positive"}
    support = POSITIVE
    scale: Array
    concentration: Array

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(scale, concentration)

    def _log_hazard(self, x: Array) -> Array:
        # The cap leaves room below overflow for the factors that derivatives bring.
        power = self.concentration * (log(x) - jnp.log(self.scale))
        return jnp.minimum(power, by_precision(x, 70.0, 650.0))

    def _log_density(self, x: Array) -> Array:
        power = self._log_hazard(x)
        return jnp.log(self.concentration) - log(x) + power - jnp.exp(power)

    def _cumulative(self, x: Array) -> Array:
        return -jnp.expm1(-jnp.exp(self._log_hazard(x)))

    def _quantile(self, p: Array) -> Array:
        return self.scale * jnp.exp(jnp.log(-jnp.log1p(-p)) / self.concentration)

    def _probit(self, x: Array) -> Array:
        power = self._log_hazard(x)
        # Far down, the CDF equals the hazard, which would underflow.
        floor = math.log(eps(x))
        hazard = jnp.exp(jnp.maximum(power, floor))
        lower = jnp.where(power < floor, power, jnp.log(-jnp.expm1(-hazard)))
        upper = hazard > math.log(2)
        return probit_of_tail(jnp.where(upper, -hazard, lower), upper)

    def _entropy(self, key: Array | None, count: int) -> Array:
        k = self.concentration
        return np.euler_gamma * (1 - 1 / k) + jnp.log(self.scale / k) + 1

    def _divergence_in_family(self, other: Self) -> Array:
        # The other's hazard is exp(shift) E^ratio, where this one's hazard E is exponential.
        ratio = other.concentration / self.concentration
        shift = other.concentration * jnp.log(self.scale / other.scale)
        hazard = jnp.exp(shift + lax.lgamma(1 + ratio))
        return hazard - 1 - shift + np.euler_gamma * (ratio - 1) - jnp.log(ratio)

    def _escaped(self) -> Array:
        return self.concentration > 0.01 / eps(self.scale)

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        # The scale has a closed form given the shape k, so search over log k alone. Measuring
        # log x down from its largest value keeps xᵏ from overflowing.
        top = log(x.max())
        y = log(x) - top
        mean, deviation = mean_and_deviation(y, weights)

        def tilted(k: Array) -> Array:
            def terms(y: Array) -> list[Array]:
                power, centred = jnp.exp(k * y), y - mean
                return [power, power * centred, power * centred**2]

            return weighted_sums(terms, y, weights)

        def evaluate(log_k: Array) -> tuple[Array, ...]:
            k = jnp.exp(log_k[0])
            total, first, second = tilted(k)
            shift = first / total
            curvature = 1 + k * k * (second / total - shift**2)
            value = log_k[0] + k * mean - jnp.log(total)
            return value, (1 - k * shift)[None], curvature[None, None]

        # The start must not let every power underflow.
        k = start.concentration if start else math.pi / math.sqrt(6) / deviation
        found = maximize(evaluate, jnp.log(jnp.minimum(k, 50 / abs(mean)))[None])
        k = jnp.exp(found.point[0])
        fitted = cls._new(scale=jnp.exp(top + jnp.log(tilted(k)[0]) / k), concentration=k)
        return Estimate(fitted, jnp.maximum(found.status, fitted._as_estimate().status))
