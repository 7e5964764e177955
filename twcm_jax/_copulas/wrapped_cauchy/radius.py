"""The latent radius t behind the copula in any dimension.

The mean of 1 / |1 + Σ bⱼe^{iαⱼ}|² over the torus is ∫₀^∞ t K₀(t) Π I₀(bⱼt) dt. Scaled Bessel
functions leave the factor exp(-gap × t), with gap = 1 - Σ|bⱼ|. Under t = exp(s - e⁻ˢ) the integrand
is analytic in a strip and dies off doubly exponentially at both ends, so fixed nodes in s serve
every b. Functions here take the sizes |bⱼ| along a last axis, and the gap.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import k0e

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


def _log_integrand(s: np.ndarray, sizes: Array, gap: Array) -> tuple[Any, Array]:
    """t, and the log of the integrand in s, with the nodes along a new last axis."""
    t = np.exp(s - np.exp(-s))
    fixed = np.log(t * t * k0e(t) * (1 + np.exp(-s)))
    t, fixed = (a.astype(gap.dtype).reshape(*(1,) * gap.ndim, -1) for a in (t, fixed))
    return t, fixed - gap[..., None] * t + _log_i0e(sizes[..., None] * t[..., None, :]).sum(-2)


def _trapezoid(sizes: Array, gap: Array) -> tuple[Any, Array]:
    step = by_precision(gap, 0.45, 0.25)
    t, terms = _log_integrand(np.arange(_FIRST, _last(gap), step), sizes, gap)
    return t, terms + float(np.log(step))


def log_normaliser(sizes: Array, gap: Array) -> Array:
    return jax.nn.logsumexp(_trapezoid(sizes, gap)[1], axis=-1)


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
