"""The wrapped Cauchy copula in any number of dimensions."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.wrapped_cauchy import radius
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.distribution import show
from twcm_jax._numerics import ball, poisson, von_mises_integrals
from twcm_jax._numerics.circle import LOG_TAU, TAU, Point, unit, wrap
from twcm_jax._numerics.precision import eps


class MWCC(Copula):
    """A distribution of d ≥ 2 angles with uniform margins, and density ∝ 1 / |Σ aᵢ e^{iuᵢ}|².

    At d = 3 it is the `TWCC` with ρᵢⱼ = aᵢaⱼ.

    Args:
        a: real, of shape (..., d), at any scale. One |aᵢ|, the *hub*'s, must exceed the sum of the
            rest. A variable whose sign is opposite to the hub's tends to equal the hub.
    """

    _fields = ("a",)
    a: Array

    def __init__(self, a: ArrayLike) -> None:
        a = arrays.cast(arrays.as_numbers(a, "a"), arrays.float_dtype(a))
        if a.ndim == 0 or a.shape[-1] < 2:
            raise ValueError(f"a must have shape (..., d) with d ≥ 2, but has shape {a.shape}")
        a = arrays.require(arrays.finite, "a must be finite", a)
        if arrays.is_concrete(a):
            arrays.require(_has_hub, "one |a_i| must exceed the sum of the others", a)
        else:
            a = a * jnp.where(_has_hub(a), 1, jnp.nan).astype(a.dtype)[..., None]
        self._set(a=jnp.asarray(a))

    @classmethod
    def from_unconstrained(cls, z: ArrayLike, hub: ArrayLike = 0) -> Self:
        """From any real `z` of shape (..., d - 1). The hub has a = 1, and the others, in order,
        have aᵢ = -sinh zᵢ / Σ cosh zⱼ.
        """
        z = arrays.cast(arrays.as_numbers(z, "z"), arrays.float_dtype(z))
        if z.ndim == 0 or z.shape[-1] < 1:
            raise ValueError(f"z must have shape (..., d - 1) with d ≥ 2, but has shape {z.shape}")
        z, last = arrays.require(arrays.finite, "z must be finite", z), z.shape[-1]
        hub = arrays.require(
            lambda h: (h >= 0) & (h <= last) & (h % 1 == 0),
            f"hub must be a whole number from 0 to {last}",
            arrays.cast(arrays.as_numbers(hub, "hub"), z.dtype),
        )
        shape = arrays.broadcast_shapes(z=z.shape[:-1], hub=hub.shape)
        z, hub = arrays.broadcast_to(z, (*shape, last)), arrays.broadcast_to(hub, shape)
        return cls._new(a=_from_free(z, hub))

    @property
    def batch_shape(self) -> Shape:
        return self.a.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.a.shape[-1:]

    @property
    def hub(self) -> Array:
        """The index of the largest |aᵢ|."""
        return abs(self.a).argmax(-1).astype(jnp.int32)

    @property
    def phi(self) -> Array:
        """E cos(uᵢ - uⱼ) for the pairs i < j, in the order 12, 13, ..., 1d, 23, ..."""
        return _phi(self)

    def __repr__(self) -> str:
        return f"MWCC({show(self.a)})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        hub, pairs = int(self.hub), np.transpose(np.triu_indices(len(names), 1))
        rows = [["copula", f"{len(names)} variables", f"hub {names[hub]}"]]
        a = np.asarray(self.a)
        for (i, j), phi in zip(pairs, np.asarray(self.phi), strict=True):
            if hub in (i, j):
                ratio = a[i + j - hub] / a[hub]
                rows.append(["", f"{names[i]} ~ {names[j]}", f"phi {phi:.4f}, a {ratio:.5g}"])
        return rows

    def _hub_form(self) -> tuple[Array, Array, Array]:
        """Which entry is the hub; b = a / aₕ, with 0 for the hub; and the gap 1 - Σ|b|."""
        is_hub = jax.nn.one_hot(self.hub, self.a.shape[-1], dtype=bool)
        b = jnp.where(is_hub, 0, self.a) / jnp.where(is_hub, self.a, 0).sum(-1, keepdims=True)
        # A valid gap can round to 0 when the parameters are cast to float32.
        return is_hub, b, jnp.maximum(1 - (ball.signs(b) * b).sum(-1), eps(b) / 2)

    def _log_prob(self, x: Array) -> Array:
        is_hub, b, gap = self._hub_form()
        constant = radius.log_normaliser(ball.signs(b) * b, gap) + x.shape[-1] * LOG_TAU
        is_hub, b = (jnp.expand_dims(v, range(x.ndim - v.ndim)) for v in (is_hub, b))
        half = unit((x - jnp.where(is_hub, x, 0).sum(-1, keepdims=True)) / 2)
        # 1 + Σ b cos α is the gap plus terms |b| + b cos α, none of which is negative.
        real = jnp.where(b < 0, -b * half.y**2, b * half.x**2).sum(-1)
        return -jnp.log((gap + 2 * real) ** 2 + 4 * (b * half.x * half.y).sum(-1) ** 2) - constant

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        return self._log_prob(stack(u)) + len(u) * LOG_TAU

    def _angles(self, key: Array, shape: Shape, cuts: Array) -> Array:
        is_hub, b, gap = self._hub_form()
        common_key, key = jax.random.split(key)
        common = arrays.open_uniform(common_key, (3, *shape), b.dtype)
        t = radius.quantile(ball.signs(b) * b, gap, common[0])[None]
        is_hub, b, cuts = (
            jnp.moveaxis(jnp.expand_dims(v, range(len(shape) + 1 - v.ndim)), -1, 0)
            for v in (is_hub, b, cuts)
        )
        first, second = arrays.open_uniform(key, (2, len(b), *shape), b.dtype)
        # Given the radius t and a uniform direction, the spokes are independent von Mises.
        sizes = ball.signs(b) * b
        offsets = von_mises_integrals.quantile(first - 0.5, t * sizes)
        terms = unit(TAU * common[1][None] + offsets).scaled(b)
        total = Point(terms.x.sum(0), terms.y.sum(0))

        def cauchy(xi: Point, cut: Array, p: Array) -> Array:
            return cut + poisson.angle_of_mass(xi.times(unit(cut).conj()), p)

        def redraw(total: Point, spoke: Any) -> tuple[Point, Array]:
            """One spoke given the others, whose joint density is ∝ 1 / (1 - |total|²)."""
            old, b, cut, p = spoke
            rest = total.plus(old.scaled(-1))
            room = (1 - b * b - rest.norm2()) ** 2 - 4 * b * b * rest.norm2()
            angle = cauchy(rest.scaled(2 * b * lax.rsqrt(jnp.maximum(room, gap**2))), cut, p)
            return rest.plus(unit(angle).scaled(b)), angle

        # Their law is already right, but they cross their cuts as the parameters move. A sweep of
        # Gibbs sampling keeps the law and ends that. Inverting the von Mises from the cuts would
        # not do: its tails are too thin to carry the flow of mass, which biases gradients.
        total, spokes = lax.scan(redraw, total, (terms, b, cuts, second))
        xi = total.scaled(-2 / jnp.maximum(1 - total.norm2(), gap))
        hub = cauchy(xi, jnp.where(is_hub, cuts, 0).sum(0), common[2])
        return jnp.moveaxis(jnp.where(is_hub, hub[None], spokes), 0, -1)

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        return unstack(self._angles(key, shape, stack(cuts).astype(self.a.dtype)))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return wrap(self._angles(key, shape, jnp.zeros_like(self.a)))

    def _to_free(self) -> Array:
        b = self._hub_form()[1]
        return ball.to_free(-jnp.where(jnp.arange(len(b) - 1) < self.hub, b[:-1], b[1:]))

    def _with_free(self, free: Array) -> Self:
        return self._replace(a=_from_free(free, self.hub))

    def _edge(self) -> tuple[Array, Array]:
        """The gap, and whether the normaliser grows without bound as the gap closes.

        It stays finite if four or more of the b are not 0, and the edge is then a distribution too.
        """
        _, b, gap = self._hub_form()
        return gap, (abs(b) > gap[..., None]).sum(-1) < 4

    def _escaped(self) -> Array:
        gap, diverges = self._edge()
        return diverges & (gap < 2 * ball.margin(gap))

    def _on_edge(self) -> Array:
        gap, diverges = self._edge()
        return ~diverges & ball.near_edge(gap)


def _has_hub(a: Any) -> Any:
    return 2 * abs(a).max(-1) > abs(a).sum(-1)


@jax.jit
def _from_free(z: Array, hub: Array) -> Array:
    b, edges = -ball.from_free(z), [(0, 0)] * hub.ndim
    place = jnp.expand_dims(jnp.arange(z.shape[-1] + 1), range(hub.ndim)) - hub[..., None]
    before, after = jnp.pad(b, [*edges, (0, 1)]), jnp.pad(b, [*edges, (1, 0)])
    return jnp.select([place < 0, place > 0, place == 0], [before, after, 1], jnp.nan)


@jax.jit
def _phi(copula: MWCC) -> Array:
    is_hub, b, gap = copula._hub_form()
    t, weights = radius.rule(ball.signs(b) * b, gap)
    means = radius.mean_cosine(b[..., None] * t[..., None, :])
    spokes = jnp.einsum("...it,...jt,...t->...ij", means, means, weights, precision="highest")
    spokes = jnp.where(np.eye(b.shape[-1], dtype=bool)[(None,) * gap.ndim], 1, spokes)
    # Given the spokes, the mean of e^{iuₕ} is -Σ be^{iu}.
    with_hub = -(spokes * b[..., None]).sum(-2)
    i, j = np.triu_indices(b.shape[-1], 1)
    pairs = jnp.where(is_hub[..., j], with_hub[..., i], spokes[..., i, j])
    return jnp.where(is_hub[..., i], with_hub[..., j], pairs)
