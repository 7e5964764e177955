"""Fit a mixture of TWCMs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_count, require_key, require_tolerance
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.em import components, race, starts
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Marginals, Step
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import Origin


@dataclass(frozen=True)
class EM(Estimator):
    """The settings of an EM whose components are each fitted by `step`."""

    step: Step
    num_components: int
    num_starts: int = 10
    max_steps: int = 500
    tolerance: float = 1e-7

    @classmethod
    def parse(
        cls, step: Step, count: int, name: str, num_starts: int, max_steps: int, tolerance: float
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

    def _measure(self, rows: Rows, count: Array | int) -> components.Measured:
        data = components.measure(self.families, rows)
        # A lone component cannot leave the other values to another, so it needs no guard.
        return data._replace(log_cells=jnp.where(count > 1, data.log_cells, -jnp.inf))

    def _conclude(self, contest: race.Race, runs: race.Run) -> race.Run:
        """The winner of finished IFM runs, after a joint EM from each if that is the method."""
        if self.method == "joint":
            contest = replace(contest, step=self.step)
            runs = contest.finish(lax.map(contest.resume, runs))
        return race.winner(runs)


@dataclass(frozen=True)
class MixtureEM(EM):
    @property
    def num_params(self) -> int:
        return self.num_components * (self.step.num_params + 1) - 1

    def __call__(
        self, rows: Rows, key: Array, used: Array | None = None
    ) -> tuple[Mixture, Array, Array, Array]:
        """The mixture, its mean log-likelihood, a status and the history of that mean.

        With `used`, only that many components are fitted, and the rest follow with weight 0. One
        compiled program then serves every count up to K.
        """
        size = self.num_components
        count = size if used is None else used
        num_starts = self.num_starts if size > 1 else 1
        shares = starts.partitions(key, self.families, rows, size, num_starts, used)
        step, data = replace(self.step, method="ifm"), self._measure(rows, count)
        contest = race.Race(step, data, count, self.max_steps, self.tolerance)
        won = self._conclude(contest, contest.finish(lax.map(contest.enter, shares)))
        mixture = take(won.best, jnp.argsort(-won.best.log_weights))
        return mixture, won.best_value, won.status, won.history


def fit_mixture(
    key: Array,
    data: ArrayLike,
    marginals: Marginals,
    num_components: int,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
    num_starts: int = 10,
    max_steps: int = 500,
    tolerance: float = 1e-7,
    copula: str | type[Copula] = "wrapped_cauchy",
    fold: bool | str | Sequence[bool] = False,
    missing: str = "raise",
) -> FitResult:
    """Fit a mixture of TWCMs by EM. It works inside `jit` and `vmap`.

    The result's model is a `Mixture`, heaviest component first. Its `history` has the winning
    start's log-likelihood at each of `max_steps` iterations, and repeats the last once EM stops.
    A start in which a component collapses, onto tied values or a few rows, is stopped and loses to
    every other. If all do, `converged` is false.

    Args:
        key: a JAX random key, for the starts. Every data set of a batch uses the same one.
        data, marginals, dependence, origin, weights, copula, fold, missing: as in `fit`. Each
            component has its own hub.
        method: "ifm" is the paper's EM, whose M-step is IFM. Its likelihood can fall, so the best
            iterate is kept. "joint" goes on from there with an EM whose likelihood never falls.
        num_starts: how many well-spread starts to run.
        max_steps: the most iterations of any start.
        tolerance: a start has converged once its log-likelihood per row changes by less than this.

    Raises:
        ValueError: as `fit` does.
    """
    inputs = prepare(data, weights)
    step = Step.parse(
        marginals, inputs.size, copula, dependence,
        fold=fold, origin=origin, method=method, missing=missing,
    )  # fmt: skip
    options = num_components, "num_components", num_starts, max_steps, tolerance
    return run(MixtureEM.parse(step, *options), inputs, require_key(key))
