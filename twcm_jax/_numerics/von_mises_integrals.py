"""Integrals of exp(-κ(1 - cos t)), for any κ ≥ 0, with derivatives of any order.

Every rule here works on [0, reach(κ)], beyond which the integrand is below rounding. That makes one
fixed set of nodes accurate from κ = 0 to κ = ∞. The results do not depend on the reach, so it is
held constant under differentiation.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from twcm_jax._numerics import bessel
from twcm_jax._numerics.circle import LOG_TAU, PI, small_sine, unit, versine
from twcm_jax._numerics.elementary import arctan2, log, polynomial
from twcm_jax._numerics.fusion import chain, divide, stored
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.roots import over_density

# From this many κ, an axis of nodes costs more in memory than a longer formula does to compile.
_MANY = 4096


def _half_depth(kappa: Array) -> float:
    """At the reach, the integrand has fallen to e⁻³¹, or e⁻¹⁶·⁵ in float32."""
    return by_precision(kappa, 16.5, 31.0) / 2


def _cover(kappa: Array) -> Array:
    """sin²(reach / 2)."""
    half_depth = _half_depth(kappa)
    return jnp.minimum(half_depth / jnp.maximum(lax.stop_gradient(kappa), half_depth), 1)


def reach(kappa: Array) -> Array:
    half_depth = _half_depth(kappa)
    # The factor 2 on both sides lets the root stay in the loop of the arctangent.
    across = 2 * jnp.sqrt(jnp.maximum(lax.stop_gradient(kappa) - half_depth, 0))
    return stored(2 * arctan2(jnp.full_like(across, 2 * math.sqrt(half_depth)), across))


def _nodes(values: np.ndarray, like: Array) -> np.ndarray:
    """Constants along a new leading axis, ready to broadcast against `like`."""
    return values.astype(like.dtype).reshape(-1, *(1,) * like.ndim)


def moments(kappa: Array) -> tuple[Array, Array, Array]:
    """log(2π e^-κ I₀(κ)), and the mean and variance of 1 - cos t under the normalised integrand.

    The mean is 1 - I₁/I₀, which Bessel functions give only with cancellation: in float32 no digit
    is left at κ = 10⁷. This is the midpoint rule in s, where sin(t/2) = sin(reach/2) sin s.
    """
    count = by_precision(kappa, 12, 22)
    square = _nodes(np.sin((np.arange(count) + 0.5) * PI / (2 * count)) ** 2, kappa)
    cover = _cover(kappa)[None]
    drop = 2 * cover * square
    weight = jnp.exp(-kappa[None] * drop) * jnp.sqrt(cover * (1 - square) / (1 - cover * square))
    total = weight.sum(0)
    mean = (weight * drop).sum(0) / total
    return LOG_TAU + jnp.log(total / count), mean, (weight * drop**2).sum(0) / total - mean**2


@jax.custom_jvp
def log_normaliser(kappa: Array) -> Array:
    if kappa.size < _MANY:
        return moments(kappa)[0]
    return stored(LOG_TAU + bessel.log_scaled_i0(kappa))


@jax.custom_jvp
def _mean(kappa: Array) -> Array:
    """The mean of 1 - cos t."""
    return moments(kappa)[1] if kappa.size < _MANY else bessel.ratio_shortfall(kappa)


log_normaliser.defjvps(lambda tangent, _, kappa: -_mean(kappa) * tangent)
_mean.defjvps(lambda tangent, _, kappa: -moments(kappa)[2] * tangent)


@jax.custom_jvp
def log_density(angle: Array, kappa: Array) -> Array:
    return -kappa * versine(angle) - log_normaliser(kappa)


@partial(log_density.defjvp, symbolic_zeros=True)
def _log_density_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    angle, kappa = primals
    slopes = (lambda: -kappa * unit(angle).y), (lambda: _mean(kappa) - versine(angle))
    return chain(log_density(angle, kappa), slopes, tangents)


def _density(order: int, angle: Array, kappa: Array) -> Array:
    """The density's derivative of this order in κ."""
    if order == 0:
        return jnp.exp(log_density(angle, kappa))
    return jax.jvp(partial(_density, order - 1, angle), (kappa,), (jnp.ones_like(kappa),))[1]


def _quadrature(order: int, angle: Array, kappa: Array) -> Array:
    """Gauss-Legendre from 0 to each angle: no set-up, so it suits one κ per point."""
    nodes, weights = legendre.leggauss(by_precision(kappa, 13, 25))
    if kappa.size >= _MANY and order < 2:
        total, mean = jnp.zeros_like(angle), _mean(kappa) if order else 0
        log_scale = log_normaliser(kappa)
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            drop = 2 * small_sine(angle * ((node + 1) / 4)) ** 2
            # The two orders share no exponential, or XLA would store every one.
            if order:
                total += weight / 2 * (mean - drop) * lax.exp(-kappa * drop - log_scale)
            else:
                total += lax.exp(math.log(weight / 2) - kappa * drop)
        return angle * total * (1 if order else jnp.exp(-log_scale))
    points = _nodes((nodes + 1) / 2, angle) * angle[None]
    kappa = jnp.expand_dims(kappa, range(points.ndim - kappa.ndim))
    return angle * (_nodes(weights / 2, angle) * _density(order, points, kappa)).sum(0)


@cache
def _series_tables(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes in (0, 1); the matrix from an even function's values there to the coefficients of
    T₁, T₃, ... in its integral from 0; and the one that writes T₂ₖ₊₁(s) / s in powers of T₂(s).
    """
    nodes = np.cos((np.arange(terms) + 0.5) * PI / (2 * terms))
    coefficients = np.zeros((2 * terms - 1, terms))
    coefficients[::2] = np.linalg.inv(chebyshev.chebvander(nodes, 2 * terms - 2)[:, ::2])
    # T₂ₖ₊₃ = 2T₂ T₂ₖ₊₁ - T₂ₖ₋₁, and T₋₁ = T₁.
    powers = [np.eye(terms)[0]] * 2
    for _ in range(terms - 1):
        powers.append(2 * np.roll(powers[-1], 1) - powers[-2])
    return nodes, chebyshev.chebint(coefficients)[1::2], np.transpose(powers[1:])


def _series(order: int, kappa: Array) -> Callable[[Array], Array]:
    """A Chebyshev series whose coefficients are found once per κ.

    Its variable is s = y √((1 + a) / (1 + a y²)), with y = angle / reach. That stretches the peak
    over most of [-1, 1], and 26 terms then gain eight digits on a series in y.
    """
    nodes, *tables = _series_tables(by_precision(kappa, 13, 26))
    end = reach(kappa)
    a = 2.5 * jnp.sqrt(lax.stop_gradient(kappa) * _cover(kappa) / _half_depth(kappa))
    s = _nodes(nodes, kappa)
    shrink = lax.rsqrt(1 + a[None] * (1 - s * s))
    terms = _density(order, end[None] * s * shrink, kappa[None]) * (end * (1 + a))[None] * shrink**3
    # Powers cost half as much to sum as Chebyshev polynomials. They lose nothing, because the
    # coefficients fall faster than the second table grows. The tables' product would not do.
    for table in tables:
        contract = (((1,), (0,)), ((), ()))
        terms = lax.dot_general(table.astype(kappa.dtype), terms, contract, precision="highest")
    coefficients = jnp.unstack(terms)

    def evaluate(angle: Array) -> Array:
        s = angle * jnp.sqrt((1 + a) / (end * end + a * angle * angle))
        return s * polynomial(coefficients, 2 * s * s - 1)

    return evaluate


def integrator(kappa: Array, points: int, order: int = 0) -> Callable[[Array], Array]:
    """The faster way to integrate the density from 0 to this many angles, each within the reach."""
    if points >= 16 * kappa.size:
        return _series(order, kappa)
    return lambda angle: _quadrature(order, angle, kappa)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _mass(order: int, angle: Array, kappa: Array) -> Array:
    end = reach(kappa)
    angle = jnp.clip(angle, -end, end)
    value = integrator(kappa, angle.size, order)(angle)
    whole = jnp.sign(angle) * (0.5 if order == 0 else 0)
    return jnp.where(abs(angle) >= end, whole, jnp.clip(value, -0.5, 0.5) if order == 0 else value)


def _mass_jvp(order: int, primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    slopes = partial(_density, order, *primals), partial(_mass, order + 1, *primals)
    return stored(chain(_mass(order, *primals), slopes, tangents))


_mass.defjvp(_mass_jvp, symbolic_zeros=True)


def mass(angle: Array, kappa: Array) -> Array:
    """The signed integral of the normalised density from 0 to an angle in [-π, π]."""
    return _mass(0, angle, kappa)


@jax.custom_jvp
def quantile(p: Array, kappa: Array) -> Array:
    """The inverse of `mass`."""
    p = jnp.broadcast_to(p, jnp.broadcast_shapes(p.shape, kappa.shape))
    end, integral = reach(kappa), integrator(kappa, p.size)
    close, noise = by_precision(p, (5e-2, 6e-8), (3e-3, 2e-14))
    log_scale, sharpness = log_normaliser(kappa), 1 + jnp.sqrt(kappa)

    # The mass is concave here, so Halley's method needs no bracket. Near the root, two more terms
    # of the inverse's Taylor series raise the error to its fifth power. All come from
    # f' = -κ sin(x) f. A negative sign marks a point that is still far, so a turn writes one array.
    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, count = abs(state[0]), state[2]
        half, below = unit(x / 2), integral(x)
        # This is |p| - below. XLA would take |p| out of the loop, and keep it as one more array.
        residual = jnp.maximum(p - below, -(p + below))
        drop = 2 * kappa * half.y**2
        newton = jnp.where(abs(residual) <= 2 * noise * below, 0, residual) * jnp.exp(
            drop + log_scale
        )
        a, b = 2 * kappa * half.x * half.y * newton, (kappa - drop) * newton**2
        size = abs(newton) * (sharpness + kappa * x)
        higher = (2 * b + a * a) / 12 + a * (a * a + 3 * b - newton**2) / 24
        slope = jnp.maximum(1 - a / 2 - jnp.where(size < 0.1, higher, 0), 0.5)
        new = jnp.clip(x + divide(newton, slope), jnp.where(size < 0.1, 0, x / 2), end)
        # Far in a tail, the rounding of the mass moves the root by more than a longer step errs.
        allowed = close * jnp.clip(drop / 4, 1, 0.1 / close)
        marked = jnp.where(size > allowed, -new, new)
        # Reading x again here also stops an update in place, which JAX 0.10 may not vectorise.
        return marked, ((marked < 0) & (marked != -x)).any(), count + 1

    guess = jnp.minimum(_rough_quantile(abs(p), kappa), end)
    first: Any = (guess, jnp.ones_like(guess, bool, shape=()), 0)
    root = lax.while_loop(lambda state: state[1] & (state[2] < 100), turn, first)[0]
    return jnp.sign(p) * jnp.where(abs(p) >= 0.5, PI, abs(root))


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    x, kappa = quantile(*primals), primals[1]
    return x, over_density(tangents[0] - _mass(1, x, kappa) * tangents[1], log_density(x, kappa))


@cache
def _normal_table() -> list[float]:
    """z / s as a polynomial in s = √-log(1 - q²), where |z| is below that value with chance q."""
    s = 3 + 3 * np.cos((np.arange(40) + 0.5) * PI / 40)
    tails = np.exp(-s * s) / (2 + 2 * np.sqrt(-np.expm1(-s * s)))
    z = np.array([-NormalDist().inv_cdf(tail) for tail in tails])
    return np.polyfit(s, z / s, 9)[::-1].tolist()


def _rough_quantile(share: Array, kappa: Array) -> Array:
    """The angle with this share of the mass between it and the mode.

    2√κ sin(x/2) is nearly normal. From κ of about 15, this is near enough for one step to finish.
    """
    depth = -log(jnp.clip((1 - 2 * share) * (1 + 2 * share), eps(share), 1))
    root = jnp.sqrt(depth)
    z = root * polynomial(_normal_table(), root)
    # The Cornish-Fisher term for its kurtosis.
    z *= 1 + (z * z + 3) * (1 / (64 * jnp.maximum(kappa, 2) ** 2))
    sine = jnp.minimum(z * lax.rsqrt(jnp.maximum(4 * kappa - 1, 1)), 1)
    # The arcsine's Taylor series. The uniform's quantile bounds every other.
    series = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(9)]
    return jnp.minimum(2 * sine * polynomial(series, sine * sine), 2 * PI * share)
