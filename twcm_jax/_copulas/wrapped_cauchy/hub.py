"""The copula's formulas, in the order (hub, first spoke, second spoke).

The spokes j < k have φⱼ = E e^{i(uⱼ - uₕ)} and φₖ in the unit disk, held as ξ = 2φ / (1 - |φ|²)
with heights c = √(1 + |ξ|²). With α = uⱼ - uₕ and β = uₖ - uₕ, the density over the uniform one is

    2 (cⱼ + cₖ) / |W|²,    W = (cⱼ - ξ̄ⱼ e^{iα}) + (cₖ - ξ̄ₖ e^{iβ}).

Both brackets have a positive real part that `poisson.denominator` finds without cancellation, and
the whole is analytic in ξ, so derivatives of every order are right at independence.

A wrapped Cauchy law is returned as its own ξ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import Point
from twcm_jax._numerics.elementary import log
from twcm_jax._numerics.fusion import chain, stored

Spokes = tuple[Point, Point]


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def to_hub_order(hub: Array, items: Sequence[Any]) -> tuple[Any, Any, Any]:
    a, b, c = items
    return (
        _where(hub == 0, a, _where(hub == 1, b, c)),
        _where(hub == 0, b, a),
        _where(hub == 2, b, c),
    )


def from_hub_order(hub: Array, items: Sequence[Any]) -> tuple[Any, Any, Any]:
    h, j, k = items
    return (
        _where(hub == 0, h, j),
        _where(hub == 0, j, _where(hub == 1, h, k)),
        _where(hub == 2, h, k),
    )


def total_height(xi: Spokes) -> Array:
    return poisson.height(xi[0]) + poisson.height(xi[1])


@jax.custom_jvp
def log_ratio(xi: Spokes, e: Spokes) -> Array:
    """The log of the density over the uniform one, at e = (e^{iα}, e^{iβ})."""
    w = poisson.denominator(xi[0], e[0]).plus(poisson.denominator(xi[1], e[1]))
    return -log(w.norm2() * (0.5 / total_height(xi)))


@partial(log_ratio.defjvp, symbolic_zeros=True)
def _log_ratio_jvp(primals: tuple[Spokes, Spokes], tangents: Any) -> tuple[Array, Array]:
    xi, e = primals[0], stored(primals[1])
    parts = [poisson.denominator(*pair) for pair in zip(xi, e, strict=True)]
    pull = stored(parts[0].plus(parts[1]).inverse().scaled(2))
    in_xi: list[Array] = []
    in_e: list[Array] = []
    for spoke, point, part in zip(xi, e, parts, strict=True):
        # The real part of a bracket has the slope ξ/c - e, here in a form that does not cancel.
        c = poisson.height(spoke)
        local = part.conj().scaled(pull.x / c).plus(Point(0, pull.y))
        in_xi += point.times(local).plus(spoke.scaled(1 / (c * total_height(xi))))
        in_e += spoke.times(pull.conj())
    return chain(log_ratio(xi, e), in_xi + in_e, jax.tree.leaves(tangents))


def between_spokes(xi: Spokes) -> Point:
    """The law of uₖ - uⱼ, whose φ is φ̄ⱼφₖ."""
    return xi[0].conj().times(xi[1]).scaled(1 / total_height(xi))


def second_given_first(xi: Spokes, e: Point) -> Point:
    """The law of β given e = e^{iα}. Swap the spokes for that of α given β."""
    w = poisson.denominator(xi[0], e)
    pull = Point(poisson.height(xi[1]) + w.x, w.y)
    return xi[1].times(pull).scaled(1 / (w.x * total_height(xi)))


def hub_given_spokes(xi: Spokes, e: Spokes) -> Point:
    """The law of uₕ given e = (e^{iuⱼ}, e^{iuₖ})."""
    a, b = xi[0].conj().times(e[0]), xi[1].conj().times(e[1])
    along, across = a.conj().times(b)
    heights = poisson.height(xi[0]) * poisson.height(xi[1])
    gap = poisson.difference(heights, along, 1 + xi[0].norm2() + xi[1].norm2() + across**2)
    return a.plus(b).scaled(total_height(xi) / (1 + gap))
