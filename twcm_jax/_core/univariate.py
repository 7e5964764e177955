"""Laws of one variable, and the wrapped Cauchy law that every conditional of the copula has."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_probabilities
from twcm_jax._core.distribution import Distribution, show
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, Point, unit, wrap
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

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._value_at(arrays.open_uniform(key, shape, self.dtype))


class Kernel(Univariate):
    """A wrapped Cauchy law, held as its ξ so that it is smooth through the uniform one."""

    _fields = ("_x", "_y")
    _x: Array
    _y: Array

    @classmethod
    def _of(cls, xi: Point) -> Self:
        x, y = jnp.broadcast_arrays(*xi)
        return cls._new(_x=x, _y=y)

    def __repr__(self) -> str:
        if not isinstance(self._x, Array):
            return f"Kernel({self._x!r}, {self._y!r})"
        size, loc = poisson.to_disk(self._xi()).polar()
        return f"<wrapped Cauchy with loc {show(loc)} and concentration {show(size)}>"

    def _xi(self) -> Point:
        return Point(self._x, self._y)

    def _turned(self, angle: Any) -> Self:
        """The law of u + angle."""
        return self._of(self._xi().times(unit(jnp.asarray(angle, self._x.dtype))))

    def _log_ratio(self, u: Array) -> Array:
        return -jnp.log(poisson.denominator(self._xi(), unit(u)).x)

    def _mass(self, turns: Array) -> Array:
        """The signed probability between 0 and 2π × turns."""
        whole = jnp.trunc(turns)
        return whole + poisson.mass(self._xi(), TAU * (turns - whole))

    def _turns(self, mass: Array) -> Array:
        """The inverse of `_mass`."""
        whole = jnp.trunc(mass)
        return whole + poisson.angle_of_mass(self._xi(), mass - whole) / TAU

    def _log_prob(self, x: Array) -> Array:
        return self._log_ratio(x) - LOG_TAU

    def _wound(self, x: Array) -> Array:
        return self._turned(PI)._mass((x + PI) / TAU)

    def _icdf(self, p: Array) -> Array:
        return short_of_pi(TAU * self._turned(PI)._turns(p) - PI)


def short_of_pi(angle: Array) -> Array:
    """An angle of [-π, π] kept below π, where a CDF that starts at -π jumps back to 0."""
    return angle - jnp.where(angle >= PI, 4 * eps(angle), 0).astype(angle.dtype)
