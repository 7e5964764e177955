"""Fit a mixture of TWCMs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_count, require_key, require_tolerance
from twcm_jax._core.module import take
from twcm_jax._fitting.em import components, starts
from twcm_jax._fitting.em import race as em
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Families, Step
from twcm_jax._models.mixture import Mixture


@dataclass(frozen=True)
class MixtureEM:
    """The estimator of a mixture whose components are each fitted by `step`."""

    step: Step
    num_components: int
    num_starts: int = 10
    max_steps: int = 500
    tolerance: float = 1e-7

    @property
    def families(self) -> Families:
        return self.step.families

    @property
    def method(self) -> str:
        return self.step.method

    @property
    def num_params(self) -> int:
        return self.num_components * (self.step.num_params + 1) - 1

    @property
    def copies(self) -> int:
        """How many times over a fit holds the rows."""
        return self.num_components * self.num_starts

    def __call__(
        self, columns: Sequence[Array], weights: Array, key: Array, used: Array | None = None
    ) -> tuple[Mixture, Array, Array, Array]:
        """The mixture, its mean log-likelihood, a status and the history of that mean.

        With `used`, only that many components are fitted, and the rest follow with weight 0. One
        compiled program then serves every count up to K.
        """
        size = self.num_components
        count = size if used is None else used
        rows = components.measure(self.families, columns, weights)
        # A lone component cannot leave the other values to another, so it needs no guard.
        rows = rows._replace(log_cells=jnp.where(count > 1, rows.log_cells, -jnp.inf))
        shares = starts.partitions(
            key, self.families, columns, weights, size, self.num_starts if size > 1 else 1, used
        )
        step = replace(self.step, method="ifm")
        race = em.Race(step, rows, count, self.max_steps, self.tolerance)
        runs = race.finish(lax.map(race.enter, shares))
        if self.method == "joint":
            race = replace(race, step=self.step)
            runs = race.finish(lax.map(race.resume, runs))
        won = em.winner(runs)
        mixture = take(won.best, jnp.argsort(-won.best.log_weights))
        return mixture, won.best_value, won.status, won.history


def fit_mixture(
    key: Array,
    data: ArrayLike,
    marginals: Any,
    num_components: int,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
    num_starts: int = 10,
    max_steps: int = 500,
    tolerance: float = 1e-7,
) -> FitResult:
    """Fit a mixture of TWCMs by EM. It works inside `jit` and `vmap`.

    The result's model is a `Mixture`, heaviest component first. Its `history` has the winning
    start's log-likelihood at each of `max_steps` iterations, and repeats the last once EM stops.
    A start in which a component collapses, onto tied values or a few rows, is stopped and loses to
    every other. If all do, `converged` is false.

    Args:
        key: a JAX random key, for the starts. Every data set of a batch uses the same one.
        data, marginals, dependence, origin, weights: as in `fit`. Each component has its own hub.
        method: "ifm" is the paper's EM, whose M-step is IFM. Its likelihood can fall, so the best
            iterate is kept. "joint" goes on from there with an EM whose likelihood never falls.
        num_starts: how many well-spread starts to run.
        max_steps: the most iterations of any start.
        tolerance: a start has converged once its log-likelihood per row changes by less than this.

    Raises:
        ValueError: as `fit` does.
    """
    step = Step.parse(marginals, dependence, origin, method)
    require_angles(data, step.families)
    estimator = MixtureEM(
        step,
        require_count(num_components, "num_components"),
        require_count(num_starts, "num_starts"),
        require_count(max_steps, "max_steps"),
        require_tolerance(tolerance),
    )
    return run(estimator, prepare(data, weights), require_key(key), copies=estimator.copies)
