"""The race of `race`, steered from Python, for one concrete data set on a CPU.

Compiled whole, three quarters of a mixture's program prepares the rows and moves runs in and out of
stacks, and that is compiled again for every family and copula. Here Python holds the runs, and the
preparation is shared between families. The iterations, and so the fit, are the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from twcm_jax._copulas.form import Form
from twcm_jax._core.devices import is_traced
from twcm_jax._core.rows import working_set
from twcm_jax._core.threads import together
from twcm_jax._fitting.em import race, starts
from twcm_jax._fitting.em.estimators import MixtureEM, heaviest_first
from twcm_jax._fitting.em.rounding import Measured
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_trees
from twcm_jax._fitting.engine.driver import conclude
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.uniform import Uniform

# Below this, optimising the preparation takes longer than several runs of it.
_FEW_ROWS = 8000


def fit(
    em: MixtureEM,
    data: Array | np.ndarray,
    weights: Array | np.ndarray,
    key: Array,
    used: int | None = None,
) -> tuple[FitResult, Array] | None:
    """What `FitOne(em)` gives, as NumPy's arrays; or None if this fit must be compiled whole."""
    arrays, step = (data, weights, key), em.step
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or is_traced(arrays):
        return None
    if not isinstance(step, Step) or em.smoothed or em.num_components == 1:
        return None
    count, rows = np.asarray(used or em.num_components, np.int32), len(weights)
    prepare = _Prepare(_stand_in(em, step))
    clean, measured, labels = _call(prepare, rows, *arrays, count, brief_below=_FEW_ROWS)
    if clean.status.item() or np.count_nonzero(clean.rows.weights) <= em.num_params:
        return None

    def each(method: str, stage: Callable[..., race.Run], items: Sequence[Any]) -> list[race.Run]:
        work = partial(_call, _Stage(em, method, stage), rows, measured, count)
        jobs = [partial(work, item) for item in items]
        # The loops over more rows than this are long enough for XLA to share among the cores.
        return together(jobs) if rows <= working_set() else [job() for job in jobs]

    def finish(method: str, runs: list[race.Run]) -> list[race.Run]:
        while len(places := np.flatnonzero(race.awake(_scores(runs)))):
            advanced = each(method, _round, [runs[i] for i in places])
            for i, run in zip(places, advanced, strict=True):
                runs[i] = run
        return runs

    runs = finish("ifm", each("ifm", _enter, list(np.asarray(labels))))
    if em.method == "joint":
        runs = finish("joint", each("joint", _resume, runs))
    won = jax.device_get(runs[race.leader(_scores(runs))])
    found = heaviest_first(won.best), won.best_value, won.status, won.history
    return conclude(em, jax.device_get(clean._replace(rows=None)), *found)


def _call(function: Callable[..., Any], rows: int, *args: Any, brief_below: int = 0) -> Any:
    found = map_trees(function, [(arg, 0) for arg in args], (), rows, brief_below)
    return jax.block_until_ready(found)


def _scores(runs: Sequence[race.Run]) -> race.Scores:
    columns = ([np.asarray(getattr(run, name)) for run in runs] for name in race.Scores._fields)
    return race.Scores._make(map(np.stack, columns))


def _stand_in(em: MixtureEM, step: Step) -> MixtureEM:
    """An EM that prepares the rows as this one does, and stands for other families too."""
    families = tuple(
        Uniform if family.circular and family.support == Uniform.support else family
        for family in step.families
    )
    size = len(families)
    plain = Step(families, Form.independent(size), (None,) * size, missing=step.missing)
    return MixtureEM(plain, em.num_components, em.num_starts)


@dataclass(frozen=True)
class _Prepare:
    em: MixtureEM

    def __call__(
        self, data: Array, weights: Array, key: Array, used: Array
    ) -> tuple[screening.Screened, Measured, Array]:
        clean = screening.screen(self.em, data, weights)
        return clean, self.em.measure(clean.rows, used), self.em.labels(key, clean.rows, used)


@dataclass(frozen=True)
class _Stage:
    em: MixtureEM
    method: str
    work: Callable[..., race.Run]

    def __call__(self, data: Measured, used: Array, item: Any) -> race.Run:
        em = self.em
        contest = race.Race(em.m_step(self.method), data, used, em.max_steps, em.tolerance)
        return self.work(contest, item, em.num_components)


def _enter(contest: race.Race, labels: Array, size: int) -> race.Run:
    return contest.enter(starts.blurred(labels, size, contest.used, contest.rows.weights.dtype))


def _round(contest: race.Race, run: race.Run, size: int) -> race.Run:
    return contest.round(run)


def _resume(contest: race.Race, run: race.Run, size: int) -> race.Run:
    return contest.resume(run)
