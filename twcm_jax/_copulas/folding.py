"""Folding, which opens the two ends that a copula of angles joins.

A folded variable has the coordinate F in [0, 1], and the copula sees the angle ±πF, with either
sign equally likely. The margins stay exact, and there is no new parameter.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.coordinates import Coordinate, Tilt
from twcm_jax._core.joint import Given
from twcm_jax._core.saving import Node, saved_as, sums_to_one
from twcm_jax._numerics.circle import PI, TAU, wrap
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.inverse import invert

# Whether each variable is folded, or () if none is.
Fold = tuple[bool, ...]


def parse_fold(fold: object, circular: Sequence[bool]) -> Fold:
    """From False, True, "linear", or a bool for each variable."""
    if isinstance(fold, str) and fold == "linear":
        fold = [not is_angle for is_angle in circular]
    flags = np.asarray(fold, object)
    # Whole numbers could be flags or the positions of variables.
    if flags.shape not in ((), (len(circular),)) or not all(
        isinstance(flag, bool | np.bool_) for flag in flags.flat
    ):
        raise ValueError(
            f'fold must be False, True, "linear", or {len(circular)} bools, one for each variable; '
            f"got {fold!r}"
        )
    return tuple(map(bool, np.broadcast_to(flags, len(circular)))) if flags.any() else ()


def over_signs(
    function: Callable[[Sequence[Array]], Any], u: Sequence[Array], fold: Fold, even: bool
) -> Any:
    """`function(angles)` for each choice of the folded variables' signs, along a first axis.

    If the function is `even` and all are folded, half the choices would repeat the others.
    """
    factors = np.array(list(itertools.product(*((PI, -PI) if f else (1,) for f in fold))))
    factors = factors[: len(factors) // 2] if even and all(fold) else factors

    def one(row: Array) -> Any:
        return function([row[i] * v if fold[i] else v for i, v in enumerate(u)])

    return jax.vmap(one)(jnp.asarray(factors, u[0].dtype))


def log_mean(logs: Array) -> Array:
    """log mean exp, over a short first axis."""
    # Written out, it joins the loops around it, where a reduction would be a loop of its own.
    top = jax.lax.stop_gradient(reduce(jnp.maximum, logs))
    return top + jnp.log(reduce(jnp.add, jnp.exp(logs - top[None])) / len(logs))


def log_ratio(
    unfolded: Callable[[Sequence[Array]], Array], u: Sequence[Array], fold: Fold, even: bool
) -> Array:
    return log_mean(over_signs(unfolded, stored(list(u)), fold, even))


def fold_draws(u: Sequence[Array], fold: Fold) -> list[Array]:
    """Coordinates from a copula's angles. The map is continuous, so gradients need no cut."""
    return [abs(wrap(v)) / PI if f else v for v, f in zip(u, fold, strict=True)]


def tilt(copula: Any, variable: int, given: Given, fold: Fold) -> Tilt:
    """A copula's `_tilt` under folding: a mixture over the signs of the folded values given."""
    own = tuple(fold[i] for i in given)
    if not (fold[variable] or any(own)):
        return copula._tilt(variable, given)

    def branch(angles: Sequence[Array]) -> tuple[Array, Tilt]:
        known = dict(zip(given, angles, strict=True))
        return copula._log_marginal(known), copula._tilt(variable, known)

    logs, laws = over_signs(branch, list(given.values()), own, False)
    logs, laws = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (logs, laws))
    weights = jnp.broadcast_to(jax.nn.softmax(logs), laws.batch_shape)
    return Branches._new(_weights=weights, _laws=laws, _folded=fold[variable])


@saved_as("Branches")
class Branches(Tilt):
    """A short mixture of an angle's laws, along a last axis. If folded, the law of |angle| / π."""

    _fields = ("_weights", "_laws")
    _static = ("_folded",)
    _ranges: ClassVar = {"_weights": "non_negative"}
    _weights: Array
    _laws: Tilt
    _folded: bool

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._weights.shape[:-1]

    @property
    def coordinate(self) -> Coordinate:  # type: ignore[override]
        return Coordinate.UNIFORM if self._folded else Coordinate.ANGLE

    def __repr__(self) -> str:
        return f"<a mixture of {'folded ' * self._folded}wrapped Cauchy laws>"

    def _tidied(self) -> Self:
        weights = super()._tidied()._weights
        return self._replace(_weights=weights / weights.sum(-1, keepdims=True))

    def _mean(self, function: Callable[[Tilt], Array]) -> Array:
        return jax.vmap(lambda w, law: w * function(law), -1)(self._weights, self._laws).sum(0)

    def _log_ratio(self, u: Array) -> Array:
        angles = [PI * u, -PI * u] if self._folded else [u]
        total = self._mean(lambda law: sum(jnp.exp(law._log_ratio(a)) for a in angles))  # type: ignore[arg-type, return-value]
        return jnp.log(total / len(angles))

    def _mass(self, turns: Array) -> Array:
        if self._folded:
            return self._mean(lambda law: law._mass(turns / 2) - law._mass(-turns / 2))
        return self._mean(lambda law: law._mass(turns))

    def _turns(self, mass: Array) -> Array:
        def evaluate(turns: Array) -> tuple[Array, Array]:
            u = turns if self._folded else TAU * turns
            return self._mass(turns), jnp.exp(self._log_ratio(u))

        mass = mass + jnp.zeros_like(self._weights[..., 0])
        return invert(evaluate, mass, mass, 0, 1)

    def _turned(self, angle: Array | float) -> Self:
        if self._folded:
            return self
        laws = jax.vmap(lambda law: law._turned(angle), -1, -1)(self._laws)
        weights = jnp.broadcast_to(self._weights, laws.batch_shape)
        return self._replace(_weights=weights, _laws=laws)

    @classmethod
    def _load(cls, node: Node) -> Self:
        rule = "shares that sum to 1"
        weights = node.array("weights", None, valid=lambda w: sums_to_one(w) & (w >= 0), rule=rule)
        laws = node.model("laws", Tilt, weights.shape[-1])
        return cls._new(_weights=weights, _laws=laws, _folded=node.get("folded", bool))
