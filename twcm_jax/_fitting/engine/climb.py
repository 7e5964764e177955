"""Maximum likelihood over all of a model's continuous parameters at once."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.module import select, take
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, first_order, maximize
from twcm_jax._core.rows import light_sums, working_set
from twcm_jax._core.status import Status
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.fusion import sealed, stored


def information(log_density: Callable[[Array, Rows], Array], free: Array, rows: Rows) -> Array:
    """The covariance of the scores of `log_density(free, rows)`, as a start for BFGS.

    It gives every parameter its own scale, from κ = 10⁶ to waves in millimetres.
    """

    def total(rows: Rows) -> Array:
        scores = jax.jacfwd(log_density)(free, rows)
        return jnp.matmul(scores.T, rows.weights[:, None] * scores, precision="highest")

    matrix = rows.sum(total, block_width(len(free), len(rows.columns)))
    return matrix + 1e-3 * jnp.diag(jnp.diag(matrix))


def block_width(num_params: int, size: int) -> int | None:
    """How many rows to take at once where each has a derivative in every parameter."""
    return None if size <= 3 else max(64, 8 * working_set() // (num_params * size))


def _separate_information(model: TWCM, rows: Rows) -> Array | None:
    """Each part's own information, if the copula knows its own. It compiles in half the time."""
    if (own := model.copula._curvature()) is None:
        return None

    def block(i: int, marginal: Marginal) -> Array:
        def log_density(free: Array, rows: Rows) -> Array:
            return marginal._with_free(free)._log_prob(rows.columns[0])

        column = Rows([rows.columns[i]], rows.weights_of(i))
        return information(log_density, marginal._to_free(), column)

    return block_diag(
        *(block(i, m) for i, m in enumerate(model.marginals) if m._to_free().size), own
    )


def _by_parts(model: TWCM, free: Array, rows: Rows) -> tuple[Array, Array]:
    """The weighted log-likelihood and its gradient, with each marginal's sums taken directly.

    Reverse mode would write an array for each parameter, and then sum it. Here it serves only the
    copula, whose slopes in its coordinates are then carried into each marginal's parameters.
    """
    moved, pull_back = jax.vjp(model._with_free, free)

    def link(copula: Copula, u: Sequence[Array]) -> Array:
        return sealed(rows.weights * copula._log_link(u, rows.seen, model._fold)).sum()

    u = stored(moved._evaluate(rows.columns)[1])
    value, (in_copula, pulls) = jax.value_and_grad(link, (0, 1))(moved.copula, u)
    zero, slopes = jax.tree.map(jnp.zeros_like, moved), []
    for i, marginal in enumerate(moved.marginals):
        terms = partial(_marginal_terms, marginal, moved._coordinates[i], moved._origins[i])
        cells = rows.columns[i], rows.weights_of(i), pulls[i]
        own, *sums = light_sums(terms, cells, jnp.ones_like(rows.weights))
        value += own
        slopes.append(
            zero.marginals[i]._replace(**dict(zip(marginal.parameters, sums, strict=True)))
        )
    return value, pull_back(zero._replace(copula=in_copula, marginals=tuple(slopes)))[0]


def _marginal_terms(
    marginal: Marginal, kind: Coordinate, origin: Array | None, cells: Sequence[Array]
) -> list[Array]:
    """Each row's weighted log-density, and then the whole model's slope in each parameter."""
    x, weights, pull = cells

    def slope(name: str) -> Array:
        at = getattr(marginal, name)
        _, (own, in_u) = jax.jvp(
            lambda p: marginal._replace(**{name: p})._evaluate(x, kind, origin),
            (at,),
            (jnp.ones_like(at),),
        )
        return weights * own + pull * in_u

    return [weights * marginal._log_prob(x), *map(slope, marginal.parameters)]


def climb_all(starts: Solution, rows: Rows) -> Solution:
    """The best of the climbs from TWCMs, along a leading axis, that share their marginals."""
    starts = take(starts, jnp.argsort(-starts.value))
    first = take(starts, 0)
    curvature = _separate_information(first.point, rows)

    def follow(leader: Solution, start: Solution) -> tuple[Solution, None]:
        found = climb(start, rows, curvature=curvature, rival=leader.value)
        return select(found.value > leader.value, found, leader), None

    return lax.scan(follow, first._replace(value=jnp.full_like(first.value, -jnp.inf)), starts)[0]


def climb(
    start: Solution,
    rows: Rows,
    max_steps: int = 500,
    *,
    curvature: Array | None = None,
    rival: Array | None = None,
) -> Solution:
    """Improve a model by BFGS. The result is never worse than `start`.

    The model needs `_to_free`, `_with_free`, `_escaped` and `_log_rows`.
    """
    model = start.point
    first = model._to_free()
    if not first.size:
        return start

    def log_density(free: Array, rows: Rows) -> Array:
        return model._with_free(free)._log_rows(rows.columns, rows.seen)

    def evaluate(free: Array) -> tuple[Array, Array]:
        if isinstance(model, TWCM):
            return rows.sum(partial(_by_parts, model, free))
        return rows.sum(
            lambda r: first_order(lambda v: (r.weights * log_density(v, r)).sum(), free)
        )

    if curvature is None:
        curvature = information(log_density, first, rows)
    found = maximize(
        evaluate,
        first,
        curvature=curvature,
        rival=rival,
        escaped=lambda free: model._with_free(free)._escaped(),
        max_steps=max_steps,
    )
    fitted = model._with_free(found.point)
    at_rim = (found.status == Status.BOUNDARY) & fitted.copula._escaped()
    status = jnp.where(at_rim, int(Status.COPULA_BOUNDARY), found.status)
    # A start that had run to a boundary stays flagged unless the search has left it behind.
    better = found.value > start.value
    status = jnp.where(better | (start.status < Status.BOUNDARY), status, start.status)
    return select(better, Solution(fitted, found.value, status), start._replace(status=status))
