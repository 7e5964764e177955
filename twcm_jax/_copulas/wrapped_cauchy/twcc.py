"""The trivariate wrapped Cauchy copula."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import Copula, Factor
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy import twcc_search, unconstrained
from twcm_jax._copulas.wrapped_cauchy.family import HubCopula, spell_phi, vectors
from twcm_jax._copulas.wrapped_cauchy.hub import Spokes, from_hub_order, to_hub_order
from twcm_jax._copulas.wrapped_cauchy.kernel import Kernel
from twcm_jax._copulas.wrapped_cauchy.mwcc import MWCC
from twcm_jax._copulas.wrapped_cauchy.rho import check_rho, from_rho, to_rho
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack
from twcm_jax._core.distribution import show
from twcm_jax._core.joint import Given
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution
from twcm_jax._core.parameters import Parameters, pair_labels
from twcm_jax._core.saving import KINDS, Node, saved_as
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import TAU, Point, unit, wrap


@saved_as("TWCC")
class TWCC(HubCopula, name="wrapped_cauchy"):
    """A distribution of three angles with uniform margins.

    One variable is the *hub*. The other two, its *spokes*, are each wrapped Cauchy about it. Build
    one with `from_rho`, `from_phi` or `from_unconstrained`. `dependence` is

    - "standard": the paper's copula, a function of the differences uᵢ - uⱼ;
    - "reflected": the same for vᵢ = signsᵢ uᵢ, so one angle may rise as another falls;
    - "rotated": reflected, with a phase between the hub and each spoke;
    - "independent": the uniform distribution, as `fit` returns it for that choice.

    Every leaf is a float, so `jax.grad` takes the copula whole. The hub and signs get zero.
    """

    sizes = range(3, 4)
    _nested = "standard", "reflected"
    _fields = ("_xi", "_hub", "_signs")
    _xi: Array  # the spokes' ξ: (ξⱼ, ξₖ), followed by their imaginary parts if rotated

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("build a TWCC with TWCC.from_rho, .from_phi or .from_unconstrained")

    @classmethod
    def from_rho(
        cls, rho: ArrayLike, *, signs: ArrayLike | None = None, phases: ArrayLike | None = None
    ) -> Self:
        """From the paper's (ρ₁₂, ρ₁₃, ρ₂₃), of shape (..., 3), at any positive scale.

        `signs` (..., 3), each ±1, makes it reflected. `phases` (..., 2) makes it rotated: each is
        added to a spoke's offset from the hub.
        """
        hub, xi = from_rho(check_rho(vectors(rho, (3,), "rho")))
        if phases is not None:
            phases = arrays.cast(vectors(phases, (2,), "phases"), xi.dtype)
            arrays.broadcast_shapes(rho=xi.shape[:-1], phases=phases.shape[:-1])
            phases = arrays.require(arrays.finite, "phases must be finite", phases)
            xi, phases = jnp.broadcast_arrays(xi, phases)
            xi = jnp.concatenate(unit(phases).scaled(xi), axis=-1)
        return cls._from_xi(hub, signs, xi)

    @classmethod
    def from_phi(
        cls, phi: ArrayLike, hub: ArrayLike = 0, *, signs: ArrayLike | None = None
    ) -> Self:
        """From the φ of the two pairs that hold the hub, of shape (..., 2), in the order of `.phi`.

        Any values with |φ| < 1 are valid. Complex ones make it rotated.
        """
        hub = _check_hub(hub)
        rotated = any(map(jnp.iscomplexobj, jax.tree.leaves(phi)))
        phi = jnp.asarray(phi) if rotated else vectors(phi, (2,), "phi")
        arrays.require_last_axis(phi, (2,), "phi")
        arrays.broadcast_shapes(phi=phi.shape[:-1], hub=hub.shape)
        phi = jnp.asarray(arrays.require(lambda phi: abs(phi) < 1, "|phi| must be below 1", phi))
        size = abs(phi) if rotated else phi
        xi = 2 * phi / ((1 - size) * (1 + size))
        if rotated:
            # A pair's φ runs from its lower variable to its higher, and ξ from the hub outwards.
            flips = jnp.where(stack([hub > 0, hub > 1]), -1, 1)
            xi, flips = jnp.broadcast_arrays(xi, flips)
            xi = jnp.concatenate([xi.real, flips.real * xi.imag], axis=-1).astype(size.dtype)
        return cls._from_xi(hub, signs, xi)

    @classmethod
    def from_unconstrained(
        cls, z: ArrayLike, hub: ArrayLike = 0, *, signs: ArrayLike | None = None
    ) -> Self:
        """From any real `z` of shape (..., 2): the hub's two pairs have φ = tanh z.

        Shape (..., 4) makes it rotated. The spokes' complex values are then z₀ + iz₂ and z₁ + iz₃,
        and tanh acts on their moduli. |z| saturates where tanh would round to 1.
        """
        z = arrays.require(arrays.finite, "z must be finite", vectors(z, (2, 4), "z"))
        return cls._from_xi(_check_hub(hub), signs, unconstrained.to_xi(z))

    @classmethod
    def _from_xi(cls, hub: Any, signs: ArrayLike | None, xi: Array) -> Self:
        return cls._assemble(hub, signs, 3, xi.shape[-1] == 4, _xi=xi)

    @property
    def rho(self) -> Array:
        """The paper's (ρ₁₂, ρ₁₃, ρ₂₃), with product 1; if rotated, once `phases` are taken out.

        Independence lies at infinity in ρ, so read and average `phi` instead.
        """
        spokes = self._spokes()
        sizes = (xi.polar()[0] if self._rotated else xi.x for xi in spokes)
        b, c = (-size / formulas.total_height(spokes) for size in sizes)
        return to_rho(self.hub, b, c)

    @property
    def phases(self) -> Array:
        """Each spoke's mean offset from the hub, of shape (..., 2), if rotated. Otherwise zeros."""
        phases = wrap(stack([xi.polar()[1] for xi in self._spokes()]))
        return phases if self._rotated else jnp.zeros_like(phases)

    @property
    def unconstrained(self) -> Array:
        """The `z` of `from_unconstrained`."""
        return unconstrained.from_xi(self._xi)

    @property
    def mutual_information(self) -> Array:
        """-Σ log(1 - |φ|²) over the three pairs: the mean gain over independence, in nats."""
        terms = [jnp.log1p(xi.norm2() / (2 + 2 * poisson.height(xi))) for xi in self._pairs()]
        return stack(terms).sum(-1)

    def modes(self, u1: ArrayLike = 0.0) -> Array:
        """The mode whose first angle is `u1`. The modes form a closed line, with one for each."""
        return self._call(TWCC._modes, self._array(u1, "u1"), event_rank=0)

    def __repr__(self) -> str:
        if not isinstance(self._xi, Array | np.ndarray):
            return f"TWCC({self._xi!r})"
        signs = f", signs={show(self.signs)}" if self._signs is not None else ""
        return f"TWCC({self.dependence!r}, phi={show(self.phi)}, hub={show(self.hub)}{signs})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        pairs = zip(combinations(names, 2), np.asarray(self.phi), np.asarray(self.rho), strict=True)
        rows = [
            ["", f"{a} ~ {b}", f"{spell_phi(phi)}, rho {rho:.5g}"] for (a, b), phi, rho in pairs
        ]
        return [self._heading(names), *rows]

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        rho = Parameters.of(pair_labels("rho", "rho", 3), self.rho, self._on_edge())
        return Parameters.join([super()._named(like, fold), rho])

    def _spokes(self) -> Spokes:
        return twcc_search.as_spokes(self._xi)

    def _phi(self) -> Point:
        return Point(*map(stack, zip(*map(poisson.to_disk, self._pairs()), strict=True)))

    def _offsets(self, u: Sequence[Array]) -> Spokes:
        """e^{i(v - vₕ)} for the two spokes."""
        h, j, k = to_hub_order(self.hub, self._reflect(u))
        return unit(j - h), unit(k - h)

    def _pairs(self) -> list[Point]:
        """The wrapped Cauchy law of vⱼ - vᵢ, as its ξ, for the pairs 12, 13 and 23."""
        j, k = spokes = self._spokes()
        hub_j = Point(j.x, jnp.where(self.hub > 0, -j.y, j.y))
        hub_k = Point(k.x, jnp.where(self.hub > 1, -k.y, k.y))
        return list(from_hub_order(self.hub, (formulas.between_spokes(spokes), hub_k, hub_j))[::-1])

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        return formulas.log_ratio(self._spokes(), self._offsets(u))

    def _log_margin(self, u: Sequence[Array], seen: Sequence[Array]) -> Array:
        # A spoke whose ξ is 0 drops out of the formula, which leaves the law of the other two.
        # Without the hub, the first spoke takes its place.
        (h, j, k), spokes = to_hub_order(self.hub, self._reflect(u)), self._spokes()
        has_h, has_j, has_k = to_hub_order(self.hub, seen)
        between = formulas.between_spokes(spokes).scaled(has_j)
        second = Point(
            *(jnp.where(has_h, *parts) for parts in zip(spokes[1], between, strict=True))
        )
        xi = spokes[0].scaled(has_h & has_j), second.scaled(has_k)
        e = unit(j - h), unit(k - jnp.where(has_h, h, j))
        shape = jnp.broadcast_shapes(*(part.shape for part in jax.tree.leaves((xi, e))))
        return formulas.log_ratio(*jax.tree.map(lambda a: jnp.broadcast_to(a, shape), (xi, e)))

    def _tilt(self, variable: int, given: Given) -> Kernel:
        zero = jnp.zeros_like(self._xi[..., 0])
        v = self._reflect([given.get(i, zero) for i in range(3)])
        if len(given) == 2:
            # Which formula applies depends on the hub, which may be traced.
            (h, j, k), spokes = to_hub_order(self.hub, v), self._spokes()
            laws = (
                formulas.hub_given_spokes(spokes, (unit(j), unit(k))),
                formulas.second_given_first(spokes[::-1], unit(k - h)).times(unit(h)),
                formulas.second_given_first(spokes, unit(j - h)).times(unit(h)),
            )
            law = from_hub_order(self.hub, laws)[variable]
        elif given:
            (other,) = given
            pair = self._pairs()[variable + other - 1]
            law = (pair if variable > other else pair.conj()).times(unit(v[other]))
        else:
            law = Point(0 * self._xi[..., 0], zero)
        return Kernel._of(Point(law.x, self._reflect([law.y] * 3)[variable]))

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        # The inverse Rosenblatt transform. Each conditional is turned to face its given angle and
        # then inverted from its cut. Adding an offset to the hub instead would make draws jump.
        p = arrays.open_uniform(key, (3, *shape), self._xi.dtype)
        h, j, k = to_hub_order(self.hub, self._reflect([jnp.asarray(c, p.dtype) for c in cuts]))
        spokes, h = self._spokes(), h + TAU * p[0]
        j = j + poisson.angle_of_mass(spokes[0].times(unit(h - j)), p[1])
        last = formulas.second_given_first(spokes, unit(j - h))
        k = k + poisson.angle_of_mass(last.times(unit(h - k)), p[2])
        v = from_hub_order(self.hub, (h, j, k))
        return [jnp.where(u < 0, u + TAU, u) for u in self._reflect(v)]

    def _modes(self, u1: Array) -> Array:
        j, k = (xi.polar()[1] for xi in self._spokes())
        v = from_hub_order(self.hub, (jnp.zeros_like(j), j, k))
        start = self.signs[..., 0] * u1 - v[0]
        return wrap(stack(self._reflect([start + angle for angle in v])))

    def _to_free(self) -> Array:
        return self.unconstrained

    def _with_free(self, free: Array) -> Self:
        return self._replace(_xi=unconstrained.to_xi(free))

    def _factors(self) -> dict[str, Factor]:
        points = jnp.array([poisson.to_disk(spoke) for spoke in self._spokes()])
        return {"phi": Factor("points", points[:, : len(self._xi) // 2])}

    def _with_factors(self, values: Mapping[str, Array]) -> Self:
        phi = values["phi"]
        xi = poisson.from_disk(Point(phi[:, 0], phi[:, -1] * self._rotated), 1.0)
        return self._replace(_xi=jnp.concatenate(xi)[: len(self._xi)])

    def _reported(self) -> dict[str, tuple[str, ...]]:
        return super()._reported() | {"rho": ("pair",)}

    def _conjugate(self, where: Array) -> Self:
        return self._replace(_xi=self._xi.at[2:].multiply(jnp.where(where, -1, 1)))

    def _escaped(self) -> Array:
        return twcc_search.escaped(self._xi)

    # The estimator.

    @classmethod
    def _for_size(cls, size: int) -> type[Copula]:
        return TWCC if size == 3 else MWCC

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        fields = cls._stored(np.zeros((), int), np.ones(3), 3, dependence, like.dtype)
        blank = cls._new(_xi=np.zeros(cls._count_params(3, dependence), like.dtype), **fields)
        return jax.tree.map(lambda a: a + jnp.zeros_like(like), blank)

    def _from_means(self, means: Point) -> Self:
        x, y = (jnp.stack(to_hub_order(self.hub, part)[1:]) for part in means)
        xi = poisson.from_disk(Point(x, y * self._rotated), 0.999)
        return self._replace(_xi=jnp.concatenate(xi)[: len(self._xi)])

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        if rows.seen is None:
            found = twcc_search.climb(self._xi, self._offsets, rows, fold)
            found = self._outcome(found._replace(point=self._replace(_xi=found.point)))
        else:
            found = super()._climb(rows, fold)
        return found._replace(point=found.point._identified(fold))

    def _narrowed(self) -> tuple[Self, Array]:
        return self._replace(_signs=None, dependence="standard"), (self.signs > 0).all(-1)

    def _curvature(self) -> Array:
        """The information at independence. Dependence only adds to it, which BFGS soon learns."""
        return 2 * jnp.eye(len(self._xi), dtype=self._xi.dtype)

    def _saved(self) -> dict[str, Any]:
        return self._saved_choices(self._xi) | {"xi": self._xi}

    @classmethod
    def _load(cls, node: Node) -> Self:
        if node.get("dependence") == "independent":  # as version 1 saved it
            return KINDS["IndependentTWCC"]._load(node)
        return cls._read(node, cls._kinds)

    @classmethod
    def _read(cls, node: Node, kinds: Sequence[str]) -> Self:
        fields = cls._load_choices(node, 3, kinds)
        return cls._new(_xi=node.array("xi", TWCC._count_params(3, fields["dependence"])), **fields)


def _check_hub(hub: ArrayLike) -> Any:
    hub = arrays.cast(arrays.as_numbers(hub, "hub"), np.float32)
    return arrays.require(lambda h: (h == 0) | (h == 1) | (h == 2), "hub must be 0, 1 or 2", hub)


def twcc_log_prob(u: ArrayLike, rho: ArrayLike) -> Array:
    """The log-density of the paper's copula at angles `u` (..., 3), for ρ = (ρ₁₂, ρ₁₃, ρ₂₃)."""
    return TWCC.from_rho(rho).log_prob(u)
