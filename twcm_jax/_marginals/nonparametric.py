"""Marginals that assume no family.

First the CDF F₀ of a simple law, the *pilot*, maps the values into [0, 1] and spreads out the part
where they lie. A kernel estimate there, with CDF G, is held as a spline of fixed size. The
marginal's CDF is G ∘ F₀.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus

from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.distribution import show
from twcm_jax._core.domains import DOMAINS
from twcm_jax._core.saving import Node
from twcm_jax._core.status import Status
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._marginals.linear import LinearMarginal
from twcm_jax._marginals.marginal import Estimate, Marginal
from twcm_jax._marginals.smoothing import rank, smooth
from twcm_jax._numerics import poisson, spline
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, Point, offset, unit, versine, wrap
from twcm_jax._numerics.precision import by_precision, eps, tiny
from twcm_jax._numerics.probit import probit

# The linear pilot is flat, with a logistic tail (a shoulder) at each end. This is the flat part's
# half-width, in units of the tails' scale. The formulas leave out terms in e⁻³⁶.
_SHOULDER = 18


class _Nonparametric(Marginal):
    _nonparametric = True
    loc: Array
    _scale: Array
    _masses: Array

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            f"a {type(self).__name__} comes from data: fit_marginal(x, {self.name!r}).model"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(loc={show(self.loc)})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        return [[names[0], self.name, f"loc {show(self.loc)}"]]

    def _pilot(self, x: Array) -> tuple[Array, Array]:
        """F₀ and the log of its density."""
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        q, log_slope = self._pilot(x)
        return log_slope + jnp.log(spline.evaluate(self._masses, self.circular, q)[1])

    def _cumulative(self, x: Array) -> Array:
        return spline.evaluate(self._masses, self.circular, self._pilot(x)[0])[0]

    def _level(self, p: Array) -> Array:
        """The F₀ at which the CDF is `p`."""
        return spline.quantile(self._masses, self.circular, p + jnp.zeros_like(self.loc))

    def _ranks(self, x: Array, weights: Array, origin: Array | None) -> Array:
        """The share of the sample before each value; for an angle, counted from `origin`."""
        raise NotImplementedError

    def _pseudo_observations(
        self, x: Array, weights: Array, kind: Coordinate, origin: Array | None
    ) -> Array:
        if kind == Coordinate.ANGLE:
            return TAU * self._ranks(x, weights, origin)
        shares = self._ranks(x, weights, self.loc - PI) % 1
        return probit(shares) if kind == Coordinate.NORMAL else shares

    @classmethod
    def _load(cls, node: Node) -> Self:
        def field(key: str) -> np.ndarray:
            if key in ("loc", "middle"):
                return node.array(key)
            event = (None,) * (key == "masses")
            return node.array(key, *event, valid=DOMAINS["positive"].contains, rule="positive")

        return cls._new(**{name: field(name.lstrip("_")) for name in cls._fields})

    def _smoothed(self, x: Array, weights: Array, tied: Array, step: Array) -> Estimate:
        q, log_slope = self._pilot(x)
        masses = smooth(q, weights, tied, step * jnp.exp(log_slope), self.circular)
        # A mixture's component can close in on one value, and then there is nothing to smooth.
        status = jnp.where(jnp.isfinite(masses).all(), Status.CONVERGED, Status.NOT_FINITE)
        status = jnp.where(tied.max() > 1 - eps(x) ** 0.75, Status.BOUNDARY, status)
        return Estimate(self._replace(_masses=masses), status.astype(jnp.int32))


class CircularNonparametric(_Nonparametric, CircularMarginal, name="circular_nonparametric"):
    """A smooth density estimate for an angle. `loc` is the sample's mean direction.

    It comes from a fit, such as `fit_marginal(x, "circular_nonparametric")`. A copula fitted with
    it is fitted to the ranks, counted round the circle from the origin.
    """

    _fields = ("loc", "_scale", "_masses")
    _ranges: ClassVar = {"loc": "angle", "_scale": "positive", "_masses": "positive"}

    def _xi(self) -> Point:
        """F₀ is the wrapped Cauchy law that magnifies the angles near `loc` by 1 / scale."""
        return Point((1 / self._scale - self._scale) / 2, jnp.zeros_like(self._scale))

    def _pilot(self, x: Array) -> tuple[Array, Array]:
        log_slope = -jnp.log(poisson.denominator(self._xi(), unit(x)).x) - LOG_TAU
        return 0.5 + poisson.mass(self._xi(), x), log_slope

    def _below(self) -> Array:
        return spline.evaluate(self._masses, True, jnp.full_like(self.loc, 0.5))[0]

    def _cumulative(self, x: Array) -> Array:
        return super()._cumulative(x) - self._below()

    def _quantile(self, p: Array) -> Array:
        return poisson.angle_of_mass(self._xi(), self._level(p + self._below()) - 0.5)

    def _ranks(self, x: Array, weights: Array, origin: Array | None) -> Array:
        turns = _turns(x)
        ranks, tied, _ = rank(turns, weights)
        # The origin's own rank is interpolated between the values on either side of it. Otherwise
        # it would be off by up to half a tie, and turn every coordinate by that much.
        ahead = (turns - _turns(self.loc if origin is None else origin)) % 1
        after = jnp.where(weights > 0, ahead, 2).argmin()
        before = jnp.where(weights > 0, ahead, -1).argmax()
        share = ahead[after] / (ahead[after] + 1 - ahead[before])
        return ranks - ranks[after] + share * (tied[after] + tied[before]) / 2

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        loc = wrap(resultant(x, weights).polar()[1])
        angles = offset(x, loc)
        # A moment, unlike a robust scale, leaves room on the grid for a small and distant cluster.
        scale = jnp.clip(jnp.sqrt(2 * (weights * versine(angles)).sum()), eps(x), 1)
        pilot = cls._new(loc=loc, _scale=scale, _masses=None)
        _, tied, step = rank(_turns(x), weights)
        return pilot._smoothed(angles, weights, tied, TAU * step)


def _turns(x: Array) -> Array:
    """Angles as turns in [0, 1), with the last bits rounded off so that 0 ties with 2π."""
    steps = by_precision(x, 2.0**21, 2.0**46)
    return jnp.round(x * (steps / TAU)) / steps % 1


class LinearNonparametric(_Nonparametric, LinearMarginal, name="linear_nonparametric"):
    """A smooth density estimate on the whole line. `loc` is a trimmed mean of the sample.

    It comes from a fit, such as `fit_marginal(x, "linear_nonparametric")`. A copula fitted with it
    is fitted to the ranks.
    """

    _fields = ("loc", "_scale", "_middle", "_spread", "_masses")
    _ranges: ClassVar = {
        "loc": "real",
        **dict.fromkeys(("_scale", "_spread", "_masses"), "positive"),
    }
    _middle: Array
    _spread: Array

    def _unit(self) -> Array:
        return self._scale

    def _pilot(self, x: Array) -> tuple[Array, Array]:
        # The asinh draws in a long tail. F₀ is then a uniform law with logistic shoulders: one that
        # tapered sooner would let the kernel carry mass from the data's ends far into the tails.
        y = jnp.arcsinh((x - self.loc) / self._scale)
        t = (y - self._middle) / self._spread
        q = (softplus(t + _SHOULDER) - softplus(t - _SHOULDER)) / (2 * _SHOULDER)
        log_stretch = jnp.logaddexp(y, -y) + jnp.log(_SHOULDER * self._scale * self._spread)
        return q, -softplus(-t - _SHOULDER) - softplus(t - _SHOULDER) - log_stretch

    def _cumulative(self, x: Array) -> Array:
        return jnp.clip(super()._cumulative(x), 0, 1)

    def _quantile(self, p: Array) -> Array:
        q = jnp.clip(self._level(p), tiny(p), 1 - eps(p))
        t = jnp.log(jnp.expm1(2 * _SHOULDER * q)) - jnp.log(-jnp.expm1(2 * _SHOULDER * (q - 1)))
        return self.loc + self._scale * jnp.sinh(self._middle + self._spread * (t - _SHOULDER))

    def _ranks(self, x: Array, weights: Array, origin: Array | None) -> Array:
        return rank(x, weights).middle

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        ranks, tied, step = rank(x, weights)
        # A robust centre and scale, from weights that fall to 0 at the outer deciles. The scale is
        # about 1.3σ for a normal.
        core = weights * jnp.maximum(ranks * (1 - ranks) - 0.09, 0)
        loc = (core * x).sum() / core.sum()
        deviations = abs(x - loc)
        scale = 3 * (core * deviations).sum() / core.sum()
        # If most rows share one value, that scale can be 0, so use all the rows.
        scale = jnp.where(tied.max() < 0.5, scale, (weights * deviations).sum())
        scale = jnp.maximum(scale, eps(x) * abs(loc) + tiny(x) ** 0.5)
        x = jnp.where(weights > 0, x, loc)
        low, high = (jnp.arcsinh((end - loc) / scale) for end in (x.min(), x.max()))
        # Stretch the pilot so that the data fill two thirds of its flat part.
        spread = jnp.maximum(high - low, eps(x)) * (0.75 / _SHOULDER)
        pilot = cls._new(
            loc=loc, _scale=scale, _middle=(low + high) / 2, _spread=spread, _masses=None
        )
        return pilot._smoothed(x, weights, tied, step)
