"""The formulas of the wrapped Cauchy copula in any dimension.

With the hub h and complex bⱼ = aⱼ / aₕ, the density is ∝ 1 / |W|², where Σ|bⱼ| < 1 and
W = 1 + Σ bⱼ e^{i(vⱼ - vₕ)}. Variables lie along a first axis here, and the hub's own b is 0.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.wrapped_cauchy import radius
from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape
from twcm_jax._numerics import ball, poisson, von_mises_integrals
from twcm_jax._numerics.circle import TAU, Point, unit
from twcm_jax._numerics.precision import eps


def modulus(z: Point) -> Array:
    """|z|. The term under the root keeps it smooth at 0, and is too small to change a result."""
    return jnp.sqrt(z.norm2() + eps(z.x) ** 2)


class Spokes(NamedTuple):
    """b, its moduli, and the gap 1 - Σ|b|."""

    b: Point  # its imaginary part is None if there are no phases
    sizes: Array
    gap: Array

    @classmethod
    def of(cls, b: Point) -> Self:
        sizes = ball.signs(b.x) * b.x if b.y is None else modulus(b)
        # A valid gap can round to 0 when the parameters are cast to float32.
        gap = 1 - sizes.sum(0)
        least = jnp.where(gap < -ball.margin(gap), jnp.nan, eps(gap) / 2).astype(gap.dtype)
        return cls(b, sizes, jnp.maximum(gap, least))

    @classmethod
    def from_free(cls, z: Point) -> Self:
        """bⱼ = -z̄ⱼ sinh|zⱼ| / (|zⱼ| Σ cosh|zₖ|), as in `ball`, for the spokes alone."""
        if z.y is None:
            pull, gap = ball.with_gap(jnp.moveaxis(z.x, 0, -1))
            pull = jnp.moveaxis(pull, -1, 0)
            return cls(Point(-pull, None), ball.signs(z.x) * pull, gap)
        size = modulus(z)
        top = lax.stop_gradient(size.max(0, keepdims=True))
        large, small = jnp.exp(size - top), jnp.exp(-size - top)
        total = (large + small).sum(0, keepdims=True)
        sizes = -jnp.expm1(-2 * size) * large / total
        return cls(z.conj().scaled(-sizes / size), sizes, (2 * small / total).sum(0))

    def padded(self, rank: int) -> Self:
        """With this many axes after the variables'."""
        b, sizes = jax.tree.map(lambda a: lead(a, rank), (self.b, self.sizes))
        return type(self)(b, sizes, jnp.expand_dims(self.gap, range(rank - self.gap.ndim)))

    def complex(self) -> Point:
        return Point(self.b.x, jnp.zeros_like(self.b.x) if self.b.y is None else self.b.y)

    def log_normaliser(self, size: int) -> Array:
        """The log of the mean of 1 / |W|² over the torus, for `size` variables."""
        if size == 2:
            return -jnp.log(self.gap * (2 - self.gap))
        return radius.log_normaliser(jnp.moveaxis(self.sizes, 0, -1), self.gap)

    # W is summed in the frame of each b's direction, where none of its real terms is negative.
    # The result is the same in any frame, so the frame is held constant under differentiation.

    def frame(self) -> Point:
        """A square root of the direction of each b."""
        b = lax.stop_gradient(self.b)
        if b.y is None:
            return Point(*(flag.astype(b.x.dtype) for flag in (b.x >= 0, b.x < 0)))
        return unit(b.polar()[1] / 2)

    def in_frame(self, root: Point) -> tuple[Array, Point]:
        """The coefficients of `features`: 1 - Σ along, and b's parts along and across the frame."""
        if self.b.y is None:
            return self.gap, Point(self.sizes, None)
        local = self.b.times(root.times(root).conj())
        return self.gap + poisson.difference(self.sizes, local.x, local.y**2).sum(0), local


def lead(a: Array, rank: int) -> Array:
    """An array whose variables come first, with this many axes after them."""
    return jnp.expand_dims(a, range(1, 2 + rank - a.ndim))


def over_variables(a: Array) -> Array:
    """The sum over the variables. As a product, it is several times faster on a CPU."""
    return jnp.tensordot(jnp.ones(len(a), a.dtype), a, 1, precision="highest")


def features(root: Point, offsets: Array) -> tuple[Point, Point]:
    """1 + de^{iα} and ide^{iα}, for the frame's direction d and the offsets α from the hub."""
    x, y = unit(offsets / 2).times(root)
    return Point(2 * x * x, 2 * x * y), Point(-2 * x * y, 2 * x * x - 1)


def denominator(spokes: Spokes, offsets: Array, seen: Array | None = None) -> Point:
    """W, less the terms of any variables that were not seen."""
    root = spokes.frame()
    (rest, local), (along, across) = spokes.in_frame(root), features(root, offsets)
    terms = along.scaled(local.x)
    terms = terms if local.y is None else terms.plus(across.scaled(local.y))
    if seen is not None:
        terms = Point(jnp.where(seen, terms.x, local.x), jnp.where(seen, terms.y, 0))
    return Point(rest + over_variables(terms.x), over_variables(terms.y))


def log_margin(spokes: Spokes, is_hub: Array, offsets: Array, seen: Array) -> Array:
    """The log of the mean of 1 / |W|² over the variables that were not seen.

    That is the normaliser of a smaller copula. If the hub was seen, the terms that were seen make
    its hub; otherwise their sum is one more spoke.
    """
    w, has_hub = denominator(spokes, offsets, seen), (is_hub & seen).any(0)
    hub = jnp.where(has_hub, modulus(w), 1)
    extra = jnp.where(has_hub, 0, modulus(w.plus(Point(-1, 0))))
    sizes = jnp.where(is_hub, extra[None], jnp.where(seen, 0, spokes.sizes))
    gap = hub - sizes.sum(0)
    # Rounding must not take the gap below the least that it can be, nor change its slopes.
    gap += lax.stop_gradient(jnp.maximum(spokes.gap - gap, 0))
    return radius.log_normalisers(sizes / hub[None], gap / hub) - 2 * jnp.log(hub)


def given_the_rest(rest: Point, own: Point, gap: Array) -> Point:
    """The ξ of the wrapped Cauchy law ∝ 1 / |rest + own e^{iv}|²."""
    room = jnp.maximum(abs(rest.norm2() - own.norm2()), gap**2)
    return rest.times(own.conj()).scaled(-2 / room)


def pair_means(spokes: Spokes, is_hub: Array) -> Point:
    """E e^{i(vⱼ - vᵢ)} along two first axes (i, j)."""
    sizes = jnp.moveaxis(spokes.sizes, 0, -1)
    t, weights = radius.rule(sizes, spokes.gap)
    means = radius.mean_cosine(sizes[..., None] * t[..., None, :])
    lengths = jnp.einsum("...it,...jt,...t->ij...", means, means, weights, precision="highest")
    b = spokes.complex()
    # Given the radius, each bⱼe^{ivⱼ} is von Mises about one direction.
    way = Point(ball.signs(b.x), b.y) if spokes.b.y is None else b.scaled(1 / spokes.sizes)
    pairs = Point(*(a[:, None] for a in way)).times(Point(*(a[None] for a in way)).conj())
    same = jnp.expand_dims(jnp.eye(len(is_hub), dtype=bool), range(2, lengths.ndim))
    pairs = Point(jnp.where(same, 1, lengths * pairs.x), jnp.where(same, 0, lengths * pairs.y))
    # Given the spokes, the mean of e^{ivₕ} is -Σ be^{iv}.
    to_hub = Point(*(-a.sum(1) for a in pairs.times(Point(b.x[None], b.y[None]))))
    return Point(
        *(
            jnp.where(is_hub[:, None], sign * own[None], jnp.where(is_hub[None], own[:, None], a))
            for a, own, sign in zip(pairs, to_hub, (1, -1), strict=True)
        )
    )


def draw(key: Array, shape: Shape, spokes: Spokes, is_hub: Array, cuts: Array) -> Array:
    """Draws of v that do not cross `cuts` as the parameters change."""
    common_key, key = jax.random.split(key)
    common = arrays.open_uniform(common_key, (3, *shape), cuts.dtype)
    t = radius.quantile(jnp.moveaxis(spokes.sizes, 0, -1), spokes.gap, common[0])[None]
    spokes, is_hub, cuts = (
        spokes.padded(len(shape)),
        lead(is_hub, len(shape)),
        lead(cuts, len(shape)),
    )
    gap, b = spokes.gap, spokes.complex()
    first, second = arrays.open_uniform(key, (2, len(cuts), *shape), cuts.dtype)
    # Given the radius t and a uniform direction, the terms be^{iv} are independent von Mises.
    offsets = von_mises_integrals.quantile(first - 0.5, t * spokes.sizes)
    way = ball.signs(b.x.sum(0, keepdims=True)) if spokes.b.y is None else 1
    terms = unit(TAU * common[1][None] + offsets).scaled(way * spokes.sizes)
    total = Point(terms.x.sum(0), terms.y.sum(0))

    def cauchy(xi: Point, cut: Array, p: Array) -> Array:
        return cut + poisson.angle_of_mass(xi.times(unit(cut).conj()), p)

    def redraw(total: Point, spoke: tuple[Point, Point, Array, Array]) -> tuple[Point, Array]:
        """One spoke given the others, whose joint density is ∝ 1 / (1 - |total|²)."""
        old, b, cut, p = spoke
        rest = total.plus(old.scaled(-1))
        room = (1 - b.norm2() - rest.norm2()) ** 2 - 4 * b.norm2() * rest.norm2()
        xi = rest.times(b.conj()).scaled(2 * lax.rsqrt(jnp.maximum(room, gap**2)))
        angle = cauchy(xi, cut, p)
        return rest.plus(unit(angle).times(b)), angle

    # Their law is already right, but they cross their cuts as the parameters move. A sweep of
    # Gibbs sampling keeps the law and ends that. Inverting the von Mises from the cuts would
    # not do: its tails are too thin to carry the flow of mass, which biases gradients.
    total, angles = lax.scan(redraw, total, (terms, b, cuts, second))
    xi = total.scaled(-2 / jnp.maximum(1 - total.norm2(), gap))
    hub = cauchy(xi, jnp.where(is_hub, cuts, 0).sum(0), common[2])
    return jnp.where(is_hub, hub[None], angles)
