"""EM as an estimator: its settings, and how its starts are begun and concluded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.form import DEFAULT
from twcm_jax._core.arrays import namespace, require_choice
from twcm_jax._core.checks import parse_missing, require_count, require_tolerance
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._core.status import Status
from twcm_jax._fitting.em import race, starts
from twcm_jax._fitting.em.components import Refit
from twcm_jax._fitting.em.rounding import Measured, measure
from twcm_jax._fitting.em.stereographic_step import StereographicStep
from twcm_jax._fitting.em.summed import Summed
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.step import Marginals, Step
from twcm_jax._marginals.von_mises import VonMises
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.stereographic import StereographicT
from twcm_jax._models.twcm import Origin

# What a fit takes as `marginals`: those of a TWCM, or a whole family in their place.
Family = Marginals | type[StereographicT]


def parse_step(
    marginals: Family,
    size: int,
    copula: object,
    dependence: str,
    *,
    fold: object,
    origin: Origin,
    method: str,
    missing: str,
) -> Step | Summed:
    """`Step.parse`, which also knows the family that has no marginals or copula to choose."""

    def is_whole(entry: object) -> bool:
        return entry is StereographicT or (isinstance(entry, str) and entry == StereographicT.name)

    if isinstance(marginals, Sequence) and any(map(is_whole, marginals)):
        raise ValueError(
            f'"{StereographicT.name}" models all the columns; pass it alone, not in a list'
        )
    if not is_whole(marginals):
        return Step.parse(
            marginals, size, copula, dependence,  # type: ignore[arg-type]
            fold=fold, origin=origin, method=method, missing=missing,
        )  # fmt: skip
    require_choice(method, ("ifm", "joint"), "method")
    unused = {
        "copula": (copula, DEFAULT),
        "dependence": (dependence, "standard"),
        "fold": (fold, False),
        "origin": (origin, "mean"),
    }
    for name, (value, default) in unused.items():
        if not (isinstance(value, str | bool) and value == default):
            raise ValueError(
                f"{StereographicT.name} has no copula, so it takes no {name}; got {value!r}"
            )
    # The von Mises family only tells the checks that each column is an angle.
    return StereographicStep((VonMises,) * size, parse_missing(missing))


@dataclass(frozen=True)
class EM(Estimator):
    """The settings of an EM whose components are each fitted by `step`."""

    step: Step | Summed
    num_components: int
    num_starts: int = 10
    max_steps: int = 500
    tolerance: float = 1e-7
    prior: float = 0.0

    @classmethod
    def parse(
        cls,
        step: Step | Summed,
        count: int,
        name: str,
        num_starts: int,
        max_steps: int,
        tolerance: float,
    ) -> Self:
        """From a user's options, among which the count of components has this `name`."""
        counts = {name: count, "num_starts": num_starts, "max_steps": max_steps}
        checked = [require_count(value, option) for option, value in counts.items()]
        return cls(step, checked[0], checked[1], checked[2], require_tolerance(tolerance))

    @property
    def families(self) -> Families:  # type: ignore[override]
        return self.step.families

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.step.method

    @property
    def missing(self) -> bool:  # type: ignore[override]
        return self.step.missing

    @property
    def copies(self) -> int:
        return self.num_components * self.num_starts

    def measure(
        self, rows: Rows, count: Array | int, total: Array | float | None = None
    ) -> Measured:
        """The data, for `count` components. `total` is their weight, which only a prior needs."""
        data = measure(
            self.families,
            rows,
            (rows.weights > 0).sum().astype(rows.weights.dtype) if total is None else total,
        )
        # A lone component cannot leave the other values to another, so it needs no guard.
        return data._replace(log_cells=jnp.where(count > 1, data.log_cells, -jnp.inf))

    def m_step(self, method: str = "ifm") -> Refit | Summed:
        if isinstance(self.step, Summed):
            return replace(self.step, prior=self.prior)
        return Refit(replace(self.step, method=method), self.prior)

    def _polish(self, contest: race.Race, runs: race.Run) -> race.Run:
        """Finished IFM runs, after a joint EM from each if that is the method."""
        if self.method != "joint":
            return runs
        contest = replace(contest, step=self.m_step("joint"))
        return contest.finish(lax.map(contest.resume, runs))


@dataclass(frozen=True)
class MixtureEM(EM):
    average: bool = False

    @property
    def smoothed(self) -> bool:  # type: ignore[override]
        return bool(self.prior) or self.average

    @property
    def num_params(self) -> int:
        """Under a prior, those of one component: the rows need outnumber no more."""
        return (1 if self.prior else self.num_components) * (self.step.num_params + 1) - 1

    def __call__(
        self, rows: Rows, key: Array, used: Array | None = None, *, total: Array | None = None
    ) -> tuple[Mixture, Array, Array, Array]:
        """The mixture, its mean log-likelihood, a status and the history of that mean.

        With `used`, only that many components are fitted, and the rest follow with weight 0. One
        compiled program then serves every count up to K.
        """
        count = self.num_components if used is None else used
        runs = self.runs(self.measure(rows, count, total), key, used)
        won = race.winner(runs)
        mixture, value, status = won.best, won.best_value, won.status
        if self.average:
            mixture, status = _averaged(runs, won)
            value = rows.mean(mixture._log_rows)
        return heaviest_first(mixture), value, status, won.history

    def labels(self, key: Array, rows: Rows, used: Array | None) -> Array:
        """Each start's partition of the rows."""
        size = self.num_components
        count = self.num_starts if size > 1 else 1
        return starts.labels(key, self.families, rows, size, count, used, bool(self.prior))

    def runs(
        self, data: Measured, key: Array, used: Array | None = None, limit: Array | None = None
    ) -> race.Run:
        """Every start's finished run, along a leading axis, less what is as long as the data."""
        size, step = self.num_components, self.m_step()
        count, labels = size if used is None else used, self.labels(key, data.rows, used)
        settings = data, count, self.max_steps, self.tolerance

        def compete(labels: Array) -> race.Run:
            if isinstance(step, Summed):
                blocks = race.BlockRace(step, *settings, data.steps(), limit=limit)
                return blocks.finish(lax.map(lambda part: blocks.enter(part, size), labels))
            contest, dtype = race.Race(step, *settings, limit=limit), data.rows.weights.dtype
            runs = lax.map(
                lambda part: contest.enter(starts.blurred(part, size, count, dtype)), labels
            )
            runs = self._polish(contest, contest.finish(runs))
            return runs._replace(parts=None, shares=None, drift=None)  # type: ignore[arg-type]

        # Averaged starts must all finish. Those of a smoothed TWCM take turns, to spare memory.
        if self.average or (self.prior and not isinstance(step, Summed)):
            return lax.map(lambda part: take(compete(part[None]), 0), labels)
        return compete(labels)


def heaviest_first(mixture: Mixture) -> Mixture:
    logs = mixture.log_weights
    return take(mixture, namespace(logs).argsort(-logs, stable=True))


def _averaged(runs: race.Run, won: race.Run) -> tuple[Mixture, Array]:
    """The mean of the starts that did not collapse (all, if all did), and their worst status."""
    counted = (runs.status <= Status.MAX_STEPS) | (won.status > Status.MAX_STEPS)
    logs = jnp.where(counted[:, None], runs.best.log_weights, -jnp.inf)
    components = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), runs.best.components)
    mixture = Mixture._new(log_weights=jax.nn.log_softmax(logs.ravel()), components=components)
    return mixture, jnp.where(counted, runs.status, 0).max()


@dataclass(frozen=True)
class ResumedEM(MixtureEM):
    """One start, from a mixture that was fitted to similar rows.

    It still counts `copies` of the rows for many starts. That keeps a batch's chunks narrow, so
    that few fits wait for the one that needs the most iterations.
    """

    @classmethod
    def like(cls, em: MixtureEM) -> Self:
        return cls(em.step, em.num_components, max_steps=em.max_steps, tolerance=em.tolerance)

    def __call__(self, rows: Rows, start: Mixture) -> tuple[Mixture, Array, Array]:  # type: ignore[override]
        count, step = self.num_components, self.m_step(self.method)
        data = self.measure(rows, count)
        settings = data, count, self.max_steps, self.tolerance
        contest = (
            race.BlockRace(step, *settings, data.steps())
            if isinstance(step, Summed)
            else race.Race(step, *settings)
        )
        run = contest.alone(contest.adopt(start))
        return run.best, run.best_value, run.status


@dataclass(frozen=True)
class LoneEM(MixtureEM):
    """The fit of one model of a `Summed` family, which is the EM of a mixture of one."""

    num_components: int = 1
    num_starts: int = 1
    max_steps: int = 1000
    tolerance: float = 1e-13

    def __call__(self, rows: Rows) -> tuple[Distribution, Array, Array]:  # type: ignore[override]
        data = Measured(rows, jnp.full_like(jnp.stack(rows.columns)[:, :1], -jnp.inf), 1.0)
        won = take(self.runs(data, jax.random.key(0)), 0)
        return take(won.best.components, 0), won.best_value, won.status
