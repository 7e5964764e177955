"""The conventions of linear families: the support, and the copula coordinate."""

import math

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.rows import weighted_sums
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import TAU
from twcm_jax._numerics.precision import eps, tiny
from twcm_jax._numerics.roots import find_root

POSITIVE = (0.0, math.inf)


class LinearMarginal(Marginal):
    """Subclass this to add a family of ordinary numbers, as the guide to marginals shows.

    The family writes `_log_density`, `_cumulative` and `_start`. These are only ever called inside
    the open interval `support`.
    """

    circular = False

    def _interior(self) -> float:
        lower, upper = self.support
        if math.isfinite(lower) and math.isfinite(upper):
            return (lower + upper) / 2
        return min(max(0.0, lower + 1), upper - 1)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Which points are below and above the support, and `x` with those moved inside it."""
        below, above = x <= self.support[0], x >= self.support[1]
        return below, above, jnp.where(below | above, self._interior(), x)

    def _log_prob(self, x: Array) -> Array:
        below, above, x = self._split(x)
        return jnp.where(below | above, -jnp.inf, self._log_density(x))

    def _cdf(self, x: Array) -> Array:
        below, above, x = self._split(x)
        return jnp.where(below, 0, jnp.where(above, 1, self._cumulative(x)))

    def _icdf(self, p: Array) -> Array:
        x = self._quantile(jnp.where((p == 0) | (p == 1), 0.5, p))
        # A quantile that underflows to 0 would lie outside the support.
        x = jnp.maximum(x, tiny(x)) if self.support[0] == 0 else x
        return jnp.where(p == 0, self.support[0], jnp.where(p == 1, self.support[1], x))

    def _normal_score(self, x: Array) -> Array:
        return self._probit(self._split(x)[2])

    def _to_copula(self, x: Array, origin: Array | None = None) -> Array:
        return TAU * self._cdf(x)

    def _from_copula(self, u: Array, origin: Array | None = None) -> Array:
        return self._icdf(jnp.clip(u / TAU, eps(u) ** 2, 1 - eps(u)))

    def _solve(self, p: Array) -> Array:
        def evaluate(x: Array) -> tuple[Array, Array]:
            return self._cumulative(x) - p, lax.exp(self._log_density(x))

        guess, close = jnp.full_like(p, self._interior()), eps(p) ** 0.6 * jnp.minimum(p, 1 - p)
        return find_root(evaluate, guess, *self.support, close=close)


def mean_and_deviation(x: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and standard deviation. The second pass also corrects the first."""
    rough = weighted_sums(lambda x: [x], x, weights)[0]
    shift, square = weighted_sums(lambda x: [x - rough, (x - rough) ** 2], x, weights)
    return rough + shift, jnp.sqrt(jnp.maximum(square - shift**2, tiny(x)))
