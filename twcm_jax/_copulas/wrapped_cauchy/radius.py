"""The latent radius t behind the copula in any dimension.

The mean of 1 / |1 + Σ bⱼe^{iαⱼ}|² over the torus is ∫₀^∞ t K₀(t) Π I₀(bⱼt) dt. Scaled Bessel
functions leave the factor exp(-gap × t), with gap = 1 - Σ|bⱼ|. Under t = exp(s - e⁻ˢ) the integrand
is analytic in a strip and dies off doubly exponentially at both ends, so fixed nodes in s serve
every b. Functions here take the sizes |bⱼ| along a last axis, and the gap.
"""

from functools import cache, reduce
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._numerics.inverse import invert
from twcm_jax._numerics.precision import by_precision

_FIRST = -3


def _last(like: Array) -> int:
    """The s beyond which nothing is left, for the smallest gap that the dtype can hold."""
    return by_precision(like, 22, 41)


def mean_cosine(kappa: Array) -> Array:
    """I₁/I₀, for either sign of κ."""
    return lax.bessel_i1e(kappa) / lax.bessel_i0e(kappa)


@jax.custom_jvp
def _log_i0e(kappa: Array) -> Array:
    """log I₀(κ) - κ for κ ≥ 0. At 0 its derivatives are those from the right."""
    return jnp.log(lax.bessel_i0e(kappa))


_log_i0e.defjvp(lambda kappa, dot: (_log_i0e(*kappa), (mean_cosine(*kappa) - 1) * dot[0]))


def _fixed(s: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """t, and the log of the part of the integrand in s that holds no parameter."""
    from scipy.special import k0e  # slow to load, and most fits never come here

    t = np.exp(s - np.exp(-s))
    return t.astype(dtype), np.log(t * t * k0e(t) * (1 + np.exp(-s))).astype(dtype)


def _log_integrand(s: np.ndarray, sizes: Array, gap: Array) -> tuple[Any, Array]:
    """t, and the log of the integrand in s, with the nodes along a new last axis."""
    t, fixed = (a.reshape(*(1,) * gap.ndim, -1) for a in _fixed(s, gap.dtype))
    return t, fixed - gap[..., None] * t + _log_i0e(sizes[..., None] * t[..., None, :]).sum(-2)


def _grid(like: Array) -> tuple[np.ndarray, float]:
    """The nodes of the trapezoid rule in s, and the log of its step."""
    step = by_precision(like, 0.45, 0.25)
    return np.arange(_FIRST, _last(like), step), float(np.log(step))


def _trapezoid(sizes: Array, gap: Array) -> tuple[Any, Array]:
    nodes, log_step = _grid(gap)
    t, terms = _log_integrand(nodes, sizes, gap)
    return t, terms + log_step


def log_normaliser(sizes: Array, gap: Array) -> Array:
    return jax.nn.logsumexp(_trapezoid(sizes, gap)[1], axis=-1)


def _sweep(sizes: Array, gap: Array, slopes: bool) -> tuple[Array, ...]:
    """The normaliser and, if asked, its slopes in the gap and in the sizes."""
    nodes, log_step = _grid(gap)
    t, fixed = map(jnp.asarray, _fixed(nodes, gap.dtype))

    def add(state: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        k, sums = state
        kappa = sizes * t[k]
        scaled = lax.bessel_i0e(kappa)
        term = jnp.exp(fixed[k] + log_step - gap * t[k]) * reduce(mul, scaled)
        terms = [term]
        if slopes:
            terms += [-t[k] * term, (t[k] * term)[None] * (lax.bessel_i1e(kappa) / scaled - 1)]
        return k + 1, tuple(map(jnp.add, sums, terms))

    def matters(state: tuple[Array, tuple[Array, ...]]) -> Array:
        k = state[0]
        return (k < len(t)) & (gap * t[k] < by_precision(gap, 25, 48)).any()

    zeros = tuple(map(jnp.zeros_like, (gap, gap, sizes)[: 3 if slopes else 1]))
    return lax.while_loop(matters, add, (jnp.int32(0), zeros))[1]


@jax.custom_jvp
def log_normalisers(sizes: Array, gap: Array) -> Array:
    """`log_normaliser` for many copulas at once, with the sizes along a first axis.

    It keeps no axis of nodes, and stops once every integrand has died away, which is usually after
    a fifth of them. Reverse mode can take only its first derivative.
    """
    return jnp.log(_sweep(sizes, gap, False)[0])


@log_normalisers.defjvp
def _log_normalisers_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    total, in_gap, in_sizes = _sweep(*primals, True)
    change = in_gap / total * tangents[1] + (in_sizes / total[None] * tangents[0]).sum(0)
    return jnp.log(total), change


def rule(sizes: Array, gap: Array) -> tuple[Any, Array]:
    """Nodes and weights for means over the radius."""
    t, terms = _trapezoid(sizes, gap)
    return t, jax.nn.softmax(terms, axis=-1)


@cache
def _panel(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes in (-1, 1), and the matrix from values there to powers' coefficients."""
    nodes = np.polynomial.chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


def quantile(sizes: Array, gap: Array, p: Array) -> Array:
    """The radius's quantiles, from a polynomial for its density on each unit interval of s."""
    nodes, to_powers = _panel(by_precision(gap, 8, 16))
    centres = np.arange(_FIRST, _last(gap)) + 0.5
    terms = _log_integrand((centres[:, None] + nodes[None] / 2).ravel(), sizes, gap)[1]
    values = jax.nn.softmax(terms, axis=-1)
    values = values.reshape(*(1,) * (p.ndim - gap.ndim), *gap.shape, len(centres), len(nodes))
    powers = jnp.einsum("...j,ij->...i", values, to_powers.astype(p.dtype), precision="highest")

    def integral(powers: Array, x: Any) -> tuple[Array, Array]:
        """An antiderivative of the polynomial, and the polynomial."""
        area = height = jnp.zeros_like(powers[..., 0])
        for k in reversed(range(len(nodes))):
            area, height = (area + powers[..., k] / (k + 1)) * x, height * x + powers[..., k]
        return area, height

    masses = integral(powers, 1)[0] - integral(powers, -1)[0]
    ends = masses.cumsum(-1)
    target = p[..., None] * ends[..., -1:]
    index = (ends[..., :-1] < target).sum(-1, keepdims=True)
    mass, start = (jnp.take_along_axis(a, index, -1) for a in (masses, ends - masses))
    powers = jnp.take_along_axis(powers, index[..., None], -2)[..., 0, :] / mass
    share = jnp.clip((target - start) / mass, 0, 1)[..., 0]
    x = invert(lambda x: integral(powers, x), share + integral(powers, -1)[0], 2 * share - 1, -1, 1)
    s = index[..., 0].astype(p.dtype) + (_FIRST + 0.5) + x / 2
    return jnp.exp(s - jnp.exp(-s))
