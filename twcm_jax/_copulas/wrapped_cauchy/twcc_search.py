"""Newton's method for the copula of three variables, with its derivatives written out."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas import folding
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy.hub import Spokes
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, maximize
from twcm_jax._core.rows import light_sums, summing
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import Point
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.fusion import stored


def as_spokes(xi: Array) -> Spokes:
    """From (ξⱼ, ξₖ) along a last axis, followed by their imaginary parts if they have any."""
    x = [xi[..., i] for i in range(xi.shape[-1])]
    imaginary = x[2:] or [jnp.zeros_like(x[0])] * 2
    return Point(x[0], imaginary[0]), Point(x[1], imaginary[1])


def escaped(xi: Array) -> Array:
    j, k = as_spokes(xi)
    return poisson.at_rim(j) | poisson.at_rim(k)


def climb(
    start: Array, offsets: Callable[[Sequence[Array]], Spokes], rows: Rows, fold: Fold
) -> Solution:
    """The best ξ for complete rows, in the chart whose spokes have these `offsets` from the hub."""
    size = len(start)
    pairs = _pairs(size)
    places = [[pairs.index((min(a, b), max(a, b))) for b in range(size)] for a in range(size)]

    def derive(u: Sequence[Array]) -> list[Spokes]:
        if not fold:
            return [offsets(u)]
        each = folding.over_signs(offsets, u, fold, size == 2)
        return [take(each, i) for i in range(len(each[0].x))]

    sums = summing(derive, stored(list(rows.columns)), rows.weights, light_sums)

    def evaluate(xi: Array) -> tuple[Array, ...]:
        found = sums(
            lambda each: _mixed([_second_order(as_spokes(xi), e, size) for e in each], size)
        )
        return found[0], found[1 : 1 + size], found[1 + size + np.array(places)]

    def move(xi: Array, step: Array) -> Array:
        both, change = (Point(v[:2], v[2:] if size > 2 else jnp.zeros_like(v)) for v in (xi, step))
        return jnp.concatenate(poisson.move(both, *change))[:size]

    return maximize(evaluate, start, move=move, escaped=escaped)


def _pairs(size: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(size), 2))


@partial(jax.jit, static_argnums=2)
def _second_order(xi: Spokes, e: Spokes, size: int) -> list[Array]:
    """Each row's density 2C / |W|², then the gradient of its log, then minus the Hessian's half.

    Coordinate a moves spoke a % 2: outwards for a < 2, and otherwise sideways. Along geodesics the
    second derivative of each spoke's part of C and of W is that part itself.
    """
    total = formulas.total_height(xi)
    shares = [poisson.height(spoke) / total for spoke in xi]
    pulls = [poisson.frame(spoke)[0] / total for spoke in xi] + [0, 0]
    parts = [poisson.denominator(*pair) for pair in zip(xi, e, strict=True)]
    inverse = parts[0].plus(parts[1]).inverse()
    slopes = [poisson.slopes(*pair) for pair in zip(xi, e, strict=True)]
    g = [slopes[a % 2][a // 2].times(inverse) for a in range(size)]

    def curvature(a: int, b: int) -> Array:
        own = 2 * parts[a % 2].times(inverse).x - shares[a % 2] if a == b else 0
        return own + pulls[a] * pulls[b] - 2 * g[a].times(g[b]).x

    gradient = [pulls[a] - 2 * g[a].x for a in range(size)]
    return [2 * total * inverse.norm2(), *gradient, *itertools.starmap(curvature, _pairs(size))]


def _mixed(each: Sequence[list[Array]], size: int) -> list[Array]:
    """The log of the mean of these densities, followed by its derivatives in the same order."""
    if len(each) == 1:
        return [log(each[0][0]), *each[0][1:]]
    total = sum(terms[0] for terms in each)
    shares = [terms[0] * (1 / total) for terms in each]

    def mean(term: Callable[[list[Array]], Array]) -> Array:
        return reduce(add, (share * term(t[1:]) for share, t in zip(shares, each, strict=True)))

    slopes = [mean(itemgetter(a)) for a in range(size)]

    def curvature(place: int, a: int, b: int) -> Array:
        return mean(lambda t: t[size + place] - t[a] * t[b]) + slopes[a] * slopes[b]

    bends = [curvature(place, *pair) for place, pair in enumerate(_pairs(size))]
    return [log(total * (1 / len(each))), *slopes, *bends]
