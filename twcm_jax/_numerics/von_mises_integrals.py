"""Integrals of exp(-κ(1 - cos t)), for any κ ≥ 0, with derivatives of any order.

Every rule here works on [0, reach(κ)], beyond which the integrand is below rounding. That makes one
fixed set of nodes accurate from κ = 0 to κ = ∞. The results do not depend on the reach, so it is
held constant under differentiation.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, small_sine, unit, versine
from twcm_jax._numerics.elementary import arctan2, log, polynomial
from twcm_jax._numerics.fusion import chain, divide, stored
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.roots import over_density

# From this many κ, an axis of nodes costs more in memory than a longer formula does to compile.
_MANY = 4096


def _cover(kappa: Array) -> Array:
    """sin²(reach / 2). The integrand has fallen to e⁻³¹ there, or e⁻¹⁶·⁵ in float32."""
    half_depth = by_precision(kappa, 16.5, 31.0) / 2
    return jnp.minimum(half_depth / jnp.maximum(lax.stop_gradient(kappa), half_depth), 1)


def reach(kappa: Array) -> Array:
    cover = _cover(kappa)
    return stored(2 * arctan2(2 * jnp.sqrt(cover), 2 * jnp.sqrt(1 - cover)))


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
    return stored(log(TAU * lax.bessel_i0e(kappa)))


@jax.custom_jvp
def _mean(kappa: Array) -> Array:
    """The mean of 1 - cos t. For many κ it is 1 - I₁/I₀, or a series where that cancels."""
    if kappa.size < _MANY:
        return moments(kappa)[1]
    series = polynomial([0, 1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024], divide(1, kappa))
    ratio = lax.bessel_i1e(kappa) * jnp.exp(LOG_TAU - log_normaliser(kappa))
    return jnp.where(kappa > by_precision(kappa, 12, 200), series, 1 - ratio)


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
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            drop = 2 * small_sine(angle * ((node + 1) / 4)) ** 2
            # The two orders share no exponential, or XLA would store every one.
            if order:
                total += weight / 2 * (mean - drop) * lax.exp(-kappa * drop)
            else:
                total += lax.exp(math.log(weight / 2) - kappa * drop)
        return angle * total * jnp.exp(-log_normaliser(kappa))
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
    a = 2.5 * jnp.sqrt(lax.stop_gradient(kappa) * _cover(kappa) / by_precision(kappa, 8.25, 15.5))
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
    share = jnp.minimum(abs(p), 0.5)
    end, integral = reach(kappa), integrator(kappa, p.size)
    close, noise = by_precision(p, (1e-2, 6e-8), (5e-5, 2e-14))
    peak, sharpness = jnp.exp(-log_normaliser(kappa)), 1 + jnp.sqrt(kappa)

    # The mass is concave here, so Halley's method needs no bracket. It uses f' = -κ sin(x) f.
    def halley(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, count = state
        half, residual = unit(x / 2), integral(x) - share
        density = peak * jnp.exp(-2 * kappa * half.y**2)
        slope = density + jnp.maximum(kappa * half.x * half.y * residual, -density / 2)
        new = jnp.clip(x - jnp.where(abs(residual) <= noise, 0, residual) / slope, x / 2, end)
        return new, (abs(new - x) * (sharpness + kappa * x) > close).any(), count + 1

    guess = jnp.minimum(_rough_quantile(share, kappa), end)
    first: Any = (guess, jnp.ones_like(guess, bool, shape=()), 0)
    root = lax.while_loop(lambda state: state[1] & (state[2] < 100), halley, first)[0]
    return jnp.sign(p) * jnp.where(share == 0.5, PI, root)


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    x, kappa = quantile(*primals), primals[1]
    return x, over_density(tangents[0] - _mass(1, x, kappa) * tangents[1], log_density(x, kappa))


def _rough_quantile(share: Array, kappa: Array) -> Array:
    """The angle with this share of the mass between it and the mode, to a few parts in 1000 for
    large κ, where 2√κ sin(x/2) is nearly normal.
    """
    # Winitzki's approximation to the square of the inverse error function.
    depth = -log(jnp.maximum((1 - 2 * share) * (1 + 2 * share), eps(share)))
    middle = 2 / (PI * 0.147) - depth / 2
    square = jnp.sqrt(middle * middle + depth / 0.147) - middle
    sine2 = jnp.clip(square / jnp.maximum(2 * kappa - 0.5, 0.5), 0, 1)
    # Shafer's approximation to the arcsine. The uniform's quantile bounds every other.
    angle = 6 * jnp.sqrt(sine2) / (2 + jnp.sqrt(1 - sine2))
    return jnp.minimum(angle, 2 * PI * share)
