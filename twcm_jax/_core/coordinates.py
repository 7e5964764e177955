"""The scales on which a copula can take its variables, and a variable's law on such a scale."""

from enum import StrEnum
from typing import Self

import jax
from jax import Array
from jax.scipy.special import ndtr

from twcm_jax._core.univariate import Univariate, short_of_pi
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, wrap
from twcm_jax._numerics.probit import probit


@jax.tree_util.register_static
class Coordinate(StrEnum):
    """What a copula is given for a value x whose marginal has the CDF F."""

    UNIFORM = "uniform"  # F(x), in [0, 1]
    NORMAL = "normal"  # Φ⁻¹(F(x)), which keeps its precision in both tails
    ANGLE = "angle"  # 2π(F(x) - F(origin)), up to whole turns, which joins the two ends

    def of_angle(self, x: Array) -> Array:
        """The coordinate of an angle that is uniform on [-π, π)."""
        if self == Coordinate.ANGLE:
            return x
        share = (wrap(x) + PI) / TAU
        return probit(share) if self == Coordinate.NORMAL else share

    def to_share(self, u: Array) -> Array:
        """F(x), from a uniform or a normal coordinate."""
        return ndtr(u) if self == Coordinate.NORMAL else u

    def to_angle(self, u: Array) -> Array:
        """The inverse of `of_angle`."""
        return wrap(u if self == Coordinate.ANGLE else TAU * self.to_share(u) - PI)


class Tilt(Univariate):
    """The law of one of a copula's coordinates given others. On its own it is a law of an angle.

    `_mass` and `_turns` measure the coordinate in turns, so that one turn covers its whole range.
    """

    coordinate: Coordinate = Coordinate.ANGLE

    def _log_ratio(self, u: Array) -> Array:
        """The log of the density at this coordinate, over its density when nothing is given."""
        raise NotImplementedError

    def _mass(self, turns: Array) -> Array:
        """The signed probability between 0 and `turns`."""
        raise NotImplementedError

    def _turns(self, mass: Array) -> Array:
        """The inverse of `_mass`."""
        raise NotImplementedError

    def _turned(self, angle: Array | float) -> Self:
        """The law of u + angle. A coordinate with two ends has a fixed origin, and ignores this."""
        return self

    def _log_prob(self, x: Array) -> Array:
        return self._log_ratio(self.coordinate.of_angle(x)) - LOG_TAU

    def _wound(self, x: Array) -> Array:
        return self._turned(PI)._mass((x + PI) / TAU)

    def _icdf(self, p: Array) -> Array:
        return short_of_pi(TAU * self._turned(PI)._turns(p) - PI)
