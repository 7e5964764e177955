"""The regularised incomplete gamma function, with second derivatives in its shape."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision, eps, tiny

# Terms summed in each pass over the array.
_STRIDE = 8


def log_density(a: Array, x: Array) -> Array:
    return (a - 1) * log(x) - x - lax.lgamma(a)


def outer_tail(a: Array, x: Array) -> tuple[Array, Array]:
    """Whether x lies above both a and 1, and the mass on that side of it over x times the density.

    Below, this is a power series, and above, Legendre's continued fraction. Both are summed from
    their far end, so one number for each point is carried from pass to pass. JAX's `igamma` carries
    a dozen and takes a pass for each term, which is many times slower.
    """
    a, x = jnp.broadcast_arrays(a, x)
    upper = (x > a) & (x > 1)
    # Terms fall like exp(-k²/2a) near x = a, and geometrically away from it. For a small x, the
    # fraction's error falls like exp(-4√(kx)).
    digits = by_precision(x, 18.0, 38.0)
    near = jnp.sqrt(2 * digits * a) + digits / 2
    depth = jnp.minimum(near, digits * jnp.maximum(x, a) / abs(x - a))
    depth = jnp.where(upper, jnp.maximum(depth, digits**2 / 16 / x + 10), depth)
    depth = jnp.where(depth > 0, jnp.minimum(depth, 2**23), 0).max(initial=0)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rest = state
        for _ in range(_STRIDE):
            top, bottom = jnp.where(upper, k * (a - k), x * rest), jnp.where(upper, rest, a + k)
            rest, k = jnp.where(upper, (x - a) + (2 * k - 1), 1) + top / bottom, k - 1
        return k, rest

    last = _STRIDE * jnp.ceil(depth / _STRIDE)
    first = last, jnp.where(upper, (x - a) + (2 * last + 1), 1)
    rest = lax.while_loop(lambda state: state[0] > 0, advance, first)[1]
    return upper, jnp.where(upper, 1, rest) / jnp.where(upper, rest, a)


@jax.custom_jvp
@jax.jit
def lower_gamma(a: Array, x: Array) -> Array:
    """P(a, x) for x > 0."""
    upper, ratio = outer_tail(a, x)
    tail = stored(ratio * jnp.exp(a * log(x) - x - lax.lgamma(a)))
    return jnp.where(x == jnp.inf, 1, jnp.where(upper, 1 - tail, jnp.minimum(tail, 1)))


def log_nearer_tail(a: Array, x: Array) -> tuple[Array, Array]:
    """The log of the smaller of P(a, x) and 1 - P(a, x), and whether that is the second."""
    above, ratio = outer_tail(*lax.stop_gradient((a, x)))
    # Where the mass underflows, the ratio takes its derivatives from its first approximant. They
    # are a small part of the whole, which is then right to 1e-3 in float32 and 1e-5 in float64.
    first = log(jnp.where(above, 1, 1 + 1 / a) / (1 + abs(x - a)))
    far = log(ratio) + (first - lax.stop_gradient(first)) + a * log(x) - x - lax.lgamma(a)
    below, is_far = lower_gamma(a, x), far < log(tiny(x)) / 2
    upper = below > 0.5
    # 1 - P would cancel, so the upper tail borrows only its derivatives from P.
    direct = lax.stop_gradient(jnp.exp(far)) - (below - lax.stop_gradient(below))
    near = jnp.where(upper, jnp.where(above, direct, 1 - below), below)
    return jnp.where(is_far, far, log(jnp.where(is_far, 1, jnp.maximum(near, tiny(x))))), upper


@jax.custom_jvp
def _shape_slope(a: Array, x: Array) -> Array:
    return lax.igamma_grad_a(*jnp.broadcast_arrays(a, x))


@lower_gamma.defjvp
def _lower_gamma_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    slopes = _shape_slope(*primals), jnp.exp(log_density(*primals))
    return lower_gamma(*primals), slopes[0] * tangents[0] + slopes[1] * tangents[1]


@_shape_slope.defjvp
def _shape_slope_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # JAX has no ∂²P/∂a². A central difference of the exact slope keeps two thirds of the digits.
    a, x = primals
    step = eps(a) ** (1 / 3) * jnp.minimum(a, jnp.sqrt(a))
    in_a = (_shape_slope(a + step, x) - _shape_slope(a - step, x)) / (2 * step)
    in_x = jnp.exp(log_density(a, x)) * (jnp.log(x) - lax.digamma(a))
    return _shape_slope(a, x), in_a * tangents[0] + in_x * tangents[1]
