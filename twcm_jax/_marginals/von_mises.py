"""The von Mises distribution."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._marginals.base import Estimate
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._numerics import von_mises
from twcm_jax._numerics.arrays import ArrayLike, by_precision, eps
from twcm_jax._numerics.circle import PI, offset, unit, versine, wrap
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.rows import weighted_sums


class VonMises(CircularMarginal, name="von_mises"):
    """Density exp(κ cos(x - loc)) / (2π I₀(κ)), with concentration κ ≥ 0."""

    parameters: ClassVar = {"loc": "angle", "concentration": "non_negative"}
    _symmetric = True
    concentration: Array

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, concentration)

    def _log_density(self, x: Array) -> Array:
        return von_mises.log_density(x, self.concentration)

    def _cumulative(self, x: Array) -> Array:
        return von_mises.mass(x, self.concentration)

    def _solve(self, p: Array) -> Array:
        kappa, share = self.concentration, jnp.minimum(abs(p), 0.5)
        end, mass = von_mises.reach(kappa), von_mises.integrator(kappa, p.size)
        close, noise = by_precision(p, (1e-2, 6e-8), (5e-5, 2e-14))
        peak, sharpness = jnp.exp(-von_mises.log_normaliser(kappa)), 1 + jnp.sqrt(kappa)

        # The mass is concave here, so Halley's method needs no bracket. It uses f' = -κ sin(x) f.
        def halley(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, _, count = state
            half, residual = unit(x / 2), mass(x) - share
            density = peak * jnp.exp(-2 * kappa * half.y**2)
            slope = density + jnp.maximum(kappa * half.x * half.y * residual, -density / 2)
            new = jnp.clip(x - jnp.where(abs(residual) <= noise, 0, residual) / slope, x / 2, end)
            return new, (abs(new - x) * (sharpness + kappa * x) > close).any(), count + 1

        guess = jnp.minimum(_rough_quantile(share, kappa), end)
        first: Any = (guess, jnp.ones_like(guess, bool, shape=()), 0)
        root = lax.while_loop(lambda state: state[1] & (state[2] < 100), halley, first)[0]
        return jnp.sign(p) * jnp.where(share == 0.5, PI, root)

    def _escaped(self) -> Array:
        return self.concentration > 0.01 / eps(self.loc) ** 2

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        loc = wrap(resultant(x, weights).polar()[1])
        # 1 - R from a second pass, because R itself rounds to 1 when κ is large.
        spread = weighted_sums(lambda x: [versine(offset(x, loc))], x, weights)[0]
        spread = jnp.clip(spread, eps(x) ** 2, 1)

        def newton(_: int, kappa: Array) -> Array:
            # On the reciprocal of the spread, which is nearly linear in κ.
            mean, variance = von_mises.moments(kappa)[1:]
            return jnp.maximum(kappa + (mean / spread - 1) * mean / variance, 0)

        r: Array = 1 - spread
        kappa = lax.fori_loop(0, 4, newton, r * (2 - r * r) / (spread * (1 + r)))
        return cls._new(loc=loc, concentration=kappa)._as_estimate()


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
