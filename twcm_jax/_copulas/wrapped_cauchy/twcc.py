"""The trivariate wrapped Cauchy copula."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy import unconstrained
from twcm_jax._copulas.wrapped_cauchy.hub import Spokes, from_hub_order, to_hub_order
from twcm_jax._copulas.wrapped_cauchy.rho import check_rho, from_rho, to_rho
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.distribution import show
from twcm_jax._core.joint import Given
from twcm_jax._core.univariate import Kernel
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import TAU, Point, unit, wrap

# Each kind of dependence, and its number of continuous parameters.
DEPENDENCE = {"independent": 0, "standard": 2, "reflected": 2, "rotated": 4}


class TWCC(Copula):
    """A distribution of three angles with uniform margins.

    One variable is the *hub*. The other two, its *spokes*, are each wrapped Cauchy about it. Build
    one with `from_rho`, `from_phi` or `from_unconstrained`. `dependence` is

    - "standard": the paper's copula, a function of the differences uᵢ - uⱼ;
    - "reflected": the same for vᵢ = signsᵢ uᵢ, so one angle may rise as another falls;
    - "rotated": reflected, with a phase between the hub and each spoke;
    - "independent": the uniform distribution, as `fit` returns it for that choice.

    Every leaf is a float, so `jax.grad` takes the copula whole. The hub and signs get zero.
    """

    _fields = ("_hub", "_signs", "_xi")
    _static = ("dependence",)
    _hub: Array
    _signs: Array
    _xi: Array  # the spokes' ξ: (ξⱼ, ξₖ), followed by their imaginary parts if rotated
    dependence: str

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
        hub, xi = from_rho(check_rho(_vectors(rho, (3,), "rho")))
        if phases is not None:
            phases = arrays.cast(_vectors(phases, (2,), "phases"), xi.dtype)
            arrays.broadcast_shapes(rho=xi.shape[:-1], phases=phases.shape[:-1])
            phases = arrays.require(arrays.finite, "phases must be finite", phases)
            xi, phases = jnp.broadcast_arrays(xi, phases)
            xi = jnp.concatenate(unit(phases).scaled(xi), axis=-1)
        return cls._assemble(hub, signs, xi)

    @classmethod
    def from_phi(
        cls, phi: ArrayLike, hub: ArrayLike = 0, *, signs: ArrayLike | None = None
    ) -> Self:
        """From the φ of the two pairs that hold the hub, of shape (..., 2), in the order of `.phi`.

        Any values with |φ| < 1 are valid. Complex ones make it rotated.
        """
        hub = _check_hub(hub)
        rotated = any(map(jnp.iscomplexobj, jax.tree.leaves(phi)))
        phi = jnp.asarray(phi) if rotated else _vectors(phi, (2,), "phi")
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
        return cls._assemble(hub, signs, xi)

    @classmethod
    def from_unconstrained(
        cls, z: ArrayLike, hub: ArrayLike = 0, *, signs: ArrayLike | None = None
    ) -> Self:
        """From any real `z` of shape (..., 2): the hub's two pairs have φ = tanh z.

        Shape (..., 4) makes it rotated. The spokes' complex values are then z₀ + iz₂ and z₁ + iz₃,
        and tanh acts on their moduli. |z| saturates where tanh would round to 1.
        """
        z = arrays.require(arrays.finite, "z must be finite", _vectors(z, (2, 4), "z"))
        return cls._assemble(_check_hub(hub), signs, unconstrained.to_xi(z))

    @classmethod
    def _assemble(cls, hub: Any, signs: ArrayLike | None, xi: Array) -> Self:
        kind = "rotated" if xi.shape[-1] == 4 else "standard" if signs is None else "reflected"
        signs = np.ones(3) if signs is None else _vectors(signs, (3,), "signs")
        signs = arrays.require(lambda s: abs(s) == 1, "each of the signs must be 1 or -1", signs)
        shape = arrays.broadcast_shapes(
            parameters=xi.shape[:-1], hub=hub.shape, signs=signs.shape[:-1]
        )

        def field(value: Any, *event: int) -> Array:
            return jnp.asarray(arrays.broadcast_to(arrays.cast(value, xi.dtype), (*shape, *event)))

        hub, signs, xi = field(hub), field(signs, 3), field(xi, xi.shape[-1])
        if not arrays.is_concrete(hub, signs):
            xi = jnp.where(jnp.isnan(hub + signs.sum(-1))[..., None], jnp.nan, xi)
        return cls._new(_hub=hub, _signs=signs, _xi=xi, dependence=kind)

    @property
    def event_shape(self) -> Shape:
        return (3,)

    @property
    def hub(self) -> Array:
        """The hub variable: 0, 1 or 2. The weakest pair is the one without it."""
        return (self._hub > 0.5).astype(jnp.int32) + (self._hub > 1.5)

    @property
    def signs(self) -> Array:
        """±1 for each variable, of shape (..., 3). All are 1 for standard dependence."""
        return jnp.where(self._signs < 0, -1, 1).astype(self._signs.dtype)

    @property
    def phi(self) -> Array:
        """E e^{i(vⱼ - vᵢ)} for the pairs 12, 13 and 23, with v = signs × u. Real unless rotated."""
        x, y = (stack(part) for part in zip(*map(poisson.to_disk, self._pairs()), strict=True))
        return jax.lax.complex(x, y) if self.dependence == "rotated" else x

    @property
    def rho(self) -> Array:
        """The paper's (ρ₁₂, ρ₁₃, ρ₂₃), with product 1; if rotated, once `phases` are taken out.

        Independence lies at infinity in ρ, so read and average `phi` instead.
        """
        spokes = self._spokes()
        sizes = (xi.polar()[0] if self.dependence == "rotated" else xi.x for xi in spokes)
        b, c = (-size / formulas.total_height(spokes) for size in sizes)
        return to_rho(self.hub, b, c)

    @property
    def phases(self) -> Array:
        """Each spoke's mean offset from the hub, of shape (..., 2), if rotated. Otherwise zeros."""
        phases = wrap(stack([xi.polar()[1] for xi in self._spokes()]))
        return phases if self.dependence == "rotated" else jnp.zeros_like(phases)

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
        signs = f", signs={show(self.signs)}" if self.dependence in ("reflected", "rotated") else ""
        return f"TWCC({self.dependence!r}, phi={show(self.phi)}, hub={show(self.hub)}{signs})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        if self.dependence == "independent":
            return [["copula", "independent"]]
        signs = " ".join("+" if sign > 0 else "-" for sign in self.signs)
        shown = f", signs {signs}" if self.dependence != "standard" else ""
        rows = [["copula", self.dependence, f"hub {names[int(self.hub)]}{shown}"]]
        pairs = zip(combinations(names, 2), np.asarray(self.phi), np.asarray(self.rho), strict=True)
        for (a, b), phi, rho in pairs:
            size = f"{abs(phi):.4f} at phase {np.angle(phi):.4f}" if phi.imag else f"{phi.real:.4f}"
            rows.append(["", f"{a} ~ {b}", f"phi {size}, rho {rho:.5g}"])
        return rows

    def _spokes(self) -> Spokes:
        xi = unstack(self._xi * 0 if self.dependence == "independent" else self._xi)
        imaginary = xi[2:] or (jnp.zeros_like(xi[0]),) * 2
        return Point(xi[0], imaginary[0]), Point(xi[1], imaginary[1])

    def _reflect(self, u: Sequence[Array]) -> list[Array]:
        if self.dependence in ("independent", "standard"):
            return list(u)
        return [sign * angle for sign, angle in zip(unstack(self.signs), u, strict=True)]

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

    def _obstacle(self) -> None:
        return None

    def _univariate(self, variable: int, given: Given) -> Kernel:
        zero = jnp.zeros_like(self._hub)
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
        return self.unconstrained[: DEPENDENCE[self.dependence]]

    def _with_free(self, free: Array) -> Self:
        return self._replace(_xi=unconstrained.to_xi(free)) if free.size else self

    def _escaped(self) -> Array:
        j, k = self._spokes()
        return poisson.at_rim(j) | poisson.at_rim(k)


def _vectors(value: ArrayLike, sizes: Sequence[int], name: str) -> Any:
    array = arrays.cast(arrays.as_numbers(value, name), arrays.float_dtype(value))
    arrays.require_last_axis(array, sizes, name)
    return array


def _check_hub(hub: ArrayLike) -> Any:
    hub = arrays.cast(arrays.as_numbers(hub, "hub"), np.float32)
    return arrays.require(lambda h: (h == 0) | (h == 1) | (h == 2), "hub must be 0, 1 or 2", hub)


def twcc_log_prob(u: ArrayLike, rho: ArrayLike) -> Array:
    """The log-density of the paper's copula at angles `u` (..., 3), for ρ = (ρ₁₂, ρ₁₃, ρ₂₃)."""
    return TWCC.from_rho(rho).log_prob(u)
