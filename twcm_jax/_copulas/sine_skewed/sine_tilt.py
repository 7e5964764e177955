"""Laws on the circle that are tilted by a sinusoid Im(tilt × e^{ix})."""

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import TAU, Point, unit
from twcm_jax._numerics.inverse import invert
from twcm_jax._numerics.precision import eps


def flatten(tilt: Point, x: Array) -> tuple[Array, Array]:
    """The CDF from 0 and the density, both times 2π, of the tilted uniform law (a cardioid)."""
    wave = tilt.times(unit(x))
    return x + (tilt.x - wave.x), 1 + wave.y


def unflatten(tilt: Point, u: Array) -> Array:
    """The inverse of that CDF. This is Kepler's equation."""
    guess = 2 * u - flatten(tilt, u)[0]
    return invert(lambda x: flatten(tilt, x), u, guess, u - 2, u + 2)


def cauchy_quantile(xi: Point, level: Array, tilt: Point, p: Array, start: Array) -> Array:
    """The quantile, counted from `start`, of a wrapped Cauchy law times level + Im(tilt × e^{ix}).

    The search runs over the untilted law's own probability q, in which the density is bounded
    however sharp that law is. For the Poisson kernel P at w, summing its series gives

        ∫ e^{ix} P(x) dx = 2πqw - i(1 - |w|²) Q(x),    Q(x) = -log(1 - w̄e^{ix}) / w̄.
    """
    xi, tilt = xi.times(unit(start).conj()), tilt.times(unit(start))
    w = poisson.to_disk(xi)
    total = level + tilt.times(w).y
    factor = 2 / (1 + poisson.height(xi)) / (TAU * total)

    def swing(e: Point) -> Array:
        return factor * tilt.times(e).times(_log_series(w.conj().times(e))).x

    def cdf(q: Array) -> tuple[Array, Array]:
        e = unit(poisson.angle_of_mass(xi, q))
        return q - swing(e), (level + tilt.times(e).y) / total

    target = p - swing(Point(1, 0))
    return start + poisson.angle_of_mass(xi, invert(cdf, target, p, 0, 1))


def _log_series(point: Point) -> Point:
    """-log(1 - z) / z. Its derivatives cancel near 0 unless it is summed as a series there."""
    z = lax.complex(*point)
    small = point.norm2() < eps(point.x) ** 0.5
    safe = jnp.where(small, 0.5, z)
    # Rounding can put z on the unit circle, where the factor 1 - |w|² would meet an infinite log.
    logarithm = jnp.log1p(-safe * (1 - 2 * eps(point.x)))
    value = jnp.where(small, 1 + z * (1 / 2 + z * (1 / 3 + z / 4)), -logarithm / safe)
    return Point(value.real, value.imag)
