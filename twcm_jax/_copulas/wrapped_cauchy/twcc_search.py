"""The copula's weighted MLE: one Newton search for each hub and choice of signs."""

import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy.hub import Spokes
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core.module import take
from twcm_jax._core.optimize import Solution, maximize
from twcm_jax._core.rows import summing
from twcm_jax._core.status import Status
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import Point
from twcm_jax._numerics.fusion import stored


def charts(dependence: str) -> np.ndarray:
    """A row (hub, three signs) for each discrete choice. Flipping every sign changes nothing."""
    flips = (1,) if dependence == "standard" else (1, -1)
    return np.array(list(itertools.product(range(3), (1,), flips, flips)))


def search(u: Sequence[Array], weights: Array, dependence: str) -> Solution:
    """The best copula of every chart, along a leading axis, for weights that sum to 1.

    Each value is the mean gain in log-likelihood over independence.
    """
    zero = jnp.zeros_like(weights[0])
    if dependence == "independent":
        copula = TWCC._new(
            _hub=zero,
            _signs=zero + jnp.ones(3, zero.dtype),
            _xi=zero.repeat(2),
            dependence=dependence,
        )
        return take(Solution(copula, zero, zero.astype(jnp.int32)), None)
    u = stored(list(u))

    def from_moments(chart: Array) -> Solution:
        copula = TWCC._new(_hub=chart[0], _signs=chart[1:], _xi=None, dependence=dependence)
        return _climb(copula, u, weights)

    return lax.map(from_moments, zero + charts(dependence).astype(zero.dtype))


def refine(copula: TWCC, u: Sequence[Array], weights: Array) -> Solution:
    """Climb from `copula`, and keep its hub and signs."""
    if copula.dependence == "independent":
        return take(search(u, weights, "independent"), 0)
    return _climb(copula, stored(list(u)), weights)


def _climb(copula: TWCC, u: Sequence[Array], weights: Array) -> Solution:
    """Newton's method from the copula's own ξ, or from the sample moments if it has none."""
    rotated = copula.dependence == "rotated"
    sums = summing(copula._offsets, u, weights)

    def at(xi: Array) -> TWCC:
        return copula._replace(_xi=xi)

    def pack(j: Point, k: Point) -> Array:
        return jnp.stack([j.x, k.x, j.y, k.y] if rotated else [j.x, k.x])

    def move(xi: Array, step: Array) -> Array:
        both, change = (Point(v[:2], v[2:] if rotated else jnp.zeros_like(v)) for v in (xi, step))
        return jnp.concatenate(poisson.move(both, *change))[: len(xi)]

    start = copula._xi
    if start is None:
        means = at(sums(lambda e: jnp.unstack(pack(*e))))._spokes()
        start = pack(*(poisson.from_disk(mean, 0.999) for mean in means))
    found = maximize(
        lambda xi: _second_order(at(xi)._spokes(), sums, len(start)),
        start,
        move=move,
        escaped=lambda xi: at(xi)._escaped(),
    )
    status = jnp.where(found.status == Status.BOUNDARY, int(Status.COPULA_BOUNDARY), found.status)
    return Solution(at(found.point), found.value, status)


def _second_order(xi: Spokes, sums: Callable[..., Array], size: int) -> tuple[Array, ...]:
    """The mean of log 2C - log |W|², its gradient and minus its Hessian, in one pass.

    Coordinate a moves spoke a % 2: outwards for a < 2, and otherwise sideways. Along geodesics the
    second derivative of each spoke's part of C and of W is that part itself.
    """
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    total = formulas.total_height(xi)
    shares = [poisson.height(spoke) / total for spoke in xi]
    pulls = [poisson.frame(spoke)[0] / total for spoke in xi] + [0, 0]

    def terms(e: Spokes) -> list[Array]:
        parts = [poisson.denominator(*pair) for pair in zip(xi, e, strict=True)]
        inverse = parts[0].plus(parts[1]).inverse()
        slopes = [poisson.slopes(*pair) for pair in zip(xi, e, strict=True)]
        g = [slopes[a % 2][a // 2].times(inverse) for a in range(size)]

        def curvature(a: int, b: int) -> Array:
            own = 2 * parts[a % 2].times(inverse).x - shares[a % 2] if a == b else 0
            return own + pulls[a] * pulls[b] - 2 * g[a].times(g[b]).x

        gradient = [pulls[a] - 2 * g[a].x for a in range(size)]
        return [formulas.log_ratio(xi, e), *gradient, *itertools.starmap(curvature, pairs)]

    found = sums(terms)
    places = [[pairs.index((min(a, b), max(a, b))) for b in range(size)] for a in range(size)]
    return found[0], found[1 : 1 + size], found[1 + size + np.array(places)]
