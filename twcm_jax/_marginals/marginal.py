"""What every marginal family shares: parameters, the public methods and a generic fit."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_probabilities
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.optimize import maximize, second_order
from twcm_jax._core.parametric import Parametric
from twcm_jax._core.rows import sum_blocks, weighted_sums
from twcm_jax._core.status import Status
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.precision import eps
from twcm_jax._numerics.probit import probit
from twcm_jax._numerics.roots import over_density

FAMILIES: dict[str, type["Marginal"]] = {}


class Estimate(NamedTuple):
    marginal: Any
    status: Array


class Marginal(Parametric):
    """A family for one variable. Subclass `CircularMarginal` or `LinearMarginal`."""

    circular: ClassVar[bool]
    """Whether the variable is an angle."""
    support: ClassVar[tuple[float, float]] = (-float("inf"), float("inf"))
    """The open interval of values that the family accepts."""
    _nonparametric: ClassVar[bool] = False
    _registry = FAMILIES

    def __init__(self, *args: ArrayLike, **kwargs: ArrayLike) -> None:
        self._set_parameters(args, kwargs)

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        return [[names[0], self.name, self._listed()]]

    def cdf(self, x: ArrayLike) -> Array:
        """The CDF. For an angle it runs from 0 to 1 over [loc - π, loc + π), and is periodic."""
        return self._call(type(self)._cdf, self._points(x))

    def icdf(self, p: ArrayLike) -> Array:
        """The inverse of `cdf`. For an angle it rises through [loc - π, loc + π), unwrapped."""
        return self._call(type(self)._icdf, require_probabilities(self._array(p, "p")))

    # What a family writes. For a circular one, `x` is the offset from `loc`, in [-π, π].

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define _log_density")

    def _cumulative(self, x: Array) -> Array:
        """The CDF; for a circular family, the signed probability between `loc` and `loc + x`."""
        raise NotImplementedError(f"{type(self).__name__} must define _cumulative")

    def _quantile(self, p: Array) -> Array:
        """The inverse of `_cumulative`. By default a root search, differentiated implicitly."""
        return _implicit_quantile(self, p)

    def _probit(self, x: Array) -> Array:
        """Φ⁻¹ of the CDF. By default it stops growing where the CDF rounds to 0 or 1."""
        return probit(self._below() + self._cumulative(x))

    @classmethod
    def _start(cls, x: Array, weights: Array) -> Self:
        """A rough estimate from values whose weights sum to 1."""
        raise NotImplementedError(f"{cls.__name__} must define _start to be fitted")

    # What the rest of the package calls.

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _icdf(self, p: Array) -> Array:
        raise NotImplementedError

    def _solve(self, p: Array) -> Array:
        """The value of `_quantile`. It need not be differentiable: the caller adds that."""
        raise NotImplementedError

    def _to_copula(self, x: Array, origin: Array | None = None) -> Array:
        """u = 2π(F(x) - F(origin)), up to whole turns. No origin means `loc`."""
        raise NotImplementedError

    def _below(self) -> Array | float:
        """The probability below the point from which `_cumulative` counts."""
        return 0.0

    def _normal_score(self, x: Array) -> Array:
        """`_probit` of a value as a user gives it: any angle, or one outside the support."""
        raise NotImplementedError

    def _coordinate(self, x: Array, kind: Coordinate, origin: Array | None = None) -> Array:
        """What a copula is given for `x`."""
        if kind == Coordinate.ANGLE:
            return self._to_copula(x, origin)
        return self._normal_score(x) if kind == Coordinate.NORMAL else self._cdf(x)

    def _from_coordinate(self, u: Array, kind: Coordinate, origin: Array | None = None) -> Array:
        """The inverse of `_coordinate`, with an angle in [-π, π)."""
        if kind == Coordinate.ANGLE:
            return self._from_copula(u, origin)
        x = self._icdf(jnp.clip(kind.to_share(u), eps(u) ** 2, 1 - eps(u) / 2))
        return wrap(x) if self.circular else x

    def _evaluate(self, x: Array, kind: Coordinate, origin: Array | None) -> tuple[Array, Array]:
        """`_log_prob` and `_coordinate`, which may share work."""
        return self._log_prob(x), self._coordinate(x, kind, origin)

    def _from_copula(self, u: Array, origin: Array | None = None) -> Array:
        """The inverse of `_to_copula`, for u in [0, 2π]."""
        raise NotImplementedError

    def _pseudo_observations(
        self, x: Array, weights: Array, kind: Coordinate, origin: Array | None
    ) -> Array:
        """The coordinates to fit a copula to, given the values that this marginal was fitted to."""
        return self._coordinate(x, kind, origin)

    def _circular(self) -> bool:
        return self.circular

    def _even_draws(self, key: Array, count: int) -> Array:
        return self._icdf(arrays.stratified_uniform(key, count, self.dtype))

    def _support(self, variable: int) -> tuple[float, float]:
        return self.support

    def _divergence(self, other: Distribution, key: Array | None, count: int) -> Array:
        exact = self._divergence_in_family(other) if type(other) is type(self) else None
        return super()._divergence(other, key, count) if exact is None else exact

    def _divergence_in_family(self, other: Any) -> Array | None:
        """The KL divergence to another member of the family, if it has a closed form."""
        return None

    def _sample(self, key: Array, shape: Shape) -> Array:
        draws = self._icdf(arrays.open_uniform(key, shape, self.dtype))
        return wrap(draws) if self.circular else draws

    def _mean_log_prob(self, x: Array, weights: Array) -> Array:
        return weighted_sums(lambda x: [self._log_prob(x)], x, weights)[0]

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        """The MLE for valid values whose weights sum to 1. A search may begin from `start`."""
        first = (start or cls._start(x, weights))._astype(x.dtype)
        found = maximize(
            lambda free: first._second_order(free, x, weights),
            first._to_free(),
            escaped=lambda free: first._with_free(free)._escaped(),
        )
        return Estimate(first._with_free(found.point), found.status)

    def _second_order(self, free: Array, x: Array, weights: Array) -> tuple[Array, ...]:
        """`second_order` of the mean log-likelihood, at these free parameters."""

        def block(x: Array, w: Array) -> tuple[Array, ...]:
            return second_order(lambda v: (w * self._with_free(v)._log_prob(x)).sum(), free)

        return sum_blocks(block, x, weights)

    def _as_estimate(self) -> Estimate:
        """Give a status to an estimate that came from a formula or a fixed number of steps."""
        broken = ~jnp.isfinite(self._to_free()).all()
        status = jnp.where(broken, int(Status.NOT_FINITE), int(Status.CONVERGED))
        status = jnp.where(self._escaped(), int(Status.BOUNDARY), status)
        return Estimate(self, status.astype(jnp.int32))


@jax.custom_jvp
def _implicit_quantile(marginal: Marginal, p: Array) -> Array:
    shape = jnp.broadcast_shapes(p.shape, marginal.batch_shape)
    return marginal._solve(jnp.broadcast_to(p, shape))


@_implicit_quantile.defjvp
def _implicit_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _implicit_quantile(*primals)
    _, drift = jax.jvp(lambda marginal: marginal._cumulative(x), primals[:1], tangents[:1])
    return x, over_density(tangents[1] - drift, primals[0]._log_density(x))


def is_nonparametric(model: Any) -> bool:
    """Whether a model holds a marginal that has no fixed number of parameters."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Marginal))
    return any(isinstance(part, Marginal) and part._nonparametric for part in parts)


def resolve_family(family: Any) -> type[Marginal]:
    """The class for a family given by its name or as a class."""
    if isinstance(family, type) and issubclass(family, Marginal):
        return family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    known = ", ".join(sorted(FAMILIES))
    raise ValueError(f"unknown marginal family {family!r}; use a family's class, or one of {known}")
