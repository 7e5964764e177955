"""The recursions of a hidden Markov chain, over sequences laid end to end.

They work on logarithms, so no likelihood ratio underflows, and rescale at every step, so rounding
does not grow with the length. A step costs K² operations and keeps K numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from twcm_jax._models.series.sequences import last_steps, latest
from twcm_jax._numerics.shares import bounded_exp


def _lowest(x: Array) -> float:
    """Stands for log 0, whose gradients would be NaN. A few of them can be added."""
    return float(jnp.finfo(x.dtype).min) / 16


def _rescaled(logs: Array) -> Array:
    return logs - lax.stop_gradient(logs.max(-1, keepdims=True))


def _messages(
    combine: Callable[..., Array], first: Array, transition: Array, evidence: Array, starts: Array
) -> Array:
    """What the steps before each one say about its state, up to a constant."""

    def step(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        message = jnp.where(row[1], first, combine(known[:, None] + transition, axis=0))
        return _rescaled(message + row[0]), message

    start = jnp.zeros_like(evidence[0] + first)
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, (evidence, starts))[1]


class Posterior(NamedTuple):
    terms: Array  # (T,): each step's log-likelihood given its past
    states: Array  # (T, K): the probability of each state, given its whole sequence
    ahead: Array  # (T, K): the forward messages


class Chain(NamedTuple):
    """Logarithms of the first state's law (K,), of the transitions (K, K), and of each step's
    likelihood in each state (T, K), from which `peak` (T,) has been taken out.
    """

    initial: Array
    transition: Array
    evidence: Array
    peak: Array
    starts: Array

    @classmethod
    def of(cls, initial: Array, transition: Array, logs: Array, seen: Array, starts: Array) -> Self:
        """From each state's log-density at each step, of shape (K, T)."""
        evidence = jnp.where(seen[None], logs, 0).T
        lowest = _lowest(evidence)
        peak = lax.stop_gradient(evidence.max(1))
        evidence = evidence - jnp.where(peak == -jnp.inf, 0, peak)[:, None]
        initial, transition, evidence = (
            jnp.maximum(a, lowest) for a in (initial, transition, evidence)
        )
        return cls(initial, transition, evidence, peak, starts)

    def terms(self, initial: Array, transition: Array) -> Array:
        """Each step's log-likelihood given its past.

        Args:
            initial, transition: as `of` was given them. A sequence's sum takes from these its
                derivatives in the probabilities that are 0; see `_numerics.shares`.
        """
        terms = self._terms(self._ahead(logsumexp))
        return _with_slopes_at_zero(terms, initial, transition, lax.stop_gradient(self))

    def filtered(self) -> Array:
        """The probability of each state, given its sequence so far."""
        ahead = self._ahead(logsumexp)
        broken = latest(~self._possible(ahead)) >= latest(self.starts)
        return jnp.where(broken[:, None], jnp.nan, jax.nn.softmax(ahead + self.evidence))

    def smoothed(self) -> Array:
        _, states, ahead = self.posterior()
        return jnp.where(self._broken(ahead)[:, None], jnp.nan, states)

    def posterior(self) -> Posterior:
        ahead, behind = self._ahead(logsumexp), self._behind()
        states = jax.nn.softmax(ahead + self.evidence + behind)
        return Posterior(self._terms(ahead), states, ahead)

    def moves(self, posterior: Posterior, counted: Array) -> Array:
        """The expected number of each transition into the `counted` steps, none of them a start.

        It leaves the logarithms, so no transition may be nearly impossible.
        """
        _, states, ahead = posterior
        before = jnp.exp(_rescaled(ahead + self.evidence))[:-1]
        after = jnp.where(counted[:, None], states * jnp.exp(-ahead), 0)[1:]
        return jnp.exp(self.transition) * jnp.matmul(before.T, after, precision="highest")

    def best_path(self) -> Array:
        """The Viterbi path, or -1 throughout a sequence that has no likelihood."""
        ahead = self._ahead(jnp.max)

        def step(following: Array, row: Any) -> tuple[Array, Array]:
            score = row[0] + jnp.where(row[1], 0, self.transition[:, following])
            state = score.argmax().astype(jnp.int32)
            return state, state

        rows = ahead + self.evidence, last_steps(self.starts)
        path = lax.scan(step, jnp.zeros_like(ahead[0, 0], jnp.int32), rows, reverse=True)[1]
        return jnp.where(self._broken(ahead), -1, path)

    def _ahead(self, combine: Callable[..., Array]) -> Array:
        return _messages(combine, self.initial, self.transition, self.evidence, self.starts)

    def _behind(self) -> Array:
        """The forward pass on the reversed steps, with the transposed matrix."""
        first, ends = jnp.zeros_like(self.initial), last_steps(self.starts)[::-1]
        return _messages(logsumexp, first, self.transition.T, self.evidence[::-1], ends)[::-1]

    def _terms(self, ahead: Array) -> Array:
        gain = logsumexp(ahead + self.evidence, axis=1) - logsumexp(ahead, axis=1)
        return jnp.where(gain < _lowest(gain) / 2, -jnp.inf, gain + self.peak)

    def _possible(self, ahead: Array) -> Array:
        return (ahead + self.evidence).max(1) > _lowest(ahead) / 2

    def _broken(self, ahead: Array) -> Array:
        """Which steps belong to a sequence whose likelihood is 0 or NaN."""
        which = jnp.cumsum(self.starts) - 1
        return jnp.zeros_like(self.starts).at[which].max(~self._possible(ahead))[which]


@jax.custom_jvp
def _with_slopes_at_zero(terms: Array, initial: Array, transition: Array, chain: Chain) -> Array:
    return terms


@_with_slopes_at_zero.defjvp
def _slopes_at_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms, *logs, chain = primals
    zeros = [a == -jnp.inf for a in logs]
    first, moves = (jnp.where(z, t, 0) for z, t in zip(zeros, tangents[1:3], strict=True))

    def odds() -> tuple[Array, Array]:
        """The weight of each state before a step and after it, but for the move between them."""
        ahead, onward = chain._ahead(logsumexp), chain.evidence + chain._behind()
        before = jnp.roll(jnp.exp(_rescaled(ahead + chain.evidence)), 1, axis=0)
        after = bounded_exp(onward - logsumexp(ahead + onward, axis=1, keepdims=True))
        # `_terms` divides each step by its total probability, to which the new move adds.
        return before, after - jnp.exp(-logsumexp(ahead, axis=1, keepdims=True))

    nothing = jnp.zeros_like(chain.evidence + chain.initial[None] + chain.transition[:1])
    before, after = lax.cond(zeros[0].any() | zeros[1].any(), odds, lambda: (nothing, nothing))
    inflow = jnp.matmul(before, moves, precision="highest")
    inflow = jnp.where(chain.starts[:, None], first[None], inflow)
    return terms, tangents[0] + (inflow * after).sum(1)
