"""The last layer of a network that predicts a TWCM or a mixture of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._copulas.wrapped_cauchy import unconstrained
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._fitting.engine.step import Families, parse_families
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import TWCM
from twcm_jax._networks import output_maps as maps

# Three hubs and four patterns, each taken in turn, give twelve components all twelve pairs.
_HUBS = (0, 1, 2)
_SIGNS = ((1, 1, 1), (1, -1, 1), (1, 1, -1), (1, -1, -1))
# Powers of the root of g⁴ = g + 1. Their multiples fill the torus evenly however many are taken,
# and repeat in no coordinate.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)
# Every map is flat long before this, and its square still fits in float32.
_LARGEST_OUTPUT = 1e9
# Weights that move as fast as the rest starve most components before these have found any data.
_LOGIT_GAIN = 0.25


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Head:
    """Maps any real array of shape (..., size) to a `TWCM` or `Mixture` of batch shape (...).

    It holds no weights, and is hashable. Zero output gives broad, independent marginals, which a
    mixture's components centre at different places.

    Args:
        marginals: a family for each variable, or one for all, by name or as a class. A marginal
            such as `VonMises(3.1, 50.0)` also sets what zero output gives; it may have a batch
            axis, with an entry for each component.
        num_components: the number of components of a mixture. None gives a plain `TWCM`.
        dependence: "rotated", "reflected", "standard" or "independent", as in `TWCC`.
        hub: 0, 1 or 2, or one for each component. By default components take them in turn.
        signs: three of ±1, or three for each component, if reflected or rotated. By default
            components take (+, +, +), (+, -, +), (+, +, -) and (+, -, -) in turn.
    """

    marginals: Families
    num_components: int | None
    dependence: str
    hub: tuple[int, ...]
    signs: tuple[tuple[int, ...], ...]
    _starts: tuple[Any, ...] = field(repr=False)  # by variable, component and parameter

    def __init__(
        self,
        marginals: Any,
        *,
        num_components: int | None = None,
        dependence: str = "rotated",
        hub: int | Sequence[int] | None = None,
        signs: Sequence[int] | Sequence[Sequence[int]] | None = None,
    ) -> None:
        listed = isinstance(marginals, Sequence) and not isinstance(marginals, str)
        marginals = marginals if listed else [marginals] * 3
        families = parse_families([type(m) if isinstance(m, Marginal) else m for m in marginals], 3)
        for family in families:
            maps.check_family(family)
        Form.parse(DEFAULT, dependence, False, [True] * 3)
        count = 1 if num_components is None else num_components
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"num_components must be None or a whole number from 1; got {count!r}")

        hubs = _for_each(hub, _HUBS, count, "hub")
        arrays.require(lambda h: np.isin(h, _HUBS), "hub must be 0, 1 or 2", hubs)
        signed = dependence in ("reflected", "rotated")
        patterns = _for_each(signs, _SIGNS if signed else _SIGNS[:1], count, "signs")
        arrays.require(lambda s: abs(s) == 1, "each of the signs must be 1 or -1", patterns)
        if not signed and (patterns < 0).any():
            raise ValueError(f'signs need "reflected" or "rotated" dependence, not {dependence!r}')
        starts = [
            maps.given_starts(m, count) if isinstance(m, Marginal) else maps.spread_starts(f, shift)
            for m, f, shift in zip(marginals, families, _shifts(count).T, strict=True)
        ]
        vars(self).update(
            marginals=families,
            num_components=None if num_components is None else int(count),
            dependence=dependence,
            hub=tuple(hubs.astype(int).tolist()),
            signs=_frozen(patterns.astype(int)),
            _starts=tuple(map(_frozen, starts)),
        )

    @property
    def _form(self) -> Form:
        return Form.parse(DEFAULT, self.dependence, False, [True] * 3)

    @property
    def size(self) -> int:
        """The number of outputs for each position."""
        each = sum(map(maps.marginal_size, self.marginals)) + self._form.num_params
        return each if self.num_components is None else (each + 1) * self.num_components

    def __call__(self, outputs: ArrayLike) -> Any:
        """The model for `outputs`, in their dtype; half precision is widened to float32."""
        outputs = arrays.cast(arrays.as_numbers(outputs, "outputs"), arrays.float_dtype(outputs))
        arrays.require_last_axis(outputs, (self.size,), "outputs")
        if arrays.is_concrete(outputs):
            arrays.require(arrays.finite, "outputs must be finite", outputs)
        return _build(self, outputs)

    def _position(self, outputs: Array) -> TWCM | Mixture:
        outputs = jnp.where(jnp.isfinite(outputs).all(), outputs, jnp.nan)
        outputs = jnp.clip(outputs, -_LARGEST_OUTPUT, _LARGEST_OUTPUT)
        count = len(self.hub)
        fixed: list[Any] = [
            np.asarray(a, outputs.dtype)
            for a in (self.hub, self.signs, _shifts(count), *self._starts)
        ]
        if self.num_components is None:
            return self._component(outputs, *(jnp.asarray(a[0]) for a in fixed))
        rows = outputs.reshape(count, -1)
        return Mixture._new(
            log_weights=jax.nn.log_softmax(_LOGIT_GAIN * rows[:, -1]),
            components=jax.vmap(self._component)(rows[:, :-1], *fixed),
        )

    def _component(
        self, outputs: Array, hub: Array, signs: Array, shifts: Array, *starts: Array
    ) -> TWCM:
        *pieces, rest = jnp.split(outputs, np.cumsum([*map(maps.marginal_size, self.marginals)]))
        marginals = tuple(map(maps.to_marginal, self.marginals, pieces, starts))
        if not rest.size:
            rest = jnp.zeros(2, outputs.dtype)
        elif not any(family.parameters for family in self.marginals):
            # Only their copulas can tell such components apart.
            rest = rest + jnp.resize(shifts, rest.shape)
        blank: Any = self._form.blank(rest[0])
        xi = unconstrained.to_xi(maps.to_unconstrained(rest))
        copula = blank._with_choices(hub, signs)._replace(_xi=xi)
        return TWCM._new(copula=copula, marginals=marginals, _origins=(None,) * 3)


@partial(jax.jit, static_argnums=0)
def _build(head: Head, outputs: Array) -> Any:
    build = head._position
    for _ in outputs.shape[:-1]:
        build = jax.vmap(build)
    return build(outputs)


def _shifts(count: int) -> np.ndarray:
    """A point of [-1/2, 1/2)³ for each component, the first at 0."""
    return (np.outer(np.arange(count), _STRIDES) + 0.5) % 1 - 0.5


def _frozen(matrix: np.ndarray) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _for_each(given: Any, defaults: Sequence[Any], count: int, name: str) -> np.ndarray:
    """A discrete choice for each component."""
    if given is None:
        return np.array([defaults[k % len(defaults)] for k in range(count)])
    if not arrays.is_concrete(given):
        raise ValueError(f"a head's {name} must be plain numbers, not traced ones")
    array, one = np.asarray(arrays.as_numbers(given, name)), np.shape(defaults[0])
    if array.shape not in (one, (count, *one)):
        raise ValueError(f"{name} must have shape {one} or {(count, *one)}, but has {array.shape}")
    return np.broadcast_to(array, (count, *one))
