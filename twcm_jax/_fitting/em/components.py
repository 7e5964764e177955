"""The M-step for K components, with its guard against collapse. Mixtures and HMMs share it.

A component that shrinks onto tied values has an unbounded likelihood. A density stands for the
probability of a value's rounding cell, so the guard refuses any update under which density times
cell width nears 1. That needs no knowledge of the family, or of how the data were rounded.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._copulas.wrapped_cauchy import twcc_search
from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE, TWCC
from twcm_jax._core.module import select, take
from twcm_jax._core.optimize import Solution
from twcm_jax._core.rows import weighted_sums, working_set
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import climb
from twcm_jax._fitting.engine.step import Families, Step, fit_marginals, join
from twcm_jax._marginals.marginal import is_nonparametric
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.circle import TAU, unit, wrap
from twcm_jax._numerics.precision import eps, tiny

# A normal reaches this when its standard deviation is half a rounding step.
_FULLEST_CELL = 0.8
# The E-step moves the target anyway, so a joint M-step need only go most of the way.
_JOINT_STEPS = 4
# How many other charts a quick search tries.
_QUICK = 2


class Rows(NamedTuple):
    """One screened data set."""

    columns: Sequence[Array]
    weights: Array  # they sum to 1
    log_cells: Array  # (3, n): the log of each value's distance to the nearest different one


class Components(NamedTuple):
    """K models along a leading axis."""

    model: TWCM
    log_density: Array  # (K, n): all that an E-step needs
    status: Array  # (K,): CONVERGED, or COLLAPSED where the last update was refused


def measure(families: Families, columns: Sequence[Array], weights: Array) -> Rows:
    """Find the cells of a data set, once for all its starts and iterations."""

    def cells(x: Array, period: Array, support: Array) -> Array:
        # 0° and 360° are one value, though they wrap to floats that may differ.
        slack = 4 * eps(x) * jnp.where(period < jnp.inf, period, abs(x))
        line = jnp.sort(x)
        line = jnp.concatenate([line - period, line, line + period])
        below, above = jnp.searchsorted(line, x - slack), jnp.searchsorted(line, x + slack, "right")
        return jnp.minimum(
            x - jnp.maximum(line[below - 1], support[0]),
            jnp.minimum(line[above], support[1]) - x,
        )

    pairs = zip(families, columns, strict=True)
    widths = jax.vmap(cells)(
        jnp.stack([wrap(x) if family.circular else x for family, x in pairs]),
        jnp.array([TAU if family.circular else jnp.inf for family in families], weights.dtype),
        jnp.array([family.support for family in families], weights.dtype),
    )
    return Rows(columns, weights, jnp.log(widths))


def begin(step: Step, rows: Rows, responsibilities: Array) -> Components:
    """Something for `update` to start from, given responsibilities of shape (K, n): rough
    marginals for each component, with no dependence yet.
    """

    def one(shares: Array) -> Components:
        # Half the weight goes to the whole data set, so that no component begins collapsed.
        weights = (_normalise(rows.weights * shares) + rows.weights) / 2
        model = fit_marginals(step.families, step.origins, rows.columns, weights)[0].point
        zero = jnp.zeros_like(weights[0])
        flat = TWCC._new(
            _hub=zero,
            _signs=zero + jnp.ones(3, zero.dtype),
            _xi=zero.repeat(max(2, DEPENDENCE[step.dependence])),
            dependence=step.dependence,
        )
        log_density = _margins(model, rows).sum(0)
        return Components(model._replace(copula=flat), log_density, zero.astype(jnp.int32))

    return (
        jax.vmap(one)(responsibilities)
        if _fit_together(responsibilities)
        else lax.map(one, responsibilities)
    )


def update(
    step: Step,
    rows: Rows,
    responsibilities: Array,
    old: Components,
    search: Array | bool = True,
    *,
    quick: Array | bool = False,
    used: Array | int | None = None,
) -> Components:
    """Refit each component, from where it is, to its row of `responsibilities` (K, n).

    If `step.method` is "joint", no component's weighted likelihood falls. A component that would
    collapse keeps its old parameters, and is flagged.

    Args:
        search: whether to try every hub and choice of signs, which costs several times more than
            keeping each component's own. It may be traced, and must be true after `begin`.
        quick: limits a search to the few choices that the sample moments favour.
        used: how many of the components to refit, counted from the first. By default, all.
    """
    rivals = len(twcc_search.charts(step.dependence)) - 1
    tries = jnp.where(search, jnp.where(quick, _QUICK, rivals), 0)

    def one(shares: Array, old: Components) -> Components:
        weights = _normalise(rows.weights * shares)
        found, u = _refit(step, rows, weights, old.model, tries)
        model, margins = found.point, _margins(found.point, rows)
        log_density = margins.sum(0)
        if step.dependence != "independent":
            log_density += model.copula._log_ratio(u)
        sound = (
            (found.status < Status.NOT_FINITE)
            & jnp.isfinite((weights * log_density).sum())
            & (jnp.exp((margins + rows.log_cells).max()) < _FULLEST_CELL)
            & (jnp.where(rows.weights > 0, shares, 0).sum() > step.num_params)
        )
        status = jnp.where(sound, int(Status.CONVERGED), int(Status.COLLAPSED))
        model, log_density = select(sound, (model, log_density), (old.model, old.log_density))
        return Components(model, log_density, status.astype(jnp.int32))

    return _each(one, responsibilities, old, len(responsibilities) if used is None else used)


def _fit_together(responsibilities: Array) -> bool:
    """Whether one component is too little work for the device. If it is enough, they take turns,
    and none waits for the slowest Newton search.
    """
    return responsibilities.shape[1] < working_set() // 128


def _each(refit: Callable[..., Any], shares: Array, old: Components, used: Any) -> Components:
    if _fit_together(shares):
        return jax.vmap(select)(jnp.arange(len(shares)) < used, jax.vmap(refit)(shares, old), old)

    def turn(k: Array, parts: Components) -> Components:
        return jax.tree.map(lambda a, b: a.at[k].set(b), parts, refit(shares[k], take(old, k)))

    return lax.fori_loop(0, used, turn, old)


def _refit(
    step: Step, rows: Rows, weights: Array, model: TWCM, tries: Array
) -> tuple[Solution, Sequence[Array]]:
    """The new model, and the rows' copula coordinates under it."""
    if step.method == "ifm":
        margins, u = fit_marginals(step.families, step.origins, rows.columns, weights, model)
        found = join(margins, _best_chart(model.copula, u, weights, tries))
        # The copula was fitted to ranks if a marginal is nonparametric.
        return found, found.point._to_copula(rows.columns) if is_nonparametric(model) else u
    dependence = _best_chart(model.copula, model._to_copula(rows.columns), weights, tries)
    value = (weights * _margins(model, rows).sum(0)).sum()
    start = join(Solution(model, value, jnp.zeros_like(dependence.status)), dependence)
    found = climb.climb(start, rows.columns, weights, _JOINT_STEPS)
    return found, found.point._to_copula(rows.columns)


def _best_chart(own: TWCC, u: Sequence[Array], weights: Array, tries: Array) -> Solution:
    """Climb from `own` and then from independence in the most promising other charts.

    One loop does both, so that the climb is compiled once.
    """
    if own.dependence == "independent":
        return twcc_search.refine(own, u, weights)
    charts = jnp.asarray(twcc_search.charts(own.dependence), weights.dtype)
    promise = jnp.zeros_like(weights, shape=len(charts))
    if len(charts) > _QUICK + 1:
        promise = lax.cond(tries > 0, lambda: _promise(own.dependence, u, weights), lambda: promise)
    is_own = (charts == jnp.append(own._hub, own._signs)[None]).all(1)
    order = jnp.argsort(-jnp.where(is_own, jnp.inf, promise))

    def attempt(i: Array, best: Solution) -> Solution:
        chart = charts[order[i]]
        start = own._replace(_hub=chart[0], _signs=chart[1:], _xi=jnp.where(i == 0, own._xi, 0))
        found = twcc_search.refine(start, u, weights)
        return select((i == 0) | (found.value > best.value), found, best)

    first = Solution(own, jnp.zeros_like(own._hub), jnp.zeros_like(own._hub, jnp.int32))
    return lax.fori_loop(0, 1 + tries, attempt, first)


def _promise(dependence: str, u: Sequence[Array], weights: Array) -> Array:
    """Each chart's gain if dependence is weak: the sum of |φ|² over the hub's two pairs."""
    pairs = [(a, b, sign) for a, b in itertools.combinations(range(3), 2) for sign in (1, -1)]

    def terms(u: Sequence[Array]) -> list[Array]:
        e = [unit(angle) for angle in u]
        turns = [e[a].times(e[b].conj() if sign > 0 else e[b]) for a, b, sign in pairs]
        return [turn.x for turn in turns] + [turn.y for turn in turns if dependence == "rotated"]

    strengths = (weighted_sums(terms, u, weights).reshape(-1, len(pairs)) ** 2).sum(0)
    holds = [
        [hub in (a, b) and signs[a] * signs[b] == sign for a, b, sign in pairs]
        for hub, *signs in twcc_search.charts(dependence)
    ]
    return jnp.where(np.array(holds), strengths[None], 0).sum(1)


def _margins(model: TWCM, rows: Rows) -> Array:
    return jnp.stack([m._log_prob(x) for m, x in zip(model.marginals, rows.columns, strict=True)])


def _normalise(weights: Array) -> Array:
    return weights / jnp.maximum(weights.sum(), tiny(weights))
