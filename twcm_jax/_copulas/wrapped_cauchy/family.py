"""What the wrapped Cauchy copulas share: a hub, signs, phases, and the pairs' φ."""

import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import LARGEST_STEP, Choices, Copula, PairTerms
from twcm_jax._copulas.folding import Fold
from twcm_jax._core import arrays, discrete
from twcm_jax._core.arrays import ArrayLike, Shape, unstack
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.observations import Rows, Seen
from twcm_jax._core.parameters import Label, Parameters, pair_labels
from twcm_jax._core.rows import light_sums
from twcm_jax._core.saving import Node
from twcm_jax._numerics.circle import PI, Point, unit
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import tiny
from twcm_jax._numerics.soft_limits import within

# With more variables than this, signs come from the pairwise moments and are not all tried.
_FEW = 3
# The phase, in radians, at which a search starts between two folded variables.
_LEAN = 0.3


class HubCopula(Copula):
    """A density ∝ 1 / |Σ aᵢ e^{ivᵢ}|², for v = signs × u, where the hub's |aᵢ| is the largest."""

    coordinate = Coordinate.ANGLE
    _kinds: ClassVar[tuple[str, ...]] = ("standard", "reflected", "rotated")
    _folds = range(2, 4)
    _static = ("dependence",)
    _hub: Array  # (..., d), as in `discrete`
    _signs: Array | None  # (..., d, 2), as in `discrete`, where choice 1 is a sign of -1

    @property
    def batch_shape(self) -> Shape:
        return self._hub.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self._hub.shape[-1:]

    @property
    def hub(self) -> Array:
        """The position of the hub variable, to which the others are tied most strongly."""
        return discrete.decode(self._hub)

    @property
    def signs(self) -> Array:
        """±1 for each variable, of shape (..., d). All are 1 for standard dependence."""
        if self._signs is None:
            return jnp.ones_like(self._hub)
        return (1 - 2 * discrete.decode(self._signs)).astype(self._hub.dtype)

    @property
    def phi(self) -> Array:
        """E e^{i(vⱼ - vᵢ)} for the pairs 12, 13, ..., 23, ..., with v = signs × u. It is real
        unless the dependence is rotated.
        """
        x, y = self._phi()
        return jax.lax.complex(x, y) if self._rotated else x

    # What each of the two classes writes.

    def _phi(self) -> Point:
        raise NotImplementedError

    def _from_means(self, means: Point) -> Self:
        """A rough estimate in this chart, given each variable's mean of e^{i(v - vₕ)}."""
        raise NotImplementedError

    def _conjugate(self, where: Array) -> Self:
        """The rotated copula with its phases negated, if `where` is true."""
        raise NotImplementedError

    # The discrete choices.

    @property
    def _rotated(self) -> bool:
        return self.dependence == "rotated"

    def _in_range(self) -> Array:
        intact = discrete.is_intact(self._hub)
        for i in range(0 if self._signs is None else self.event_shape[0]):
            intact &= discrete.is_intact(self._signs[..., i, :])  # type: ignore[index]
        return intact

    def _continuous(self) -> tuple[str, ...]:
        return self._fields[:1]

    def _is_even(self) -> bool:
        return not self._rotated

    def _reflect(self, u: Sequence[Array]) -> list[Array]:
        if self._signs is None:
            return list(u)
        return [sign * angle for sign, angle in zip(unstack(self.signs), u, strict=True)]

    def _turns(self, angles: Array) -> Array:
        v = self.signs * angles
        return jnp.where(jnp.arange(len(v) - 1) < self.hub, v[:-1], v[1:]) - v[self.hub]

    def _bounded(self, outputs: Array) -> Array:
        if not self._rotated:
            return super()._bounded(outputs)
        return jnp.concatenate(within(Point(*jnp.split(outputs, 2)), LARGEST_STEP))

    def _choices(self) -> Choices:
        return Choices(self.hub, self.signs, self._signs is not None)

    @classmethod
    def _stored(
        cls, hub: Any, signs: Any, size: int, dependence: str, dtype: Any
    ) -> dict[str, Any]:
        """The fields that hold a hub (...) and signs (..., d)."""
        signed = dependence in ("reflected", "rotated")
        return {
            "_hub": discrete.encode(hub, size, dtype),
            "_signs": discrete.encode(signs < 0, 2, dtype) if signed else None,
            "dependence": dependence,
        }

    @classmethod
    def _assemble(
        cls, hub: Any, signs: ArrayLike | None, size: int, rotated: bool, **own: Array
    ) -> Self:
        """From a checked hub, a user's signs, and the class's own fields (..., any)."""
        kind = "rotated" if rotated else "standard" if signs is None else "reflected"
        signs = np.ones(size) if signs is None else vectors(signs, (size,), "signs")
        signs = arrays.require(lambda s: abs(s) == 1, "each of the signs must be 1 or -1", signs)
        first = next(iter(own.values()))
        shape = arrays.broadcast_shapes(
            parameters=first.shape[:-1], hub=hub.shape, signs=signs.shape[:-1]
        )
        hub, signs = arrays.broadcast_to(hub, shape), arrays.broadcast_to(signs, (*shape, size))
        own = jax.tree.map(lambda a: arrays.broadcast_to(a, shape + a.shape[-1:]), own)
        if not arrays.is_concrete(hub, signs):
            broken = jnp.isnan(hub + signs.sum(-1))[..., None]
            own = jax.tree.map(lambda a: jnp.where(broken, jnp.nan, a), own)
        stored = cls._stored(hub, signs, size, kind, first.dtype)
        return jax.tree.map(jnp.asarray, cls._new(**stored, **own))

    def _with_choices(self, hub: Any, signs: Any) -> Self:
        """This copula in other charts, along the axes of `hub`."""
        stored = self._stored(hub, signs, signs.shape[-1], self.dependence, self.dtype)
        zero = jnp.zeros_like(self._hub[0])  # under `shard_map`, it varies as the data do
        return jax.tree.map(lambda a: a + zero, self._broadcast(hub.shape)._replace(**stored))

    @classmethod
    def _count_params(cls, size: int, dependence: str) -> int:
        return (size - 1) * (2 if dependence == "rotated" else 1)

    @classmethod
    def _count_charts(cls, size: int, dependence: str, fold: Fold) -> int:
        return (size if size > 2 else 1) * 2 ** sum(_free_signs(size, dependence, fold))

    def _charts(self, fold: Fold) -> Self:
        """Every hub with every choice of signs; or, past a few variables, with these signs."""
        (size,) = self.event_shape
        if size > _FEW:
            return self._with_choices(np.arange(size), jnp.broadcast_to(self.signs, (size, size)))
        flips = ((1, -1) if free else (1,) for free in _free_signs(size, self.dependence, fold))
        table = np.array(list(itertools.product(range(size if size > 2 else 1), *flips)))
        return self._with_choices(table[:, 0], table[:, 1:])

    # Starts, from the pairwise moments.

    def _starts(self, rows: Rows, fold: Fold) -> tuple[Self, Array]:
        (size,), moments, charts = self.event_shape, _moments(rows, fold), self._charts(fold)

        def strength(means: Point) -> Array:
            return means.norm2() if self._rotated else means.x**2

        def begin(chart: Self, lean: Array) -> tuple[Self, Array]:
            with_hub = moments[:, chart.hub]
            if size > _FEW and self._signs is not None:
                same, opposite = (strength(_pair_means(with_hub, 1, s)) for s in (1, -1))
                signs = jnp.where(opposite > same, -1, 1).at[chart.hub].set(1)
                chart = chart._with_choices(chart.hub, signs * signs[0])
            means = _pair_means(with_hub, chart.signs[chart.hub], chart.signs)
            promise = jnp.where(jnp.arange(size) == chart.hub, 0, strength(means)).sum()
            if fold and self._rotated:
                # Two folded variables show no sine, and a phase of 0 is a stationary point.
                hidden = jnp.array(fold) & jnp.array(fold)[chart.hub]
                lean = jnp.where(jnp.arange(size) == (chart.hub == 0), lean[0], lean[1])
                means = Point(means.x, jnp.where(hidden, lean * means.x, means.y))
            return chart._from_means(means), promise

        leans = [(_LEAN, _LEAN)]  # of the first spoke and the second
        if self._rotated and sum(fold) > 1 and size > 2:
            # Either sign of such a phase can be best. If all are folded, only their product counts.
            leans.append((-_LEAN, _LEAN if all(fold) else -_LEAN))
        each = jnp.asarray(np.repeat(leans, charts.batch_shape[0], axis=0), self.dtype)
        return jax.vmap(begin)(
            jax.tree.map(lambda a: jnp.concatenate([a] * len(leans)), charts), each
        )

    def _identified(self, fold: Fold) -> Self:
        """If all are folded, negating every phase changes nothing, so make the first positive."""
        return (
            self._conjugate(self._phi().y[0] < 0) if self._rotated and fold and all(fold) else self
        )

    # What users read.

    def _reported(self) -> dict[str, tuple[str, ...]]:
        return {"phi": ("pair",), "hub": (), "signs": ("column",)}

    def _pair_terms(
        self, u: Sequence[Array], seen: Seen, fold: Fold | None = None
    ) -> PairTerms | None:
        (first, second), fold = np.triu_indices(len(u), 1), fold or ()
        x, y = _points(self._reflect(u), seen, fold)
        points = Point(x[first], y[first]).conj().times(Point(x[second], y[second]))
        points = points.scaled(_gains(len(u), fold)[first, second, None].astype(x.dtype))
        flags = None if seen is None else jnp.stack(list(seen))
        return PairTerms(points, None if flags is None else flags[first] & flags[second])

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        (size,) = self.event_shape
        # Under other signs a pair's mean is the conjugate if both have changed, and 0 if one has.
        first, second = ((self.signs == like.signs)[i] for i in np.triu_indices(size, 1))
        phi = jnp.where(first == second, jnp.where(first, self.phi, self.phi.conj()), 0)
        if not self._rotated:
            return Parameters.of(pair_labels("phi", "phi", size), phi, self._on_edge())
        unsigned = all(fold or [False])
        if unsigned:
            phi = jnp.where((phi.imag * like.phi.imag).sum() < 0, phi.conj(), phi)
        labels: list[Label] = pair_labels("phi", "modulus", size)
        labels += pair_labels("phase", "folded_phase" if unsigned else "phase", size)
        phases = jnp.where(first == second, jnp.angle(phi), jnp.nan)
        return Parameters.of(labels, jnp.concatenate([abs(phi), phases]), self._on_edge())

    def _heading(self, names: Sequence[str]) -> list[str]:
        signs = " ".join("+" if sign > 0 else "-" for sign in self.signs)
        shown = "" if self._signs is None else f", signs {signs}"
        return ["copula", self.dependence, f"hub {names[int(self.hub)]}{shown}"]

    def _saved_choices(self, values: Array) -> dict[str, Any]:
        """The hub and signs as plain numbers, which are NaN where `values` are."""
        failed = np.asarray(np.isnan(values).any(-1))
        hub = np.where(failed, np.nan, self.hub).astype(values.dtype)
        signs = np.where(failed[..., None], np.nan, self.signs).astype(values.dtype)
        return {"dependence": self.dependence, "hub": hub, "signs": signs}

    @classmethod
    def _load_choices(cls, node: Node, size: int, kinds: Sequence[str]) -> dict[str, Any]:
        dependence = node.choice("dependence", kinds)
        allowed = (1, -1) if dependence in ("reflected", "rotated") else (1,)
        rule = f"{', '.join(map(str, range(size - 1)))} or {size - 1}"
        hub = node.array("hub", valid=lambda hub: np.isin(hub, range(size)), rule=rule)
        signs = node.array("signs", size, valid=lambda s: np.isin(s, allowed), rule=f"in {allowed}")
        fields = cls._stored(hub, signs, size, dependence, hub.dtype)
        for name in ("_hub", "_signs")[: len(allowed)]:
            fields[name][np.isnan(hub)] = np.nan  # as a failed fit has them
        return fields


def spell_phi(phi: complex) -> str:
    size = f"{abs(phi):.4f} at phase {np.angle(phi):.4f}" if phi.imag else f"{phi.real:.4f}"
    return f"phi {size}"


def vectors(value: ArrayLike, sizes: Sequence[int], name: str) -> Any:
    array = arrays.cast(arrays.as_numbers(value, name), arrays.float_dtype(value))
    arrays.require_last_axis(array, sizes, name)
    return array


def _free_signs(size: int, dependence: str, fold: Fold) -> list[bool]:
    """Which signs a fit chooses. A folded variable's has no effect, nor has flipping them all."""
    unfolded = [i for i in range(size) if not (fold and fold[i])]
    return [dependence != "standard" and i in unfolded[1:] for i in range(size)]


def _points(u: Sequence[Array], seen: Seen, fold: Fold) -> Point:
    """Each variable's e^{iu} along a first axis: averaged over its sign if folded, 0 if unseen."""
    # Left to itself, XLA would work out each CDF again within a slow loop that joins the arrays.
    columns = jnp.stack(stored(list(u)))
    folded = np.reshape(fold or [False] * len(u), (-1,) + (1,) * (columns.ndim - 1))
    x, y = unit(columns * np.where(folded, PI, 1).astype(columns.dtype))
    shown = True if seen is None else jnp.stack(list(seen))
    return stored(Point(jnp.where(shown, x, 0), jnp.where(shown & ~folded, y, 0)))


def _gains(size: int, fold: Fold) -> np.ndarray:
    """Averaging over signs halves the moment of a pair that has a folded variable."""
    flags = np.array(fold or [False] * size)
    return 1 + (flags[:, None] | flags[None])


def _moments(rows: Rows, fold: Fold) -> Array:
    """The means of cos uᵢ cos uⱼ, cos uᵢ sin uⱼ, sin uᵢ cos uⱼ and sin uᵢ sin uⱼ, as (4, d, d)."""
    size = len(rows.columns)
    if size <= _FEW and rows.seen is None and not fold:
        return _few_moments(rows)

    def total(rows: Rows) -> tuple[Array, Array | None]:
        def products(a: Array) -> Array:
            return jnp.matmul(a * rows.weights[None], a.T, precision="highest")

        points = jnp.concatenate(_points(rows.columns, rows.seen, fold))
        flags = None if rows.seen is None else jnp.stack(list(rows.seen)).astype(points.dtype)
        return products(points), None if flags is None else products(flags)

    sums, shares = rows.sum(total)
    scale = _gains(size, fold).astype(sums.dtype)
    scale = scale if shares is None else scale / jnp.maximum(shares, tiny(sums) ** 0.5)
    return sums.reshape(2, size, 2, size).swapaxes(1, 2).reshape(4, size, size) * scale[None]


def _few_moments(rows: Rows) -> Array:
    """The same without a matrix product, which is slow for so few. The diagonal is left at 0."""
    size = len(rows.columns)
    pairs = list(itertools.combinations(range(size), 2))

    def terms(u: Sequence[Array]) -> list[Array]:
        points = stored([unit(v) for v in u])
        return [a * b for i, j in pairs for a in points[i] for b in points[j]]

    sums = light_sums(terms, stored(list(rows.columns)), rows.weights)
    places = np.full((4, size, size), len(sums))
    for number, (i, j) in enumerate(pairs):
        places[:, i, j], places[:, j, i] = 4 * number + np.array([[0, 1, 2, 3], [0, 2, 1, 3]])
    return jnp.append(sums, 0)[places]


def _pair_means(moments: Array, first: Array | int, second: Array | int) -> Point:
    """The mean of e^{i(vⱼ - vᵢ)}, given the signs of i and of j."""
    cos_cos, cos_sin, sin_cos, sin_sin = moments
    return Point(cos_cos + first * second * sin_sin, second * cos_sin - first * sin_cos)
