"""The normal distribution, and the log-normal that is its exponential."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._marginals.linear import POSITIVE, LinearMarginal, mean_and_deviation
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.precision import eps


class Normal(LinearMarginal, name="normal"):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    parameters: ClassVar = {"loc": "real", "scale": "positive"}
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(loc, scale)

    def _log_density(self, x: Array) -> Array:
        return -(((x - self.loc) / self.scale) ** 2 + LOG_TAU) / 2 - jnp.log(self.scale)

    def _cumulative(self, x: Array) -> Array:
        return ndtr((x - self.loc) / self.scale)

    def _quantile(self, p: Array) -> Array:
        return self.loc + self.scale * ndtri(p)

    def _probit(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def _entropy(self, key: Array | None, count: int) -> Array:
        return jnp.log(self.scale) + (LOG_TAU + 1) / 2

    def _divergence_in_family(self, other: Self) -> Array:
        ratio, shift = self.scale / other.scale, (self.loc - other.loc) / other.scale
        return (ratio**2 + shift**2 - 1) / 2 - jnp.log(ratio)

    def _escaped(self) -> Array:
        return self.scale < 2 * eps(self.loc) * abs(self.loc)

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        loc, scale = mean_and_deviation(x, weights)
        return cls._new(loc=loc, scale=scale)._as_estimate()


class LogNormal(LinearMarginal, name="log_normal"):
    """x > 0, whose logarithm is normal with mean `loc` and standard deviation `scale`."""

    parameters: ClassVar = Normal.parameters
    support = POSITIVE
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(loc, scale)

    def _of_log(self) -> Normal:
        return Normal._new(loc=self.loc, scale=self.scale)

    def _log_density(self, x: Array) -> Array:
        return self._of_log()._log_density(jnp.log(x)) - jnp.log(x)

    def _cumulative(self, x: Array) -> Array:
        return self._of_log()._cumulative(jnp.log(x))

    def _quantile(self, p: Array) -> Array:
        return jnp.exp(self._of_log()._quantile(p))

    def _probit(self, x: Array) -> Array:
        return self._of_log()._probit(jnp.log(x))

    def _entropy(self, key: Array | None, count: int) -> Array:
        return self._of_log()._entropy(key, count) + self.loc

    def _divergence_in_family(self, other: Self) -> Array:
        return self._of_log()._divergence_in_family(other._of_log())

    def _escaped(self) -> Array:
        return self._of_log()._escaped()

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        of_log, status = Normal._estimate(jnp.log(x), weights)
        return Estimate(cls._new(loc=of_log.loc, scale=of_log.scale), status)
