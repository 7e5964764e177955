"""A family that is described by a few named numbers. Marginals and copulas both can be."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.distribution import Distribution, show
from twcm_jax._core.domains import DOMAINS, Domain
from twcm_jax._core.parameters import Label, Parameters
from twcm_jax._core.saving import Node
from twcm_jax._numerics.circle import wrap

_wrap = jax.jit(wrap)


class Parametric(Distribution):
    """From `parameters` come the checks, the chart for searches, the names and the saved fields."""

    name: ClassVar[str]
    parameters: ClassVar[dict[str, str]] = {}
    """Each parameter's name, and the name of its range in `DOMAINS`."""
    _registry: ClassVar[dict[str, Any]] = {}
    """The families of this sort that have a name."""

    def __init_subclass__(cls, name: str | None = None) -> None:
        for parameter, domain in cls.parameters.items():
            if domain not in DOMAINS:
                known = ", ".join(DOMAINS)
                raise ValueError(
                    f"{parameter} has the unknown range {domain!r}; use one of {known}"
                )
        if "parameters" in vars(cls):
            cls._fields, cls._ranges = tuple(cls.parameters), cls.parameters
        if "_with_free" in vars(cls):
            cls._has_chart = True
        named = cls._registry
        if name is not None:
            # The same module may define it again, as a notebook cell does when it is rerun.
            if name in named and named[name].__module__ != cls.__module__:
                raise ValueError(f"the family name {name!r} is taken by {named[name].__name__}")
            cls.name, named[name] = name, cls
        elif "name" not in vars(cls):
            cls.name = cls.__name__
        super().__init_subclass__()

    def _set_parameters(self, args: Sequence[ArrayLike], kwargs: Mapping[str, ArrayLike]) -> None:
        family = type(self).__name__
        given = dict(zip(self.parameters, args, strict=False)) | dict(kwargs)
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

    def _in_range(self) -> Array | None:
        valid = super()._in_range()
        if type(self)._check is Parametric._check:
            return valid
        checked = self._check({name: getattr(self, name) for name in self.parameters})
        tied = ~jnp.isnan(arrays.stack(list(checked.values()))).any(-1)
        return tied if valid is None else valid & tied

    def _unit(self) -> Array | float:
        return getattr(self, "scale", 1.0)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(getattr(self, name))}" for name in self.parameters)
        return f"{type(self).__name__}({listed})"

    def _listed(self) -> str:
        return ", ".join(f"{name} {show(getattr(self, name))}" for name in self.parameters)

    def _to_free(self) -> Array:
        free = [DOMAINS[kind].to_free(getattr(self, n)) for n, kind in self.parameters.items()]
        return jnp.stack(free) if free else jnp.zeros(0, self.dtype)

    def _with_free(self, free: Array) -> Self:
        kinds = enumerate(self.parameters.items())
        return self._replace(**{n: DOMAINS[kind].from_free(free[i]) for i, (n, kind) in kinds})

    def _any_parameter(self, test: Callable[[Domain], Callable[[Array], Array] | None]) -> Array:
        found = jnp.zeros(self.batch_shape, bool)
        for name, kind in self.parameters.items():
            if check := test(DOMAINS[kind]):
                found |= check(getattr(self, name))
        return found

    def _on_edge(self) -> Array:
        return self._any_parameter(lambda domain: domain.at_end)

    def _escaped(self) -> Array:
        return self._any_parameter(lambda domain: domain.past_end)

    def _named(self, like: Self) -> Parameters:
        values = jnp.asarray([getattr(self, name) for name in self.parameters], self.dtype)
        return Parameters.of([Label(*p) for p in self.parameters.items()], values, self._on_edge())

    @classmethod
    def _load(cls, node: Node) -> Self:
        ranges = {name: DOMAINS[domain] for name, domain in cls.parameters.items()}
        values = {n: node.array(n, valid=d.contains, rule=d.description) for n, d in ranges.items()}
        if values:
            known = ~np.isnan(list(values.values())).any(0)
            cls._new()._check({name: value[known] for name, value in values.items()})
        return cls._new(**values)
