"""A hidden Markov model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import log_shares
from twcm_jax._core.distribution import Distribution, show
from twcm_jax._core.module import stack_modules, take
from twcm_jax._core.parameters import Label, Parameters
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._models.series.chain import Chain
from twcm_jax._models.series.process import Process
from twcm_jax._models.series.sequences import as_sequences, fill_gaps
from twcm_jax._numerics import shares


@saved_as("HMM")
class HMM(Process):
    """A hidden state follows a Markov chain, and each step is drawn from its state's distribution.

    A step that holds any NaN is missing: time passes, and nothing is seen. To use the rest of
    such a step, pass `observed`: bools like the series, whose other cells are integrated out.

    Args:
        initial: shape (..., K), the probabilities of the first state.
        transition: shape (..., K, K). Row i holds the probabilities of the state after i.
        emissions: a list of K models of one structure, or one model whose last batch axis is K.

    `initial` and each row of `transition` are scaled to sum to 1, and may hold zeros.
    """

    _fields = ("_log_initial", "_log_transition", "emissions")
    _shares = ("_log_initial", "_log_transition")
    _log_initial: Array
    _log_transition: Array
    emissions: Any

    def __init__(
        self,
        initial: ArrayLike,
        transition: ArrayLike,
        emissions: Distribution | Sequence[Distribution],
    ) -> None:
        if isinstance(emissions, Sequence):
            emissions = stack_modules(emissions, "emissions")
        if not isinstance(emissions, Distribution) or not emissions.batch_shape:
            raise ValueError(
                "emissions must be a list of models, or a model with a batch axis; "
                f"got {emissions!r}"
            )
        *batch, count = emissions.batch_shape
        initial = _log_shares(initial, (count,), emissions.dtype, "initial")
        transition = _log_shares(transition, (count, count), emissions.dtype, "transition")
        shape = arrays.broadcast_shapes(
            initial=initial.shape[:-1], transition=transition.shape[:-2], emissions=tuple(batch)
        )
        self._set(
            _log_initial=jnp.broadcast_to(initial, (*shape, count)),
            _log_transition=jnp.broadcast_to(transition, (*shape, count, count)),
            emissions=emissions._broadcast((*shape, count)),
        )

    @property
    def batch_shape(self) -> Shape:
        return self._log_initial.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.emissions.event_shape

    @property
    def num_states(self) -> int:
        """K, the number of hidden states."""
        return self._log_initial.shape[-1]

    @property
    def initial(self) -> Array:
        """The probabilities of the first state, of shape (..., K)."""
        return shares.probabilities(self._log_initial)

    @property
    def transition(self) -> Array:
        """The probability of moving from each row's state to each column's, (..., K, K)."""
        return shares.probabilities(self._log_transition)

    def log_prob(self, series: ArrayLike, observed: ArrayLike | None = None) -> Array:
        """The log-density of a whole series, or of each in a list, per radian for angles."""
        return Process.log_prob(*self._masked(series, observed))

    def state_probabilities(
        self, series: ArrayLike, *, smooth: bool = True, observed: ArrayLike | None = None
    ) -> Any:
        """The probability of each state at each step, of shape (..., length, K), gaps included.

        They are given the whole series, or with `smooth=False` only the steps up to each one. A
        list of sequences gives a list. A series that the model cannot produce gives NaN.
        """
        model, series = self._masked(series, observed)
        return model._per_step(HMM._smoothed if smooth else HMM._filtered, series)

    def most_likely_path(self, series: ArrayLike, *, observed: ArrayLike | None = None) -> Any:
        """The most probable sequence of states (Viterbi's), of shape (..., length).

        A list of sequences gives a list. A series that the model cannot produce gives -1.
        """
        model, series = self._masked(series, observed)
        return model._per_step(HMM._best_path, series)

    def sample_with_states(
        self, key: Array, sample_shape: int | Sequence[int] = (), *, length: int
    ) -> tuple[Array, Array]:
        """The series that `sample` gives for this key, and the states behind them."""
        return self._draw(HMM._simulate_states, key, sample_shape, length)

    def __repr__(self) -> str:
        logs = self._log_initial, self._log_transition
        initial, transition = (
            show(shares.probabilities(a) if isinstance(a, Array) else a) for a in logs
        )
        return f"HMM({initial}, {transition}, {self.emissions!r})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        rows = []
        for k, (first, moves) in enumerate(zip(self.initial, self.transition, strict=True)):
            listed = " ".join(f"{p:.4g}" for p in moves.tolist())
            rows.append([f"state {k}", f"initial {first:.4g}", f"transitions {listed}"])
            rows += [["  " + label, *rest] for label, *rest in self.emissions[k]._describe(names)]
        return rows

    def _circular(self) -> Any:
        return self.emissions._circular()

    def _support(self, variable: int) -> tuple[float, float]:
        return self.emissions._support(variable)

    def _score_steps(self, series: Any, by_cell: bool) -> Any:
        return Process._score_steps(
            _ByCell._new(**vars(self)) if by_cell else self, series, by_cell
        )

    def _masked(self, series: Any, observed: Any) -> tuple["HMM", Any]:
        """A model that integrates out NaN cells, and the series with NaN where nothing was seen."""
        if observed is None:
            return self, series

        def blank(x: ArrayLike, mask: ArrayLike) -> Any:
            x, mask = self.emissions._observed_points(x, mask)
            return (np if arrays.is_concrete(x, mask) else jnp).where(mask, x, np.nan)

        model = _ByCell._new(**vars(self))
        if (parts := as_sequences(series, len(self.event_shape))) is None:
            return model, blank(series, observed)
        if hasattr(series, "columns"):  # a `Dataset` with groups, whose mask is in its own order
            return model, replace(series, values=blank(series, observed))
        if len(observed) != len(parts):
            raise ValueError(f"observed must have a mask for each of the {len(parts)} sequences")
        return model, list(map(blank, parts, observed))

    def _observe(self, x: Array, starts: Array) -> Chain:
        x, seen = fill_gaps(x)
        logs = jax.vmap(lambda f: f._log_prob(x))(self.emissions)
        return Chain.of(self._log_initial, self._log_transition, logs, seen, starts)

    def _terms(self, x: Array, starts: Array) -> Array:
        return self._observe(x, starts).terms(self._log_initial, self._log_transition)

    def _smoothed(self, x: Array, starts: Array) -> Array:
        return self._observe(x, starts).smoothed()

    def _filtered(self, x: Array, starts: Array) -> Array:
        return self._observe(x, starts).filtered()

    def _best_path(self, x: Array, starts: Array) -> Array:
        return self._observe(x, starts).best_path()

    def _simulate(self, key: Array, length: int) -> Array:
        return self._simulate_states(key, length)[0]

    def _simulate_states(self, key: Array, length: int) -> tuple[Array, Array]:
        # Each draw depends smoothly on its own state's model. The states have no gradient.
        state_key, key = jax.random.split(key)

        def step(logs: Array, noise: Array) -> tuple[Array, Array]:
            state = (logs + noise).argmax().astype(jnp.int32)
            return self._log_transition[state], state

        noise = jax.random.gumbel(state_key, (length, self.num_states), self.dtype)
        states = lax.scan(step, self._log_initial, noise)[1]
        draws = jax.vmap(lambda f: f._sample(key, (length,)))(self.emissions)
        broken = jnp.isnan(self._log_initial).any() | jnp.isnan(self._log_transition).any()
        series = jnp.where(broken, jnp.nan, draws[states, jnp.arange(length)])
        return series, jnp.where(broken, -1, states)

    def _to_free(self) -> Array:
        logs = jnp.concatenate([self._log_initial[None], self._log_transition])
        each = jax.vmap(lambda f: f._to_free())(self.emissions)
        return jnp.concatenate([(logs[:, 1:] - logs[:, :1]).ravel(), each.ravel()])

    def _with_free(self, free: Array) -> Self:
        count = self.num_states
        odds, each = jnp.split(free, [count * count - 1])
        logs = shares.normalised(jnp.pad(odds.reshape(count + 1, count - 1), ((0, 0), (1, 0))))
        each = each.reshape(count, each.size // count)
        emissions = jax.vmap(lambda f, v: f._with_free(v))(self.emissions, each)
        return self._new(_log_initial=logs[0], _log_transition=logs[1:], emissions=emissions)

    def _escaped(self) -> Array:
        return self.emissions._escaped().any(-1)

    def _on_edge(self) -> Array:
        return self.emissions._on_edge().any(-1)

    def _named(self, like: Self) -> Parameters:
        states = range(self.num_states)
        each = jax.vmap(lambda f, g: f._named(g))(self.emissions, like.emissions)
        labels = [Label("initial", "weight"), *(Label(f"to_state{k}", "weight") for k in states)]
        chain, parts = jnp.column_stack([self.initial, self.transition]), []
        for k in states:
            own = Parameters.join(
                [Parameters.of(labels, chain[k], jnp.array(False)), take(each, k)]
            )
            parts.append(own.relabelled(component=k, part="state"))
        return Parameters.join(parts)

    @classmethod
    def _load(cls, node: Node) -> Self:
        initial = node.log_shares("log_initial", None)
        count = initial.shape[-1]
        return cls._new(
            _log_initial=initial,
            _log_transition=node.log_shares("log_transition", count, count),
            emissions=node.model("emissions", Distribution, count),
        )


class _ByCell(HMM):
    """The same model, for a series in which NaN leaves out one cell rather than its whole step."""

    def _observe(self, x: Array, starts: Array) -> Chain:
        columns, seen = self.emissions._cells(x)
        logs = jax.vmap(lambda f: f._log_rows(columns, seen))(self.emissions)
        return Chain.of(
            self._log_initial, self._log_transition, logs, jnp.ones_like(starts), starts
        )


def _log_shares(value: ArrayLike, event: Shape, dtype: Any, name: str) -> Array:
    given = arrays.cast(arrays.as_numbers(value, name), dtype)
    if given.shape[-len(event) :] != event:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, event))}) for {event[0]} states, "
            f"but has shape {given.shape}"
        )
    return log_shares(given, name)
