"""Modified Bessel functions of κ ≥ 0, by the power series below a limit and Hankel's above it.

Each function is one loop. JAX's `bessel_i0e` and `bessel_i1e` store two arrays on the way, and
1 - I₁/I₀ cancels if it is taken from them.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics.circle import TAU
from twcm_jax._numerics.elementary import log, polynomial
from twcm_jax._numerics.fusion import divide
from twcm_jax._numerics.precision import by_precision


def _limit(kappa: Array) -> int:
    return by_precision(kappa, 12, 20)


def _power_series(order: int, kappa: Array) -> Array:
    """I_order(κ) / (κ/2)^order."""
    count = by_precision(kappa, 19, 36)
    # In powers of (κ/16)², which keeps the coefficients within the range of float32.
    terms = [64**k / (math.factorial(k) * math.factorial(k + order)) for k in range(count)]
    return polynomial(terms, (kappa / 16) ** 2)


def _hankel_term(order: int, k: int) -> float:
    """The coefficient of κ⁻ᵏ in √(2πκ) e^-κ I_order(κ)."""
    return math.prod(((2 * j - 1) ** 2 - 4 * order**2) / (8 * j) for j in range(1, k + 1))


def _in_reciprocal(term: Callable[[int], float], kappa: Array) -> Array:
    terms = [term(k) / 16**k for k in range(by_precision(kappa, 10, 28))]
    return polynomial(terms, divide(16, kappa))


def log_scaled_i0(kappa: Array) -> Array:
    """log(e^-κ I₀(κ))."""
    near = _power_series(0, kappa) * jnp.exp(-kappa)
    far = _in_reciprocal(lambda k: _hankel_term(0, k), kappa)
    squared = jnp.where(kappa < _limit(kappa), near**2, far**2 * divide(16, kappa) / (16 * TAU))
    return log(squared) / 2


def ratio_shortfall(kappa: Array) -> Array:
    """1 - I₁(κ) / I₀(κ)."""
    small, i0 = kappa < _limit(kappa), _power_series(0, kappa)
    gap = _in_reciprocal(lambda k: _hankel_term(0, k) - _hankel_term(1, k), kappa)
    top = jnp.where(small, i0 - kappa / 2 * _power_series(1, kappa), gap)
    return divide(top, jnp.where(small, i0, _in_reciprocal(lambda k: _hankel_term(0, k), kappa)))
