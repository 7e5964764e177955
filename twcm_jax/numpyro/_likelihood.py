"""One data set's log-likelihood under several copulas that share their marginals.

A sampler spends all its time on this function's gradient.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.circle import Point, unit


def log_likelihoods(
    margins: TWCM, copulas: TWCC, columns: Sequence[Array], weights: Array
) -> Array:
    """The weighted log-likelihood with each of the copulas, which lie along one batch axis."""

    def column(marginal: Any, origin: Any, x: Array) -> tuple[Array, Array]:
        return marginal._evaluate(x, copulas.coordinate, origin)

    # Columns of one kind share their code, which cuts the time to compile it.
    parts = list(zip(margins.marginals, margins._origins, columns, strict=True))
    kinds: list[Any] = [jax.tree.structure(part) for part in parts]
    height, real, imaginary = jax.vmap(_coefficients)(copulas)
    own = x = y = jnp.zeros((), weights.dtype)
    for kind in dict.fromkeys(kinds):
        members = [i for i, other in enumerate(kinds) if other == kind]
        stacked = jax.tree.map(lambda *a: jnp.stack(a), *(parts[i] for i in members))
        log_density, u = jax.vmap(column)(*stacked)
        cos, sin = unit(u)
        own += _dot(log_density, weights).sum()
        x += _dot(real.x[:, members], cos)
        y += _dot(imaginary.y[:, members], sin)
        if copulas.dependence == "rotated":
            x += _dot(real.y[:, members], sin)
            y += _dot(imaginary.x[:, members], cos)
    return own + _dot(jnp.log(2 * height[:, None] / (x * x + y * y)), weights)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _coefficients(copula: TWCC) -> tuple[Array, Point, Point]:
    """cⱼ + cₖ, and the real and imaginary parts of W e^{ivₕ} as multiples of cos u and sin u.

    W is the sum in `hub.py`. Written so, every copula's W comes from one matrix product, whose
    gradient is several times cheaper than that of the elementwise formula. Its rounding error is
    of the size that the rounding of u causes anyway.
    """
    spokes = copula._spokes()
    height = formulas.total_height(spokes)
    terms = [Point(height, 0 * height), *(spoke.conj().scaled(-1) for spoke in spokes)]
    a = Point(*map(jnp.stack, zip(*formulas.from_hub_order(copula.hub, terms), strict=True)))
    return height, Point(a.x, -a.y * copula.signs), Point(a.y, a.x * copula.signs)
