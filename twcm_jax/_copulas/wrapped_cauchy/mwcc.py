"""The wrapped Cauchy copula in any number of dimensions."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.copula import ALTERNATIVES, Factor
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.wrapped_cauchy import mwcc_formulas as formulas
from twcm_jax._copulas.wrapped_cauchy import mwcc_search
from twcm_jax._copulas.wrapped_cauchy.family import HubCopula, spell_phi, vectors
from twcm_jax._copulas.wrapped_cauchy.kernel import Kernel
from twcm_jax._copulas.wrapped_cauchy.mwcc_formulas import Spokes, lead
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.ball_search import climb_in_ball
from twcm_jax._core.distribution import show
from twcm_jax._core.joint import Given
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, first_order
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.status import Status
from twcm_jax._numerics import ball, poisson
from twcm_jax._numerics.circle import TAU, Point, unit, wrap
from twcm_jax._numerics.fusion import stored

# A joint fit follows this many hubs, and so does a fit to rows with missing cells.
_LEADERS = 3


@saved_as("MWCC")
class MWCC(HubCopula):
    """A distribution of d ≥ 2 angles with uniform margins, and density ∝ 1 / |Σ aᵢ e^{iuᵢ}|².

    At d = 2 it is the bivariate wrapped Cauchy copula, and `MWCC([1, -phi])` has that φ. At d = 3
    it is the `TWCC` with ρᵢⱼ = aᵢaⱼ.

    Args:
        a: real, of shape (..., d), at any scale. One |aᵢ|, the *hub*'s, must exceed the sum of the
            rest. A variable whose sign is opposite to the hub's tends to equal the hub.
        signs: (..., d), each ±1. The density is then that of signs × u, and "reflected".
        phases: (..., d - 1). Each is added to one other variable's offset from the hub, which
            makes the dependence "rotated".
    """

    sizes = range(2, 10_000)
    _fields = ("_real", "_imag", "_hub", "_signs")
    _real: Array  # a, whose phases make it complex; the hub's entry stays real
    _imag: Array | None

    def __init__(
        self, a: ArrayLike, *, signs: ArrayLike | None = None, phases: ArrayLike | None = None
    ) -> None:
        a = arrays.cast(arrays.as_numbers(a, "a"), arrays.float_dtype(a))
        if a.ndim == 0 or a.shape[-1] < 2:
            raise ValueError(f"a must have shape (..., d) with d ≥ 2, but has shape {a.shape}")
        a, size = arrays.require(arrays.finite, "a must be finite", a), a.shape[-1]
        if arrays.is_concrete(a):
            arrays.require(_has_hub, "one |a_i| must exceed the sum of the others", a)
        else:
            a = a * jnp.where(_has_hub(a), 1, jnp.nan).astype(a.dtype)[..., None]
        hub, parts = abs(a).argmax(-1), Point(a, None)
        if phases is not None:
            phases = arrays.cast(vectors(phases, (size - 1,), "phases"), a.dtype)
            shape = arrays.broadcast_shapes(a=a.shape[:-1], phases=phases.shape[:-1])
            phases = arrays.require(arrays.finite, "phases must be finite", phases)
            hub, phases = jnp.broadcast_to(hub, shape), jnp.broadcast_to(phases, (*shape, size - 1))
            parts = unit(-_with_hub(phases, hub, 0)).scaled(jnp.broadcast_to(a, (*shape, size)))
        self._set(**vars(self._from_parts(parts, hub, signs)))

    @classmethod
    def from_unconstrained(
        cls, z: ArrayLike, hub: ArrayLike = 0, *, signs: ArrayLike | None = None
    ) -> Self:
        """From any `z` of shape (..., d - 1). The hub has a = 1, and the others, in order, have
        aᵢ = -sinh zᵢ / Σ cosh zⱼ. If z is complex, that holds for the moduli, and the arguments are
        the `phases`.
        """
        rotated = any(map(jnp.iscomplexobj, jax.tree.leaves(z)))
        z = (
            jnp.asarray(z)
            if rotated
            else arrays.cast(arrays.as_numbers(z, "z"), arrays.float_dtype(z))
        )
        if z.ndim == 0 or z.shape[-1] < 1:
            raise ValueError(f"z must have shape (..., d - 1) with d ≥ 2, but has shape {z.shape}")
        z, last = arrays.require(arrays.finite, "z must be finite", z), z.shape[-1]
        hub = arrays.require(
            lambda h: (h >= 0) & (h <= last) & (h % 1 == 0),
            f"hub must be a whole number from 0 to {last}",
            arrays.cast(arrays.as_numbers(hub, "hub"), np.float32),
        )
        shape = arrays.broadcast_shapes(z=z.shape[:-1], hub=hub.shape)
        z, hub = arrays.broadcast_to(z, (*shape, last)), arrays.broadcast_to(hub, shape)
        return cls._from_parts(
            _from_free(Point(z.real, z.imag if rotated else None), hub), hub, signs
        )

    @classmethod
    def _from_parts(cls, a: Point, hub: Any, signs: ArrayLike | None) -> Self:
        return cls._assemble(hub, signs, a.x.shape[-1], a.y is not None, _real=a.x, _imag=a.y)

    @property
    def a(self) -> Array:
        """The coefficients; if rotated, once `phases` are taken out, and with the hub's 1."""
        if self._imag is None:
            return self._real
        return jnp.moveaxis(jnp.where(self._is_hub(), 1, -self._spokes().sizes), 0, -1)

    @property
    def phases(self) -> Array:
        """Each other variable's mean offset from the hub, (..., d - 1), if rotated. Otherwise 0."""
        phases = wrap(self._spokes().complex().conj().scaled(-1).polar()[1])
        return jnp.moveaxis(self._without_hub(phases), 0, -1) * self._rotated

    def __repr__(self) -> str:
        if not isinstance(self._real, Array | np.ndarray):
            return f"MWCC({self._real!r})"
        signs = "" if self._signs is None else f", signs={show(self.signs)}"
        return f"MWCC({show(self.a)}{signs}" + (
            f", phases={show(self.phases)})" if self._rotated else ")"
        )

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        hub, a, rows = int(self.hub), np.asarray(self.a), [self._heading(names)]
        pairs = combinations(range(len(names)), 2)
        for (i, j), phi in zip(pairs, np.asarray(self.phi), strict=True):
            if hub in (i, j):
                ratio = a[i + j - hub] / a[hub]
                rows.append(["", f"{names[i]} ~ {names[j]}", f"{spell_phi(phi)}, a {ratio:.5g}"])
        return rows

    # From here on, variables lie along a first axis.

    def _is_hub(self) -> Array:
        return lead(jnp.arange(self.event_shape[0]), self.hub.ndim) == self.hub[None]

    def _without_hub(self, values: Array) -> Array:
        before = lead(jnp.arange(len(values) - 1), values.ndim - 1) < lead(
            self.hub[None], values.ndim - 1
        )
        return jnp.where(before, values[:-1], values[1:])

    def _spokes(self) -> Spokes:
        is_hub = self._is_hub()
        a = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), Point(self._real, self._imag))
        own = jnp.where(is_hub, a.x, 0).sum(0, keepdims=True)
        return Spokes.of(jax.tree.map(lambda part: jnp.where(is_hub, 0, part) / own, a))

    def _aligned(self, u: Sequence[Array]) -> tuple[Spokes, Array, Array]:
        """The spokes, which variable is the hub, and the offsets from it, all of one rank."""
        v = jnp.stack(jnp.broadcast_arrays(*self._reflect(u)))
        rank = max(v.ndim - 1, len(self.batch_shape))
        v, is_hub = lead(v, rank), lead(self._is_hub(), rank)
        return (
            self._spokes().padded(rank),
            is_hub,
            v - formulas.over_variables(jnp.where(is_hub, v, 0))[None],
        )

    def _phi(self) -> Point:
        return _phi(self)

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        spokes, _, offsets = self._aligned(u)
        return -jnp.log(formulas.denominator(spokes, offsets).norm2()) - spokes.log_normaliser(
            len(u)
        )

    def _log_margin(self, u: Sequence[Array], seen: Sequence[Array]) -> Array:
        if len(u) == 2:
            return super()._log_margin(u, seen)
        spokes, is_hub, offsets = self._aligned(u)
        flags = lead(jnp.stack(jnp.broadcast_arrays(*seen)), offsets.ndim - 1)
        value = formulas.log_margin(spokes, is_hub, offsets, flags) - spokes.log_normaliser(len(u))
        return jnp.where(flags.sum(0) > 1, value, 0 * value)

    def _information(self, key: Array | None, count: int, fold: Fold) -> Array:
        if fold or self.event_shape[0] > 3:
            return super()._information(key, count, fold)
        return -jnp.log1p(-self._phi().norm2()).sum()

    def _obstacle(self, num_given: int) -> str | None:
        (size,) = self.event_shape
        if num_given in (0, size - 1) or size == 3:
            return None
        return (
            f"an MWCC of {size} variables has a closed form for the law of one of them given all "
            f"the others, but not given only {num_given}; {ALTERNATIVES}"
        )

    def _tilt(self, variable: int, given: Given) -> Kernel:
        zero = 0 * self._real[..., 0]
        v = self._reflect([given.get(i, zero) for i in range(self.event_shape[0])])
        if len(given) == len(v) - 1:
            spokes = self._spokes()
            a = spokes.complex().plus(Point(self._is_hub(), 0))
            terms = stored([take(a, i).times(unit(v[i])) for i in given])
            rest = Point(*map(sum, zip(*terms, strict=True)))
            law = formulas.given_the_rest(rest, take(a, variable), spokes.gap)
        elif given:
            (other,) = given
            means = formulas.pair_means(self._spokes(), self._is_hub())
            law = poisson.from_disk(take(means, (other, variable)), 1.0).times(unit(v[other]))
        else:
            law = Point(zero, zero)
        return Kernel._of(Point(law.x, self._reflect([law.y] * len(v))[variable]))

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        cuts = self._reflect([jnp.asarray(cut, self.dtype) for cut in cuts])
        starts = jnp.stack(jnp.broadcast_arrays(*cuts))
        v = formulas.draw(key, shape, self._spokes(), self._is_hub(), starts)
        return [jnp.where(u < 0, u + TAU, u) for u in self._reflect(list(v))]

    def _to_free(self) -> Array:
        b = jax.tree.map(self._without_hub, self._spokes().b)
        if b.y is None:
            return ball.to_free(-b.x)
        size = formulas.modulus(b)
        return jnp.concatenate(b.conj().scaled(-ball.to_free(size) / size))

    def _with_free(self, free: Array) -> Self:
        a = _from_free(mwcc_search.as_point(free, self.event_shape[0] - 1), self.hub)
        return self._replace(_real=a.x, _imag=a.y)

    def _factors(self) -> dict[str, Factor]:
        """Each spoke's -b̄, which for two variables is φ."""
        b = jax.tree.map(self._without_hub, self._spokes().b)
        points = jnp.stack([-b.x] if b.y is None else [-b.x, b.y], -1)
        name, kind = ("phi", "points") if len(points) == 1 else ("strength", "ball")
        return {name: Factor(kind, points)}

    def _with_factors(self, values: Mapping[str, Array]) -> Self:
        (points,) = values.values()
        imag = _with_hub(points[:, 1], self.hub, 0) if self._rotated else None
        return self._replace(_real=_with_hub(-points[:, 0], self.hub, 1), _imag=imag)

    def _conjugate(self, where: Array) -> Self:
        return self._replace(_imag=jax.tree.map(lambda y: jnp.where(where, -y, y), self._imag))

    def _edge(self) -> tuple[Array, Array]:
        """The gap, and whether the normaliser grows without bound as the gap closes.

        It stays finite if four or more of the b are not 0, and the edge is then a distribution too.
        """
        _, sizes, gap = self._spokes()
        return gap, (sizes > gap[None]).sum(0) < 4

    def _escaped(self) -> Array:
        gap, diverges = self._edge()
        return diverges & (gap < 2 * ball.margin(gap))

    def _on_edge(self) -> Array:
        gap, diverges = self._edge()
        return ~diverges & ball.near_edge(gap)

    # The estimator.

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        fields = cls._stored(np.zeros((), int), np.ones(size), size, dependence, like.dtype)
        imag = 0 * fields["_hub"] if dependence == "rotated" else None
        blank = cls._new(_real=fields["_hub"], _imag=imag, **fields)
        return jax.tree.map(lambda a: a + jnp.zeros_like(like), blank)

    def _from_means(self, means: Point) -> Self:
        # For weak dependence the means are the answer, and z is as large times the count of spokes.
        means = Point(*map(self._without_hub, means)).scaled(self.event_shape[0] - 1)
        if not self._rotated:
            return self._with_free(jnp.arcsinh(means.x))
        size = formulas.modulus(means)
        return self._with_free(jnp.concatenate(means.scaled(jnp.arcsinh(size) / size)))

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        start = self._to_free()
        if rows.seen is None and not fold:
            offsets = self._without_hub(self._aligned(rows.columns)[2])
            found = mwcc_search.climb(start, offsets, rows.weights)
        else:
            # At independence the information about each b is 2, and b is z / (d - 1).
            guess = jnp.diag(jnp.full_like(start, 2 / (self.event_shape[0] - 1) ** 2))
            evaluate = self._objective(rows, fold, first_order)
            found = climb_in_ball(evaluate, start, len(start), self._escapes, curvature=guess)
        fitted = self._with_free(found.point)._identified(fold)
        status = jnp.where(fitted._escaped(), int(Status.COPULA_BOUNDARY), found.status)
        return Solution(fitted, found.value, status)

    def _search(self, rows: Rows, fold: Fold) -> Solution:
        starts, promise = self._starts(rows, fold)
        if rows.seen is not None and self.event_shape[0] > _LEADERS:
            starts = take(starts, jnp.argsort(-promise)[:_LEADERS])
        found = lax.map(lambda start: start._climb(rows, fold), starts)
        return take(found, jnp.argsort(-found.value)[:_LEADERS])

    def _saved(self) -> dict[str, Any]:
        return self._saved_choices(self._real) | {"a": self._real, "imag": self._imag}

    @classmethod
    def _load(cls, node: Node) -> Self:
        a = node.array("a", None)
        size = a.shape[-1]
        if size < 2:
            node.fail("a", "must have two entries or more")
        if node.version > 1:
            fields = cls._load_choices(node, size, cls._kinds)
        else:  # version 1 has neither signs nor phases
            fields = cls._stored(abs(a).argmax(-1), None, size, "standard", a.dtype)
        imag = node.array("imag", size) if fields["dependence"] == "rotated" else None
        if imag is None and node.version > 1:
            node.get("imag", type(None))
        is_hub, sizes = fields["_hub"] > 0, abs(a) if imag is None else np.hypot(a, imag)
        own = np.where(is_hub, abs(a), 0).sum(-1, keepdims=True)
        scale = np.where(is_hub, 1, node.within("a", np.where(is_hub, 0, sizes), own))
        return cls._new(_real=a * scale, _imag=None if imag is None else imag * scale, **fields)


def _has_hub(a: Any) -> Any:
    return 2 * abs(a).max(-1) > abs(a).sum(-1)


def _with_hub(spokes: Array, hub: Array, own: float) -> Array:
    """The spokes' values along a last axis, with the hub's own put in its place."""
    edges = [(0, 0)] * hub.ndim
    place = jnp.expand_dims(jnp.arange(spokes.shape[-1] + 1), range(hub.ndim)) - hub[..., None]
    before, after = jnp.pad(spokes, [*edges, (0, 1)]), jnp.pad(spokes, [*edges, (1, 0)])
    return jnp.select([place < 0, place > 0, place == 0], [before, after, own], jnp.nan)


@jax.jit
def _from_free(z: Point, hub: Array) -> Point:
    b = Spokes.from_free(jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), z)).b
    # However large z is, b stays strictly inside its ball.
    x, y = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1) * (1 - ball.margin(part)), b)
    return Point(_with_hub(x, hub, 1), None if y is None else _with_hub(y, hub, 0))


@jax.jit
def _phi(copula: MWCC) -> Point:
    means = formulas.pair_means(copula._spokes(), copula._is_hub())
    pairs = np.triu_indices(copula.event_shape[0], 1)
    return Point(*(jnp.moveaxis(part[pairs], 0, -1) for part in means))
