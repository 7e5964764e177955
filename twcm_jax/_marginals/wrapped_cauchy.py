"""The wrapped Cauchy distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.optimize import maximize
from twcm_jax._core.rows import summing
from twcm_jax._marginals.circular import CircularMarginal, resultant
from twcm_jax._marginals.marginal import Estimate
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import LOG_TAU, PI, Point, unit, versine, wrap
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.precision import eps
from twcm_jax._numerics.probit import probit_of_tail


class WrappedCauchy(CircularMarginal, name="wrapped_cauchy"):
    """Density (1 - r²) / (2π (1 + r² - 2r cos(x - loc))), with concentration 0 ≤ r < 1."""

    parameters: ClassVar = {"loc": "angle", "concentration": "unit"}
    _symmetric = True
    concentration: Array

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc, concentration)

    def _xi(self) -> Point:
        r = self.concentration
        return Point(2 * r / ((1 - r) * (1 + r)), jnp.zeros_like(r))

    def _log_density(self, x: Array) -> Array:
        return -log(poisson.denominator(self._xi(), unit(x)).x) - LOG_TAU

    def _cumulative(self, x: Array) -> Array:
        return poisson.mass(self._xi(), x)

    def _quantile(self, p: Array) -> Array:
        return poisson.angle_of_mass(self._xi(), p)

    def _probit(self, x: Array) -> Array:
        # Seen from the point opposite the mode, the law is wrapped Cauchy with its ξ negated.
        rest = jnp.maximum(PI - jnp.where(x < 0, -x, x), eps(x))
        return probit_of_tail(jnp.log(poisson.mass(self._xi().scaled(-1), rest)), x >= 0)

    def _entropy(self, key: Array | None, count: int) -> Array:
        return LOG_TAU + jnp.log((1 - self.concentration) * (1 + self.concentration))

    def _divergence_in_family(self, other: Self) -> Array:
        r, s = self.concentration, other.concentration
        apart = (r - s) ** 2 + 2 * r * s * versine(self.loc - other.loc)
        return jnp.log1p(apart / ((1 - r) * (1 + r) * (1 - s) * (1 + s)))

    def _escaped(self) -> Array:
        return poisson.at_rim(self._xi())

    @classmethod
    def _estimate(cls, x: Array, weights: Array, start: Self | None = None) -> Estimate:
        # The log-likelihood is concave along hyperbolic geodesics, so Newton needs no restarts.
        def evaluate(point: Array) -> tuple[Array, ...]:
            xi = Point(*point)

            def terms(e: Point) -> list[Array]:
                size = poisson.denominator(xi, e).x
                a, b = (slope.x / size for slope in poisson.slopes(xi, e))
                return [log(size), a, b, a * a, a * b, b * b]

            log_size, a, b, aa, ab, bb = sums(terms)
            return -log_size, -jnp.stack([a, b]), jnp.array([[1 - aa, -ab], [-ab, 1 - bb]])

        sums = summing(unit, x, weights)
        mean = unit(start.loc).scaled(start.concentration) if start else resultant(x, weights)
        found = maximize(
            evaluate,
            jnp.stack(poisson.from_disk(mean, 0.999)),
            move=lambda point, step: jnp.stack(poisson.move(Point(*point), *step)),
            escaped=lambda point: poisson.at_rim(Point(*point)),
        )
        r, loc = poisson.to_disk(Point(*found.point)).polar()
        fitted = cls._new(loc=wrap(loc), concentration=jnp.minimum(r, 1 - eps(r)))
        return Estimate(fitted, found.status)
