"""Starts and steps for the search over a sine-skewed copula."""

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.wrapped_cauchy.hub import from_hub_order
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core.optimize import solve_positive
from twcm_jax._numerics import ball, poisson
from twcm_jax._numerics.circle import PI, Point, wrap
from twcm_jax._numerics.precision import eps


def move(free: Array, step: Array) -> Array:
    """Take a search's step along a straight line in λ, not in its unconstrained coordinates.

    Strong dependence pins down a sum of the λ. The likelihood then has a narrow ridge that is
    straight in λ, and a step in the unconstrained coordinates would curve off it. Near the edge
    Σ|λ| = 1 the plain step is used, because that cannot leave the valid range.
    """
    old, change = jax.jvp(ball.from_free, (free[-3:],), (step[-3:],))
    before, after = 1 - abs(old).sum(), 1 - abs(old + change).sum()
    straight = (after > before / 4) & (before > eps(free) ** 0.5)
    z = ball.to_free(jnp.where(straight, old + change, 0))
    return jnp.where(straight, (free + step).at[-3:].set(z), free + step)


def from_phases(rotated: TWCC, like: TWCC) -> tuple[TWCC, Array]:
    """A start for the search: a copula of `like`'s kind and a skewness that mimic a rotated fit.

    Taking out the margins turns spoke j against the hub by about (φⱼ - 1)(λₕ - λⱼ + φₖλₖ). That
    reaches 2 radians, so a symmetric fit can get even the sign of φⱼ wrong. But a positive φⱼ
    allows only small turns, and so the phase tells the sign.
    """
    sizes, phases = Point(rotated._xi[:2], rotated._xi[2:]).polar()
    moduli = poisson.to_disk(Point(sizes, 0)).x
    negative = abs(phases) > PI / 2 - moduli
    turns = jnp.where(negative, wrap(phases - PI), phases)
    f, g = jnp.where(negative, -moduli, moduli)
    slopes = jnp.array([[f - 1, 1 - f, (f - 1) * g], [g - 1, (g - 1) * f, 1 - g]])
    # Least squares, in which a weak spoke's phase counts for little.
    weighted = slopes.T * moduli[None] ** 2
    normal = (weighted[:, :, None] * slopes[None]).sum(1) + 0.01 * jnp.eye(3, dtype=f.dtype)
    found = solve_positive(normal, (weighted * turns[None]).sum(1))
    found = jnp.stack(from_hub_order(rotated.hub, list(found))) * rotated.signs
    copula = like._replace(_xi=jnp.where(negative, -sizes, sizes))
    skewness = found / jnp.maximum(abs(found).sum() / 0.9, 1)
    return copula._with_choices(rotated.hub, rotated.signs), skewness
