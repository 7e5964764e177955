"""What every marginal family shares: parameters, the public methods and a generic fit."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_probabilities
from twcm_jax._core.distribution import Distribution, show
from twcm_jax._core.optimize import maximize, second_order
from twcm_jax._core.rows import sum_blocks, weighted_sums
from twcm_jax._core.status import Status
from twcm_jax._marginals.domains import DOMAINS
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.roots import over_density

FAMILIES: dict[str, type["Marginal"]] = {}
_wrap = jax.jit(wrap)


class Estimate(NamedTuple):
    marginal: Any
    status: Array


class Marginal(Distribution):
    """A family for one variable. Subclass `CircularMarginal` or `LinearMarginal`."""

    name: ClassVar[str]
    circular: ClassVar[bool]
    parameters: ClassVar[dict[str, str]] = {}
    """Each parameter's name, and the name of its range in `DOMAINS`."""
    support: ClassVar[tuple[float, float]] = (-float("inf"), float("inf"))
    """The open interval of values that the family accepts."""
    _nonparametric: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        for parameter, domain in cls.parameters.items():
            if domain not in DOMAINS:
                known = ", ".join(DOMAINS)
                raise ValueError(
                    f"{parameter} has the unknown range {domain!r}; use one of {known}"
                )
        if "parameters" in vars(cls):
            cls._fields = tuple(cls.parameters)
        if name is not None:
            # The same module may define it again, as a notebook cell does when it is rerun.
            if name in FAMILIES and FAMILIES[name].__module__ != cls.__module__:
                raise ValueError(f"the family name {name!r} is taken by {FAMILIES[name].__name__}")
            cls.name, FAMILIES[name] = name, cls
        elif not hasattr(cls, "name") or cls.name in FAMILIES:
            cls.name = cls.__name__
        super().__init_subclass__()

    def __init__(self, *args: ArrayLike, **kwargs: ArrayLike) -> None:
        family = type(self).__name__
        given = dict(zip(self.parameters, args, strict=False)) | kwargs
        if len(args) + len(kwargs) != len(self.parameters) or set(given) != set(self.parameters):
            raise TypeError(f"{family} takes the parameters {', '.join(self.parameters) or '()'}")
        dtype = arrays.float_dtype(given)
        values = {n: arrays.as_numbers(v, f"{family}'s {n}") for n, v in given.items()}
        shape = arrays.broadcast_shapes(**{n: v.shape for n, v in values.items()})
        for name, kind in self.parameters.items():
            domain = DOMAINS[kind]
            message = f"{family}'s {name} must be {domain.description}"
            value = arrays.require(domain.contains, message, arrays.cast(values[name], dtype))
            values[name] = arrays.broadcast_to(value, shape)
        for name, value in self._check(values).items():
            is_angle = self.parameters[name] == "angle"
            self._set(**{name: _wrap(value) if is_angle else jnp.asarray(value)})

    def _check(self, values: dict[str, Any]) -> dict[str, Any]:
        """Apply conditions that tie several parameters together."""
        return values

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(getattr(self, name))}" for name in self.parameters)
        return f"{type(self).__name__}({listed})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        listed = ", ".join(f"{name} {show(getattr(self, name))}" for name in self.parameters)
        return [[names[0], self.name, listed]]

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
        """The value of `_quantile`, with no thought for derivatives."""
        raise NotImplementedError

    def _to_copula(self, x: Array, origin: Array | None = None) -> Array:
        """u = 2π(F(x) - F(origin)), up to whole turns. No origin means `loc`."""
        raise NotImplementedError

    def _evaluate(self, x: Array, origin: Array | None) -> tuple[Array, Array]:
        """`_log_prob` and `_to_copula`, which may share work."""
        return self._log_prob(x), self._to_copula(x, origin)

    def _from_copula(self, u: Array, origin: Array | None = None) -> Array:
        """The inverse of `_to_copula`, for u in [0, 2π]."""
        raise NotImplementedError

    def _pseudo_observations(self, x: Array, weights: Array, origin: Array | None) -> Array:
        """The coordinates to fit a copula to, given the values that this marginal was fitted to."""
        return self._to_copula(x, origin)

    def _circular(self) -> bool:
        return self.circular

    def _sample(self, key: Array, shape: Shape) -> Array:
        draws = self._icdf(arrays.open_uniform(key, shape, self.dtype))
        return wrap(draws) if self.circular else draws

    def _to_free(self) -> Array:
        free = [DOMAINS[kind].to_free(getattr(self, n)) for n, kind in self.parameters.items()]
        return jnp.stack(free) if free else jnp.zeros(0, self.dtype)

    def _with_free(self, free: Array) -> Self:
        kinds = enumerate(self.parameters.items())
        return self._replace(**{n: DOMAINS[kind].from_free(free[i]) for i, (n, kind) in kinds})

    def _mean_log_prob(self, x: Array, weights: Array) -> Array:
        return weighted_sums(lambda x: [self._log_prob(x)], x, weights)[0]

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        """The MLE for valid values whose weights sum to 1. A search may begin from `start`."""
        first = (start or cls._start(x, weights))._astype(x.dtype)

        def evaluate(free: Array) -> tuple[Array, ...]:
            def block(x: Array, w: Array) -> tuple[Array, ...]:
                return second_order(lambda v: (w * first._with_free(v)._log_prob(x)).sum(), free)

            return sum_blocks(block, x, weights)

        found = maximize(
            evaluate, first._to_free(), escaped=lambda free: first._with_free(free)._escaped()
        )
        return Estimate(first._with_free(found.point), found.status)

    def _as_estimate(self) -> Estimate:
        """Wrap up an estimate that needed no open-ended search."""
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
