"""The M-step for K TWCMs, with its guard against collapse. Mixtures and HMMs share it.

A component that shrinks onto tied values has an unbounded likelihood. A density stands for the
probability of a value's rounding cell, so the guard refuses any update under which density times
cell width nears 1. That needs no knowledge of the family, or of how the data were rounded.
Under a prior a refusal is no fault: the guard is then only a floor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import select, take
from twcm_jax._core.observations import Rows, normalised, only_seen
from twcm_jax._core.optimize import Solution
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import Status
from twcm_jax._fitting.em.prior import pseudo_rows, spreads, typical
from twcm_jax._fitting.em.rounding import Measured
from twcm_jax._fitting.engine import climb
from twcm_jax._fitting.engine.step import Step, join
from twcm_jax._marginals.marginal import is_nonparametric
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.fusion import sealed

# A normal reaches this when its standard deviation is half a rounding step.
_FULLEST_CELL = 0.8
# The E-step moves the target anyway, so a joint M-step need only go most of the way.
_JOINT_STEPS = 4
# How many other charts a quick search tries, and a thorough one.
_QUICK, _EVERY = 2, 2**30


class Components(NamedTuple):
    """K models along a leading axis."""

    model: Any
    log_density: Any  # (K, n): all that an E-step needs; None where it works in blocks
    status: Array  # (K,): CONVERGED, or COLLAPSED where the last update was refused


@dataclass(frozen=True)
class Refit:
    """Each component is fitted as `step` fits one TWCM, with `prior` pseudo-rows added."""

    step: Step
    prior: float = 0.0

    @property
    def method(self) -> str:
        return self.step.method

    def begin(self, data: Measured, responsibilities: Array) -> Components:
        """Something for `update` to start from, given responsibilities of shape (K, n): rough
        marginals for each component, and a rough copula in its first chart.
        """
        step, rows = self.step, data.rows

        def one(shares: Array) -> Components:
            # Half the weight goes to the whole data set, so that no component begins collapsed.
            weights = (normalised(rows.weights * shares) + rows.weights) / 2
            found, u = step.fit_marginals(rows._replace(weights=weights))
            copula = take(found.point.copula._starts(u, step.form.fold)[0], 0)
            model = found.point._replace(copula=copula)
            log_density = sum(only_seen(_margins(model, rows), rows.seen), jnp.zeros_like(weights))
            return Components(model, log_density, jnp.zeros_like(found.status))

        if _fit_together(responsibilities):
            return jax.vmap(one)(responsibilities)
        return lax.map(one, responsibilities)

    def update(
        self,
        data: Measured,
        responsibilities: Array,
        old: Components,
        search: Array | bool = True,
        *,
        quick: Array | bool = False,
        used: Array | int | None = None,
    ) -> Components:
        """Refit each component, from where it is, to its row of `responsibilities` (K, n).

        If the method is "joint", no component's weighted likelihood falls. A component that would
        collapse keeps its old parameters, and is flagged.

        Args:
            search: whether to try every hub and choice of signs, which costs several times more
                than keeping each component's own. It may be traced, and must be true after `begin`.
            quick: limits a search to the few choices that the sample moments favour.
            used: how many of the components to refit, counted from the first. By default, all.
        """
        step, rows, size = self.step, data.rows, len(responsibilities)
        tries, used = (
            jnp.where(search, jnp.where(quick, _QUICK, _EVERY), 0),
            size if used is None else used,
        )

        def one(own: tuple[Array, list[Array]], old: Components) -> Components:
            shares, extra = own
            fitted = rows._replace(weights=rows.weights * shares)
            if extra:
                fitted = _joined(fitted, extra, self.prior / data.total)
            fitted = fitted._replace(weights=normalised(fitted.weights))
            found, u = _refit(step, fitted, old.model, tries)
            model, margins = found.point, _margins(found.point, rows)
            log_density = model._combine(margins, [x[: len(shares)] for x in u], rows.seen)
            fullest = reduce(jnp.maximum, map(jnp.add, margins, data.log_cells))
            sound = (
                (found.status < Status.NOT_FINITE)
                & jnp.isfinite((fitted.weights[: len(shares)] * log_density).sum())
                & (jnp.exp(sealed(fullest).max()) < _FULLEST_CELL)
                & (bool(extra) | (jnp.where(rows.weights > 0, shares, 0).sum() > step.num_params))
            )
            status = jnp.where(sound, int(Status.CONVERGED), int(Status.COLLAPSED))
            model, log_density = select(sound, (model, log_density), (old.model, old.log_density))
            return Components(model, log_density, status.astype(jnp.int32))

        extra = self._pseudo_rows(rows, responsibilities, used) if self.prior else []
        return _each(one, (responsibilities, extra), old, used)

    def _pseudo_rows(self, rows: Rows, responsibilities: Array, used: Array | int) -> list[Array]:
        """Columns of shape (K, m): rows about each component's centre, as wide as a typical one."""
        families, live = self.step.families, jnp.arange(len(responsibilities)) < used
        found = spreads(families, rows, partial(jnp.matmul, responsibilities, precision="highest"))
        variances = typical(found._replace(masses=jnp.where(live, found.masses, 0)))
        return jax.vmap(lambda centres: pseudo_rows(families, centres, variances))(found.centres)


def _joined(rows: Rows, columns: Sequence[Array], weight: Array | float) -> Rows:
    """The rows, followed by complete ones that share this weight."""
    even = jnp.ones_like(columns[0]) * (weight / len(columns[0]))
    seen = None if rows.seen is None else tuple(jnp.ones_like(x, bool) for x in columns)
    whole = rows._replace(columns=tuple(rows.columns), seen=rows.seen and tuple(rows.seen))
    return jax.tree.map(jnp.append, whole, Rows(tuple(columns), even, seen))


def _fit_together(responsibilities: Array) -> bool:
    """Whether one component is too little work for the device. If it is enough, they take turns,
    and none waits for the slowest Newton search.
    """
    return responsibilities.shape[1] < working_set() // 128


def _each(
    refit: Callable[..., Components],
    own: tuple[Array, list[Array]],
    old: Components,
    used: Array | int,
) -> Components:
    if _fit_together(own[0]):
        return jax.vmap(select)(jnp.arange(len(own[0])) < used, jax.vmap(refit)(own, old), old)

    def turn(k: Array, parts: Components) -> Components:
        return jax.tree.map(lambda a, b: a.at[k].set(b), parts, refit(take(own, k), take(old, k)))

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
