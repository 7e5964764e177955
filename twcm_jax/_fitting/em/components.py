"""The M-step for K components, with its guard against collapse. Mixtures and HMMs share it.

A component that shrinks onto tied values has an unbounded likelihood. A density stands for the
probability of a value's rounding cell, so the guard refuses any update under which density times
cell width nears 1. That needs no knowledge of the family, or of how the data were rounded.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import select, take
from twcm_jax._core.observations import Rows, normalised, only_seen
from twcm_jax._core.optimize import Solution
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import climb
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._fitting.engine.step import Step, join
from twcm_jax._marginals.marginal import is_nonparametric
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.circle import TAU, wrap
from twcm_jax._numerics.precision import eps

# A normal reaches this when its standard deviation is half a rounding step.
_FULLEST_CELL = 0.8
# The E-step moves the target anyway, so a joint M-step need only go most of the way.
_JOINT_STEPS = 4
# How many other charts a quick search tries, and a thorough one.
_QUICK, _EVERY = 2, 2**30


class Measured(NamedTuple):
    """One screened data set."""

    rows: Rows
    log_cells: Array  # (d, n): the log of each value's distance to the nearest different one


class Components(NamedTuple):
    """K models along a leading axis."""

    model: TWCM
    log_density: Array  # (K, n): all that an E-step needs
    status: Array  # (K,): CONVERGED, or COLLAPSED where the last update was refused


def measure(families: Families, rows: Rows) -> Measured:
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

    pairs, dtype = zip(families, rows.columns, strict=True), rows.weights.dtype
    widths = jax.vmap(cells)(
        jnp.stack([wrap(x) if family.circular else x for family, x in pairs]),
        jnp.array([TAU if family.circular else jnp.inf for family in families], dtype),
        jnp.array([family.support for family in families], dtype),
    )
    return Measured(rows, jnp.log(widths))


def begin(step: Step, rows: Rows, responsibilities: Array) -> Components:
    """Something for `update` to start from, given responsibilities of shape (K, n): rough
    marginals for each component, and a rough copula in its first chart.
    """

    def one(shares: Array) -> Components:
        # Half the weight goes to the whole data set, so that no component begins collapsed.
        weights = (normalised(rows.weights * shares) + rows.weights) / 2
        found, u = step.fit_marginals(rows._replace(weights=weights))
        model = found.point._replace(
            copula=take(found.point.copula._starts(u, step.form.fold)[0], 0)
        )
        log_density = sum(only_seen(_margins(model, rows), rows.seen), jnp.zeros_like(weights))
        return Components(model, log_density, jnp.zeros_like(found.status))

    return (
        jax.vmap(one)(responsibilities)
        if _fit_together(responsibilities)
        else lax.map(one, responsibilities)
    )


def update(
    step: Step,
    data: Measured,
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
    rows, tries = data.rows, jnp.where(search, jnp.where(quick, _QUICK, _EVERY), 0)

    def one(shares: Array, old: Components) -> Components:
        weights = normalised(rows.weights * shares)
        found, u = _refit(step, rows._replace(weights=weights), old.model, tries)
        model, margins = found.point, _margins(found.point, rows)
        log_density = model._combine(margins, u, rows.seen)
        sound = (
            (found.status < Status.NOT_FINITE)
            & jnp.isfinite((weights * log_density).sum())
            & (jnp.exp((jnp.stack(margins) + data.log_cells).max()) < _FULLEST_CELL)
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


def _refit(step: Step, rows: Rows, model: TWCM, tries: Array) -> tuple[Solution, Sequence[Array]]:
    """The new model, and the rows' copula coordinates under it."""
    if step.method == "ifm":
        margins, u = step.fit_marginals(rows, model)
        found = join(margins, model.copula._refit(u, model._fold, tries))
        # The copula was fitted to ranks if a marginal is nonparametric.
        return found, found.point._evaluate(rows.columns)[1] if is_nonparametric(
            model
        ) else u.columns
    logs, coordinates = model._evaluate(rows.columns)
    dependence = model.copula._refit(rows._replace(columns=coordinates), model._fold, tries)
    value = (rows.weights * sum(only_seen(logs, rows.seen))).sum()
    start = join(Solution(model, value, jnp.zeros_like(dependence.status)), dependence)
    found = climb.climb(start, rows, _JOINT_STEPS)
    return found, found.point._evaluate(rows.columns)[1]


def _margins(model: TWCM, rows: Rows) -> list[Array]:
    return [m._log_prob(x) for m, x in zip(model.marginals, rows.columns, strict=True)]
