"""Fit a hidden Markov model: a mixture's EM, whose E-step is the forward-backward algorithm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import parse_missing, require_key
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.em import race, starts
from twcm_jax._fitting.em.estimators import EM, Family, parse_step
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.series.gaps import prepare_series, run_series
from twcm_jax._models.series.chain import Chain
from twcm_jax._models.series.hmm import HMM
from twcm_jax._models.series.sequences import last_steps, latest
from twcm_jax._models.twcm import Origin
from twcm_jax._numerics.precision import eps

# For a long series, the starts are compared on an excerpt: (stretches, steps in each).
_PILOT = (256, 128)


@dataclass(frozen=True)
class _Race(race.Race):
    """The mixture's race between starts, with a Markov chain in the place of its weights.

    A run's `log_weights` have shape (K + 1, K): row 0 is the first state's law, and the rest is the
    transition matrix. Its `shares` have shape (K, n + K + 1): each step's state probabilities, then
    the expected counts for those K + 1 rows, transposed. They are one array so that EM's momentum,
    which extrapolates `shares`, speeds up the transitions too.
    """

    firsts: Array  # which steps begin a sequence

    def from_partition(self, shares: Array) -> Array:
        """Append the counts that a first guess at the states implies, as if it had no gaps."""
        seen = self.rows.weights > 0
        last = jnp.pad(latest(seen)[:-1], (1, 0), constant_values=-1)
        follows = last >= latest(self.firsts)
        before = jnp.concatenate([~follows[None], follows[None] * shares[:, last]]) * seen[None]
        return jnp.hstack([shares, jnp.matmul(shares, before.T, precision="highest")])

    def from_model(self, found: Any) -> Array:
        columns, _, seen = self.rows
        log_density = jax.vmap(lambda f: f._log_rows(columns, seen))(found.components)
        return self._expect(found.log_weights, log_density)[0]

    def _counted(self) -> tuple[Array, Array]:
        """Masks of the steps that count towards `initial`, and towards `transition`.

        Missing steps at the end of a sequence are in neither. They hold no information, and
        counting them would only slow EM down.
        """
        live = (latest(self.rows.weights[::-1] > 0) >= latest(last_steps(self.firsts)[::-1]))[::-1]
        return live & self.firsts, live & ~self.firsts

    def _expect(self, log_weights: Array, log_density: Array) -> tuple[Array, Array]:
        weights, (firsts, later) = self.rows.weights, self._counted()
        chain = Chain.of(log_weights[0], log_weights[1:], log_density, weights > 0, self.firsts)
        posterior = chain.posterior()
        initial = jnp.where(firsts[:, None], posterior.states, 0).sum(0, keepdims=True)
        shares = jnp.concatenate([posterior.states, initial, chain.moves(posterior, later)])
        return shares.T, (weights * posterior.terms).sum()

    def _filled(self, shares: Array) -> Array:
        return shares[:, : len(self.firsts)]

    def _log_weights(self, shares: Array) -> Array:
        size, (firsts, later) = len(shares), self._counted()
        trials = jnp.append(firsts.sum(), later.sum().repeat(size)).astype(shares.dtype)
        counts = shares[:, len(self.firsts) :].T
        return jnp.log(jax.vmap(_shares_above)(counts, 1 / (size * (trials + 1))))


def _shares_above(counts: Array, floor: Array) -> Array:
    """The multinomial MLE among probabilities of at least `floor`.

    Without a floor, one series would make its own first state certain, and a new series that began
    in another would be scored as all but impossible.
    """
    counts = counts + eps(counts) ** 2
    # The MLE is max(floor, scale × counts). Try each count as the smallest one above the floor:
    # every such try gives an upper bound on the scale, and the least of them is right.
    free = counts[None] >= counts[:, None]
    scales = (1 - floor * (~free).sum(1)) / (free * counts[None]).sum(1)
    return jnp.maximum(floor, scales.min() * counts)


@dataclass(frozen=True)
class _HiddenMarkovEM(EM):
    @property
    def num_params(self) -> int:
        return self.num_components * (self.step.num_params + self.num_components) - 1

    def __call__(self, rows: Rows, firsts: Array, key: Array) -> tuple[HMM, Array, Array, Array]:
        contest = self._race(rows, firsts)
        if len(firsts) > 2 * _PILOT[0] * _PILOT[1]:
            pilot = race.winner(self._open(self._race(*_excerpt(rows, firsts)), key))
            runs = contest.finish(take(contest.enter(contest.from_model(pilot.best)), None))
        else:
            runs = self._open(contest, key)
        won = race.winner(self._polish(contest, runs))
        order = jnp.argsort(-(contest._filled(won.shares) * rows.weights[None]).sum(1))
        logs = won.best.log_weights[:, order]
        model = HMM._new(
            _log_initial=logs[0],
            _log_transition=logs[1:][order],
            emissions=take(won.best.components, order),
        )
        return model, won.best_value, won.status, won.history

    def _race(self, rows: Rows, firsts: Array) -> _Race:
        count = self.num_components
        data = self.measure(rows, count)
        return _Race(self.m_step(), data, count, self.max_steps, self.tolerance, firsts)

    def _open(self, contest: _Race, key: Array) -> race.Run:
        """Run EM from several random partitions of the rows, dropping those that fall behind."""
        size = self.num_components
        count = self.num_starts if size > 1 else 1
        labels = starts.labels(key, self.families, contest.rows, size, count)

        def enter(part: Array) -> race.Run:
            shares = starts.blurred(part, size, size, contest.rows.weights.dtype)
            return contest.enter(contest.from_partition(shares))

        return contest.finish(lax.map(enter, labels))


def _excerpt(rows: Rows, firsts: Array) -> tuple[Rows, Array]:
    """Short sequences, spread evenly over the steps that were seen."""
    weights = rows.weights
    count, length = _PILOT
    seen = jnp.cumsum(weights > 0)
    begins = jnp.searchsorted(seen, 1 + (jnp.arange(count) / count * seen[-1]).astype(seen.dtype))
    index = (jnp.minimum(begins, len(weights) - length)[:, None] + jnp.arange(length)[None]).ravel()
    cuts = firsts[index] | (jnp.arange(count * length) % length == 0)
    return take(rows, index)._replace(weights=weights[index] / weights[index].sum()), cuts


def fit_hmm(
    key: Array,
    data: ArrayLike,
    marginals: Family,
    num_states: int,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Origin = "mean",
    num_starts: int = 10,
    max_steps: int = 500,
    tolerance: float = 1e-7,
    copula: str | type[Copula] = "wrapped_cauchy",
    fold: bool | str | Sequence[bool] = False,
    missing: str = "raise",
) -> FitResult:
    """Fit an `HMM` with TWCM or stereographic t emissions by EM. It works inside `jit` and `vmap`.

    The most visited state comes first. No probability of the chain is estimated below
    1 / (K (n + 1)), where n counts the sequences for `initial`, and the moves for `transition`.

    Args:
        key: a JAX random key, for the starts. Every data set of a batch uses the same one.
        data: shape (..., length, d), at equal steps of time. A row that holds NaN is missing.
            Leading axes are independent fits. A list of sequences of any lengths, or a `Dataset`
            with groups, shares one model.
        marginals, dependence, origin, copula, fold: as in `fit`. Each state has its own hub.
        missing: "integrate" uses the other cells of a row that holds NaN.
        method, num_starts, max_steps, tolerance: as in `fit_mixture`, and so are the result's
            `history` and the guard against collapse.

    Raises:
        ValueError: as `fit` does.
    """
    inputs, firsts = prepare_series(data, 1, parse_missing(missing))
    step = parse_step(
        marginals, inputs.size, copula, dependence,
        fold=fold, origin=origin, method=method, missing=missing,
    )  # fmt: skip
    options = num_states, "num_states", num_starts, max_steps, tolerance
    return run_series(_HiddenMarkovEM.parse(step, *options), inputs, firsts, require_key(key))
