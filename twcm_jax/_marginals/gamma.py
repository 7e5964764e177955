"""The gamma distribution."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.rows import weighted_sums
from twcm_jax._marginals.linear import POSITIVE, LinearMarginal, mean_and_deviation
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics import incomplete_gamma
from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.elementary import log, polynomial
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision, eps, tiny
from twcm_jax._numerics.probit import probit_of_tail
from twcm_jax._numerics.roots import find_root
from twcm_jax._numerics.stirling import log_minus_digamma, stirling_error


class Gamma(LinearMarginal, name="gamma"):
    """Density proportional to x^(concentration - 1) exp(-rate x), for x > 0."""

    parameters: ClassVar = {"concentration": "positive", "rate": "positive"}
    support = POSITIVE
    concentration: Array
    rate: Array

    def __init__(self, concentration: ArrayLike, rate: ArrayLike) -> None:
        super().__init__(concentration, rate)

    def _standard(self, x: Array) -> Array:
        return jnp.maximum(self.rate * x, tiny(x))

    def _log_density(self, x: Array) -> Array:
        return incomplete_gamma.log_density(self.concentration, self._standard(x)) + jnp.log(
            self.rate
        )

    def _cumulative(self, x: Array) -> Array:
        return incomplete_gamma.lower_gamma(self.concentration, self._standard(x))

    def _solve(self, p: Array) -> Array:
        # Solve for log x, on the log of the nearer tail: that is concave, and exact far out.
        a, upper = self.concentration, p > 0.5
        target = stored(log(jnp.where(upper, 1 - p, p)))

        def evaluate(y: Array) -> tuple[Array, Array]:
            x = jnp.exp(y)
            above, ratio = incomplete_gamma.outer_tail(a, x)
            flow = a * y - x - lax.lgamma(a)
            other = jnp.maximum(1 - ratio * jnp.exp(flow), tiny(p))
            tail = stored(log(jnp.where(above == upper, ratio, other)))
            tail = jnp.where(above == upper, tail + flow, tail)
            residual, slope = jnp.where(upper, target - tail, tail - target), jnp.exp(flow - tail)
            # Halley's correction of the slope, which cubes the error at each step.
            bend = residual * (a - x + jnp.where(upper, slope, -slope)) / 2
            return residual, slope - jnp.clip(bend, -slope / 2, slope / 2)

        # P ≤ xᵃ/Γ(a + 1) bounds the root below; Wilson and Hilferty's cube is close for large a.
        lowest = jnp.maximum((log(p) + lax.lgamma(a + 1)) / a, math.log(tiny(p)) + 1)
        # The normal quantile to 0.003, by formula 26.2.22 of Abramowitz and Stegun.
        t = jnp.sqrt(-2 * target)
        z = t - polynomial([2.30753, 0.27061], t) / polynomial([1, 0.99229, 0.04481], t)
        cube_root = 1 - 1 / (9 * a) + jnp.where(upper, z, -z) / jnp.sqrt(9 * a)
        guess = jnp.maximum(lowest, jnp.log(a) + 3 * log(jnp.maximum(cube_root, tiny(p))))
        root = find_root(evaluate, guess, lowest, jnp.inf, close=eps(p) ** 0.37)
        return jnp.exp(root) / self.rate

    def _probit(self, x: Array) -> Array:
        return probit_of_tail(
            *incomplete_gamma.log_nearer_tail(self.concentration, self._standard(x))
        )

    def _entropy(self, key: Array | None, count: int) -> Array:
        # Stirling's terms are taken out by hand, since they cancel for a large concentration.
        a = self.concentration
        rest = stirling_error(a) + (a - 1) * log_minus_digamma(a)
        return (LOG_TAU + jnp.log(a)) / 2 - jnp.log(self.rate) + rest

    def _divergence_in_family(self, other: Self) -> Array:
        a, b = self.concentration, other.concentration
        means = (a / self.rate) / (b / other.rate)
        rest = stirling_error(b) - stirling_error(a) + (b - a) * log_minus_digamma(a)
        return b * (means - 1 - jnp.log(means)) + jnp.log(a / b) / 2 + rest

    def _escaped(self) -> Array:
        # Beyond this, the log-density is a difference of numbers too large to subtract.
        return self.concentration > by_precision(self.rate, 1e5, 1e12)

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        mean, _ = mean_and_deviation(x, weights)
        # log(mean) - mean(log x), as a mean of terms that are never negative.
        gap = weighted_sums(lambda x: [x / mean - 1 - jnp.log(x / mean)], x, weights)[0]
        gap = jnp.maximum(gap, eps(x) ** 2)

        def newton(_: int, a: Array) -> Array:
            # On the reciprocal of the gap, which is nearly linear in a.
            value, slope = jax.value_and_grad(log_minus_digamma)(a)
            return a + (1 - value / gap) * value / slope

        # 1/2a < log a - ψ(a) < 1/a, so this start is within half of the root.
        a = lax.fori_loop(0, 6, newton, 0.75 / gap)
        return cls._new(concentration=a, rate=a / mean)._as_estimate()
