"""Marginals, conditionals, prediction and the Rosenblatt transform, for any model.

A model supplies `_log_rows`, its density with any cells integrated out, and `_univariate`, the law
of one variable given others.
"""

import operator
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays, prediction
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.checks import require_level, require_probabilities
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.observations import Seen
from twcm_jax._core.prediction import Prediction
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.univariate import Univariate

Given = dict[int, Array]


class Joint(Distribution):
    """A distribution of several variables, which are named by their positions from 0."""

    def marginal(self, variables: int | Sequence[int]) -> Any:
        """The law of one variable, or of several in the order given.

        Both have `log_prob` and `sample`, and the first also has `cdf` and `icdf`.
        """
        return self.conditional(variables, {})

    def conditional(self, variables: int | Sequence[int], given: Mapping[int, ArrayLike]) -> Any:
        """The law of one variable or of several, as in `marginal`, given the values of others.

        `given` maps positions to values. Arrays of values broadcast into the batch shape.
        """
        chosen = self._positions(variables)
        values = self._values(given, chosen)
        if len(chosen) == 1:
            self._require_conditionals(len(values))
        return _conditional(self, chosen, values)

    def predict(
        self,
        variable: int,
        given: Mapping[int, ArrayLike] | None = None,
        *,
        level: ArrayLike = 0.95,
    ) -> Prediction:
        """(point, lower, upper) for one variable, given others as in `conditional`.

        The point is the conditional median; for an angle, that is the direction of least mean
        angular distance. A linear variable gets the equal-tailed interval of probability `level`.
        An angle gets the shortest arc, which runs anticlockwise from `lower` to `upper`. Both lie
        in [-π, π), so `lower > upper` where the arc crosses ±π.
        """
        variable = self._position(variable, "variable")
        values = self._values({} if given is None else given, (variable,))
        self._require_conditionals(len(values))
        dtype = arrays.float_dtype(values, default=self.dtype)
        level = require_level(level, dtype)
        return _predict(self, variable, values, level)

    def rosenblatt(self, x: ArrayLike) -> Array:
        """(F(x₀), F(x₁ | x₀), F(x₂ | x₀, x₁), ...): independent uniforms, under the model."""
        self._require_conditionals()
        return self._call(Joint._rosenblatt, self._points(x))

    def inverse_rosenblatt(self, p: ArrayLike) -> Array:
        """The point whose `rosenblatt` is `p`, with angles in [-π, π)."""
        self._require_conditionals()
        p = self._array(p, "p")
        arrays.require_last_axis(p, self.event_shape, "p")
        return self._call(Joint._inverse_rosenblatt, require_probabilities(p))

    # What a model writes. Its arrays and the values have the same number of batch axes, which are
    # left unbroadcast: a marginal shared by many values then keeps its faster formulas.

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        raise NotImplementedError

    def _univariate(self, variable: int, given: Given) -> Univariate:
        raise NotImplementedError

    def _subset(self, variables: tuple[int, ...], given: Given) -> "Joint":
        return Subset._new(
            _model=self, _known=tuple(given.values()), _variables=variables, _given=tuple(given)
        )

    def _obstacle(self, num_given: int) -> str | None:
        """Why `_univariate` cannot be had given this many variables, or None if it can."""
        return None

    # What follows from it.

    def _padded(self, rank: int) -> Self:
        """`_with_rank`, for an unbatched model too."""
        return self._broadcast((1,) * (rank - len(self.batch_shape)) + self.batch_shape)

    def _log_prob(self, x: Array) -> Array:
        return self._log_rows(self._columns(x))

    def _log_marginal(self, values: Given, seen: Given | None = None) -> Array:
        """The log-density of some of the variables, less any of their cells that were not seen."""
        places, zero = range(self.event_shape[0]), jnp.zeros_like(next(iter(values.values())))
        if len(values) == len(places) and not seen:
            return self._log_rows([values[i] for i in places])
        flags = [(seen or {}).get(i, jnp.asarray(i in values)) for i in places]
        return self._log_rows([values.get(i, zero) for i in places], flags)

    def _rosenblatt(self, x: Array) -> Array:
        model, columns = self._padded(x.ndim - 1), list(enumerate(unstack(x)))
        return stack([model._univariate(i, dict(columns[:i]))._cdf(x) for i, x in columns])

    def _inverse_rosenblatt(self, p: Array) -> Array:
        model = self._padded(p.ndim - 1)
        known: Given = {}
        for i, share in enumerate(unstack(p)):
            known[i] = model._univariate(i, known)._value_at(share)
        return stack(list(known.values()))

    def _chain_obstacle(self) -> str | None:
        """Why there is no Rosenblatt transform, or None if there is one."""
        return next(filter(None, map(self._obstacle, range(self.event_shape[0]))), None)

    def _require_conditionals(self, num_given: int | None = None) -> None:
        """Raise unless there is a conditional given this many variables; by default, any number."""
        if obstacle := self._chain_obstacle() if num_given is None else self._obstacle(num_given):
            raise ValueError(obstacle)

    def _position(self, position: Any, name: str) -> int:
        (size,) = self.event_shape or (1,)
        try:
            if not isinstance(position, bool) and 0 <= operator.index(position) < size:
                return operator.index(position)
        except TypeError:
            pass
        raise ValueError(
            f"{name} must be a position from 0 to {size - 1}, as a plain integer; got {position!r}"
        )

    def _positions(self, variables: Any) -> tuple[int, ...]:
        if not isinstance(variables, tuple | list | range) and getattr(variables, "ndim", 0) == 0:
            return (self._position(variables, "a variable"),)
        chosen = tuple(self._position(variable, "a variable") for variable in variables)
        if len(set(chosen)) < max(len(chosen), 2):
            raise ValueError(
                f"variables must be one position, or two or more different ones; got {chosen}"
            )
        return chosen

    def _values(self, given: Any, chosen: tuple[int, ...]) -> dict[int, Any]:
        if not isinstance(given, Mapping):
            raise ValueError(f"given must map positions to values, as in {{0: 1.5}}; got {given!r}")
        dtype = arrays.float_dtype(list(given.values()), default=self.dtype)
        values = {}
        for key, value in given.items():
            i = self._position(key, "a key of given")
            if i in chosen:
                raise ValueError(f"variable {i} cannot be both asked for and given")
            lower, upper = self._support(i)
            bounded = np.isfinite([lower, upper]).any()
            inside = f"inside its support ({lower:g}, {upper:g})" if bounded else "finite"
            values[i] = arrays.require(
                partial(_between, lower, upper),
                f"given[{i}] must be {inside}",
                arrays.cast(arrays.as_numbers(value, f"given[{i}]"), dtype),
            )
        return values


@saved_as("Subset", "Bivariate")
class Subset(Joint):
    """Two or more of a model's variables, perhaps given others."""

    _fields = ("_model", "_known")
    _static = ("_variables", "_given")
    _model: Joint
    _known: tuple[Array, ...]
    _variables: tuple[int, ...]
    _given: tuple[int, ...]

    @property
    def event_shape(self) -> Shape:
        return (len(self._variables),)

    @property
    def circular(self) -> tuple[bool, ...]:
        """Which of the variables are angles."""
        return self._circular()

    def __repr__(self) -> str:
        given = "".join(f" given variable {i}" for i in self._given)
        return f"<variables {self._variables}{given} of {self._model!r}>"

    def _circular(self) -> tuple[bool, ...]:
        circular = np.broadcast_to(self._model._circular(), self._model.event_shape)
        return tuple(bool(circular[i]) for i in self._variables)

    def _obstacle(self, num_given: int) -> str | None:
        return self._model._obstacle(len(self._given) + num_given)

    def _support(self, variable: int) -> tuple[float, float]:
        return self._model._support(self._variables[variable])

    def _univariate(self, variable: int, given: Given) -> Univariate:
        known = dict(zip(self._given, self._known, strict=True))
        known |= {self._variables[i]: value for i, value in given.items()}
        return self._model._univariate(self._variables[variable], known)

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        known = dict(zip(self._given, self._known, strict=True))
        values = known | dict(zip(self._variables, columns, strict=True))
        flags = None if seen is None else dict(zip(self._variables, seen, strict=True))
        whole = self._model._log_marginal(values, flags)
        return whole - self._model._log_marginal(known) if known else whole

    def _sample(self, key: Array, shape: Shape) -> Array:
        if self._chain_obstacle() and not self._given:
            return self._model._sample(key, shape)[..., self._variables]
        self._require_conditionals()
        shares = arrays.open_uniform(key, shape + self.event_shape, self.dtype)
        return self._inverse_rosenblatt(shares)

    @classmethod
    def _load(cls, node: Node) -> Self:
        model = node.model("model", Joint)
        variables, given = (node.integers(k, model.event_shape[0]) for k in ("variables", "given"))
        known, keys = node.items("known")
        distinct = len({*variables, *given}) == len(variables) + len(keys)
        if len(variables) < 2 or len(keys) != len(given) or not distinct:
            node.fail("variables", "must be two or more positions, apart from those that are given")
        values = tuple(map(known.array, keys))
        return cls._new(_variables=variables, _given=given, _model=model, _known=values)


def _between(lower: float, upper: float, x: Any) -> Any:
    return (x > lower) & (x < upper)


def _aligned(model: Joint, given: Given, **others: Array) -> tuple[Joint, Given, Shape]:
    """The model and the values with one dtype and one rank, and the shape they broadcast to."""
    shape = arrays.broadcast_shapes(
        parameters=model.batch_shape,
        **{f"given[{i}]": value.shape for i, value in given.items()},
        **{name: value.shape for name, value in others.items()},
    )
    given = {i: jnp.expand_dims(x, range(len(shape) - x.ndim)) for i, x in given.items()}
    dtype = arrays.float_dtype(given, default=model.dtype)
    return model._for_use(dtype)._padded(len(shape)), given, shape


@partial(jax.jit, static_argnums=1)
def _conditional(model: Joint, variables: tuple[int, ...], given: Given) -> Any:
    model, given, shape = _aligned(model, given)
    if len(variables) == 1:
        law = model._univariate(variables[0], given)._simplest()
    else:
        law = model._subset(variables, given)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape[len(shape) :]), law)


@partial(jax.jit, static_argnums=1)
def _predict(model: Joint, variable: int, given: Given, level: Array) -> Prediction:
    model, given, shape = _aligned(model, given, level=level)
    return prediction.predict(model._univariate(variable, given), jnp.broadcast_to(level, shape))
