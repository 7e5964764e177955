"""Laws of one variable."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_probabilities
from twcm_jax._core.distribution import Distribution
from twcm_jax._numerics.circle import PI, wrap
from twcm_jax._numerics.precision import eps


class Univariate(Distribution):
    """A marginal or conditional law of one variable.

    An angle's CDF starts at loc - π, where `loc` is that of the variable's marginal family. For a
    copula or a mixture it starts at -π.
    """

    @property
    def circular(self) -> bool:
        """Whether the variable is an angle."""
        return self._circular()

    def cdf(self, x: ArrayLike) -> Array:
        """The CDF. For an angle it runs from 0 to 1 over one turn from its start, and repeats."""
        return self._call(type(self)._cdf, self._points(x))

    def icdf(self, p: ArrayLike) -> Array:
        """The inverse of `cdf`. For an angle it rises through one turn, and is not wrapped."""
        return self._call(type(self)._icdf, require_probabilities(self._array(p, "p")))

    def _cdf(self, x: Array) -> Array:
        return jnp.clip(self._wound(wrap(x)), 0, 1)

    def _icdf(self, p: Array) -> Array:
        raise NotImplementedError

    def _wound(self, x: Array) -> Array:
        """The CDF plus the number of whole turns from its start, which is continuous in x."""
        raise NotImplementedError

    def _start(self) -> Any:
        """The angle at which the CDF starts."""
        return -PI

    def _simplest(self) -> Any:
        """This law as users get it."""
        return self

    def _value_at(self, p: Array) -> Array:
        """`_icdf`, with an angle in [-π, π)."""
        return wrap(self._icdf(p)) if self.circular else self._icdf(p)

    def _even_draws(self, key: Array, count: int) -> Array:
        return self._icdf(arrays.stratified_uniform(key, count, self.dtype))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._value_at(arrays.open_uniform(key, shape, self.dtype))


def short_of_pi(angle: Array) -> Array:
    """An angle of [-π, π] kept below π, where a CDF that starts at -π jumps back to 0."""
    return angle - jnp.where(angle >= PI, 4 * eps(angle), 0).astype(angle.dtype)
