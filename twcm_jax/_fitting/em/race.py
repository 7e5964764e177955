"""EM for a mixture, from several starts that race each other.

The starts advance in rounds. One that cannot catch the leader at its present pace rests, and wakes
again if the leader collapses. Each iteration carries momentum, which is applied to the
responsibilities: they need no care over angles or hubs, and an M-step on any gives a valid model.
`BlockRace` never holds those, and applies it to the parameters that the M-step proposes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import namespace
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import select, take
from twcm_jax._core.observations import Rows
from twcm_jax._core.rows import working_set
from twcm_jax._core.status import Status
from twcm_jax._fitting.em.components import Components, Refit
from twcm_jax._fitting.em.prior import WEIGHT_ROWS
from twcm_jax._fitting.em.rounding import Measured
from twcm_jax._fitting.em.summed import Summed
from twcm_jax._models.mixture import Mixture
from twcm_jax._numerics.fusion import sealed
from twcm_jax._numerics.precision import eps, tiny

_RUNNING = -1
_ROUND = 6  # iterations
_HORIZON = 10  # the rounds that a start is given, at its last round's gain, to catch the leader
_SEARCHES = (0, 4, 16, 32, 64, 128, 256)  # the iterations that try other hubs and signs
_CALM = 3  # iterations in a row without change, which mark convergence
_GRACE = 8  # iterations in a row for which the guard may hold a component before it counts as lost
_PATIENCE = 40  # iterations without a new best, after which an IFM run is falling or cycling


class Run(NamedTuple):
    """One start."""

    parts: Components
    shares: Array  # (K, n): the responsibilities under the latest iterate
    drift: Array  # their last change
    streak: Array  # the iterations since the momentum was last dropped
    value: Array  # the latest iterate's mean log-likelihood
    best: Mixture
    best_value: Array
    history: Array
    steps: Array
    calm: Array
    stale: Array
    held: Array
    pace: Array  # the gain of the last round
    status: Array


@dataclass(frozen=True)
class Race:
    """The EM of one data set. Only the first `used` of the K components take part."""

    step: Refit | Summed
    data: Measured
    used: Array | int
    max_steps: int
    tolerance: float
    # Where to stop, if before `max_steps`. It may be traced.
    limit: Array | None = field(default=None, kw_only=True)

    @property
    def rows(self) -> Rows:
        return self.data.rows

    def enter(self, shares: Array) -> Run:
        """A run that starts from responsibilities of shape (K, n)."""
        parts = self.step.begin(self.data, self._filled(shares))
        mixture = Mixture._new(log_weights=self._log_weights(shares), components=parts.model)
        return self._run(parts, shares, mixture, jnp.full_like(shares[0, 0], -jnp.inf))

    def adopt(self, mixture: Mixture) -> Run:
        """A run that starts from a model, such as a fit to similar data."""
        model, (columns, _, seen) = mixture.components, self.rows
        log_density = jax.vmap(lambda part: part._log_rows(columns, seen))(model)
        parts = Components(model, log_density, jnp.zeros_like(mixture.log_weights, jnp.int32))
        shares, value = self._expect(mixture.log_weights, log_density)
        return self._run(parts, shares, mixture, jnp.full_like(value, -jnp.inf))

    def resume(self, run: Run) -> Run:
        """A new run from the best iterate of another, which begins its history."""
        first = self.adopt(run.best)
        parts = first.parts._replace(status=run.parts.status)
        new = self._run(parts, first.shares, run.best, run.best_value)
        failed = run.status > Status.MAX_STEPS
        return new._replace(steps=new.steps + 1, status=jnp.where(failed, run.status, new.status))

    def alone(self, run: Run) -> Run:
        """Advance one run to its end."""
        return lax.while_loop(lambda run: run.status == _RUNNING, self._iterate, run)

    def finish(self, runs: Run) -> Run:
        """Advance runs, along a leading axis, until none that could win is still running."""
        count = len(runs.value)
        # As many advance at once as keep the device busy. More would only carry resting ones along.
        width = min(count, max(1, working_set() // 8 // self._load(runs)))

        def play(runs: Run) -> Run:
            running = awake(runs)
            order = jnp.nonzero(running, size=count + width, fill_value=count)[0]

            def advance(i: Array, runs: Run) -> Run:
                index = lax.dynamic_slice_in_dim(order, i * width, width)
                group = take(runs, jnp.where(index < count, index, index[0]))
                if width == 1:  # which is quicker to compile and run without `vmap`
                    group = take(self.round(take(group, 0)), None)
                else:
                    group = jax.vmap(self.round)(group)
                return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), runs, group)

            return lax.fori_loop(0, (running.sum() + width - 1) // width, advance, runs)

        return lax.while_loop(lambda runs: awake(runs).any(), play, runs)

    def _load(self, runs: Run) -> int:
        """How many numbers one run keeps a device busy with."""
        return runs.shares[0].size

    def _run(self, parts: Components, shares: Array, mixture: Mixture, value: Array) -> Run:
        zero = jnp.zeros_like(value, jnp.int32)
        return Run(
            parts, shares, jnp.zeros_like(shares), zero, value, mixture, value,
            value.repeat(self.max_steps), zero, zero, zero, zero, jnp.full_like(value, jnp.inf),
            zero + _RUNNING,
        )  # fmt: skip

    def round(self, run: Run) -> Run:
        """A few iterations, and the pace at which they gained."""
        end = run.steps + _ROUND
        new = lax.while_loop(lambda r: (r.status == _RUNNING) & (r.steps < end), self._iterate, run)
        return new._replace(pace=new.best_value - run.best_value)

    def _iterate(self, old: Run) -> Run:
        # Nesterov's schedule.
        momentum = (old.streak / (old.streak + 3)).astype(old.value.dtype)
        # Hubs settle early. They are searched ever more rarely, and thoroughly before stopping.
        last = old.calm == _CALM - 1
        search = last | (old.steps == jnp.array(_SEARCHES)).any()
        log_weights, parts, shares, value = self._advance(old, momentum, search, ~last)

        slack = jnp.maximum(self.tolerance, 4 * eps(value) * (1 + abs(value)))
        guarded = ((parts.status > 0).any() & (not self.step.prior)) | ~jnp.isfinite(value)
        held = jnp.where(guarded, old.held + 1, 0)
        plain, falls = old.streak == 0, value < old.value
        rises = self.step.method == "joint" and not self.step.prior
        # What momentum spoils is done again without it. A plain joint step falls only by rounding.
        refuse = ~jnp.isfinite(value) | (falls & (~plain | rises))
        calm = jnp.where((abs(value - old.value) < slack) | (refuse & plain), old.calm + 1, 0)
        stale = jnp.where(~refuse & (value > old.best_value + slack), 0, old.stale + 1)
        # A prior gives up likelihood on purpose, so under one the latest iterate is the best.
        better = ~refuse & ((value > old.best_value) | bool(self.step.prior))
        parts, shares, value = select(
            refuse, (old.parts, old.shares, old.value), (parts, shares, value)
        )

        limit = self.max_steps if self.limit is None else self.limit
        status = jnp.where(old.steps + 1 >= limit, int(Status.MAX_STEPS), old.status)
        status = jnp.where((calm >= _CALM) | (stale >= _PATIENCE), int(Status.CONVERGED), status)
        lost = guarded & ((held >= _GRACE) | (status != _RUNNING))
        return Run(
            parts,
            shares,
            shares - old.shares,
            jnp.where(refuse | falls | guarded | (old.steps == 0), 0, old.streak + 1),
            value,
            select(better, Mixture._new(log_weights=log_weights, components=parts.model), old.best),
            jnp.where(better, value, old.best_value),
            jnp.where(jnp.arange(self.max_steps) >= old.steps, value, old.history),
            old.steps + 1,
            calm,
            stale,
            held,
            old.pace,
            jnp.where(lost, int(Status.COLLAPSED), status),
        )

    def _advance(
        self, old: Run, momentum: Array, search: Array, quick: Array
    ) -> tuple[Array, Components, Array, Array]:
        """An M-step and an E-step: the next log-weights, components, shares and value."""
        target = jnp.maximum(old.shares + momentum * old.drift, old.shares / 2)
        parts = self.step.update(
            self.data, self._filled(target), old.parts, search, quick=quick, used=self.used
        )
        log_weights = self._log_weights(target)
        return log_weights, parts, *self._expect(log_weights, parts.log_density)

    def _expect(self, log_weights: Array, log_density: Array) -> tuple[Array, Array]:
        """The E-step: the responsibilities, and the mean log-likelihood."""
        terms = log_weights[:, None] + log_density
        top = terms.max(0, keepdims=True)
        scaled = jnp.exp(terms - top)
        total = scaled.sum(0, keepdims=True)
        return scaled / total, (self.rows.weights * (top + jnp.log(total))[0]).sum()

    def _in_use(self, shares: Array) -> Array:
        return jnp.arange(len(shares)) < self.used

    def _filled(self, shares: Array) -> Array:
        """The M-step's responsibilities. An idle component gets every row, to keep it finite."""
        return jnp.where(self._in_use(shares)[:, None], shares, 1)

    def _log_weights(self, shares: Array) -> Array:
        return self._from_masses(sealed(shares * self.rows.weights[None]).sum(1))

    def _from_masses(self, mass: Array) -> Array:
        if self.step.prior:
            mass += jnp.where(self._in_use(mass), WEIGHT_ROWS / self.data.total, 0)
        mass = jnp.maximum(mass, tiny(mass))
        return jnp.where(self._in_use(mass), jnp.log(mass / mass.sum()), -jnp.inf)


@dataclass(frozen=True)
class BlockRace(Race):
    """The race of a `Summed` family. A run's `shares` (K, 1 + p) are what its next M-step gives:
    each component's log-weight and free parameters.
    """

    step: Summed
    steps: Array  # `data.steps()`

    def enter(self, labels: Array, size: int) -> Run:  # type: ignore[override]
        """A run that starts from each row's part, among `size`."""
        masses, model = self.step.seed(self.data, labels, size)
        return self._start(
            masses, Mixture._new(log_weights=self._from_masses(masses), components=model)
        )

    def adopt(self, mixture: Mixture) -> Run:
        return self._start(jnp.exp(mixture.log_weights), mixture)

    def _start(self, masses: Array, mixture: Mixture) -> Run:
        model = mixture.components
        parts = Components(model, None, jnp.zeros_like(masses, jnp.int32))
        return self._run(
            parts, self._pack(masses, model), mixture, jnp.full_like(masses[0], -jnp.inf)
        )

    def _load(self, runs: Run) -> int:
        return working_set()

    def _pack(self, masses: Array, model: Distribution) -> Array:
        log_weights = jnp.where(self._in_use(masses), self._from_masses(masses), 0)
        return jnp.hstack([log_weights[:, None], jax.vmap(lambda f: f._to_free())(model)])

    def _advance(
        self, old: Run, momentum: Array, search: Array, quick: Array
    ) -> tuple[Array, Components, Array, Array]:
        # A leap is no trend. It may be an angle passing from π to -π.
        target = old.shares + momentum * jnp.where(abs(old.drift) < 1, old.drift, 0)
        log_weights = jax.nn.log_softmax(jnp.where(self._in_use(target), target[:, 0], -jnp.inf))
        model = jax.vmap(lambda f, free: self.step.confined(f._with_free(free)))(
            old.parts.model, target[:, 1:]
        )
        value, masses, following, status = self.step.sweep(
            self.data, self.steps, log_weights, model, self.used
        )
        return log_weights, Components(model, None, status), self._pack(masses, following), value


class Scores(NamedTuple):
    """As much of several runs as says who goes on, and who has won. It may hold NumPy's arrays."""

    best_value: Array
    pace: Array
    status: Array


def _standing(runs: Run | Scores) -> Array:
    return namespace(runs.status).where(runs.status > Status.MAX_STEPS, -jnp.inf, runs.best_value)


def awake(runs: Run | Scores) -> Array:
    with np.errstate(
        invalid="ignore"
    ):  # before its first round a run has -∞ + ∞, and is not behind
        behind = runs.best_value + _HORIZON * runs.pace < _standing(runs).max()
    return (runs.status == _RUNNING) & ~behind


def leader(runs: Run | Scores) -> Array:
    """The place of the best of finished runs. One that collapsed wins only if all did."""
    sound = (runs.status <= Status.MAX_STEPS).any()
    return namespace(runs.status).where(sound, _standing(runs), runs.best_value).argmax()


def winner(runs: Run) -> Run:
    return take(runs, leader(runs))
