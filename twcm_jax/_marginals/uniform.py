"""The circular uniform distribution."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.saving import Node
from twcm_jax._marginals.circular import CircularMarginal
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics.circle import LOG_TAU, TAU


class Uniform(CircularMarginal, name="uniform"):
    """Density 1/2π. It has no parameter: `loc` is 0, and the copula coordinate is the angle."""

    # The zero `loc` is an array so that a uniform has a batch shape and a dtype, like the rest.
    _fields = ("loc",)
    _symmetric = _is_uniform = True

    def __init__(self) -> None:
        self._set(loc=jnp.asarray(0.0))

    def _astype(self, dtype: Any) -> Self:
        return self._new(loc=jnp.zeros_like(self.loc, dtype))

    def _tidied(self) -> Self:
        # `loc` is no parameter, so it has no gradient. The product keeps a failed fit's NaN.
        return self._new(loc=0 * self.loc)

    def _log_density(self, x: Array) -> Array:
        return 0 * x - LOG_TAU

    def _cumulative(self, x: Array) -> Array:
        return x / TAU

    def _entropy(self, key: Array | None, count: int) -> Array:
        return LOG_TAU + self.loc

    def _quantile(self, p: Array) -> Array:
        return TAU * p

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        return cls._new(loc=jnp.zeros_like(x[0]))._as_estimate()

    @classmethod
    def _load(cls, node: Node) -> Self:
        return cls._new(loc=node.array("loc", valid=lambda loc: loc == 0, rule="0"))
