"""The public face that the time series models share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_count, require_key
from twcm_jax._core.module import Module
from twcm_jax._models.series import sequences


@partial(jax.jit, static_argnums=(0, 1))
def _over_series(
    method: Callable[..., Any], shape: Shape, model: Any, x: Array, starts: Array, *rest: Any
) -> Any:
    # Inside a user's `jit` this is a constant, which XLA would spend seconds folding.
    rest = (lax.optimization_barrier(starts), *rest)
    x = jnp.broadcast_to(x, shape + x.shape[-1 - len(model.event_shape) :])
    return _over_batch(lambda m, x: method(m, x, *rest), shape, model._for_use(x.dtype), x)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _over_keys(
    method: Callable[..., Any], shape: Shape, length: int, model: Any, key: Array
) -> Any:
    keys = jax.random.split(key, shape)
    return _over_batch(
        lambda m, key: method(m, key, length), shape, model._for_use(model.dtype), keys
    )


def _over_batch(function: Callable[..., Any], shape: Shape, model: Any, items: Array) -> Any:
    own = len(model.batch_shape)
    for depth in range(len(shape)):
        function = jax.vmap(function, (0 if depth < own else None, 0))
    return function(model._broadcast(shape[len(shape) - own :]), items)


class Process(Module):
    """Subclasses write `_terms` and `_simulate`, for one unbatched model and one series."""

    @property
    def event_shape(self) -> Shape:
        """The shape of one step."""
        raise NotImplementedError

    @property
    def num_params(self) -> int:
        """The number of free continuous parameters."""
        one = jax.eval_shape(lambda: self[(0,) * len(self.batch_shape)])
        return jax.eval_shape(type(self)._to_free, one).size

    def log_prob(self, series: ArrayLike) -> Array:
        """The log-density of a whole series, per radian for angles. NaN marks a missing step.

        Args:
            series: shape (..., length) + `event_shape`, broadcast against the batch shape. A list
                of sequences of any lengths gives a value for each, along a first axis.
        """
        x, lengths = self._steps(series)
        terms = self._run(type(self)._terms, x, lengths)
        return terms.sum(-1) if lengths is None else sequences.totals(terms, lengths)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = (), *, length: int) -> Array:
        """Series of shape `sample_shape + batch_shape + (length,) + event_shape`."""
        return self._draw(type(self)._simulate, key, sample_shape, length)

    def _terms(self, x: Array, starts: Array) -> Array:
        """Each step's log-density given the past, and 0 in a gap. `starts` marks first steps."""
        raise NotImplementedError

    def _simulate(self, key: Array, length: int) -> Array:
        raise NotImplementedError

    def _to_free(self) -> Array:
        """As for a `Distribution`, like the next two."""
        raise NotImplementedError

    def _with_free(self, free: Array) -> Self:
        raise NotImplementedError

    def _circular(self) -> Any:
        raise NotImplementedError

    def _support(self, variable: int) -> tuple[float, float]:
        raise NotImplementedError

    def _escaped(self) -> Array:
        raise NotImplementedError

    def _score_steps(self, series: Any, by_cell: bool) -> Any:
        """Each step's log-density given the past. If `by_cell`, NaN leaves out only its cell."""
        return self._per_step(type(self)._terms, series)

    def _draw(self, method: Callable[..., Any], key: Array, sample_shape: Any, length: int) -> Any:
        shape = arrays.as_shape(sample_shape) + self.batch_shape
        return _over_keys(method, shape, require_count(length, "length"), self, require_key(key))

    def _steps(self, series: Any) -> tuple[Any, list[int] | None]:
        """Check what a user passed in. A list is joined, and comes with its lengths."""
        event, lengths = self.event_shape, None
        if (parts := sequences.as_sequences(series, len(event))) is not None:
            x, lengths = sequences.join(parts, event, self.dtype)
        else:
            series = sequences.lone_column(series, len(event))
            dtype = arrays.float_dtype(series, default=self.dtype)
            x = arrays.cast(arrays.as_numbers(series, "series"), dtype)
        time = x.ndim - len(event) - 1
        if time < 0 or x.shape[time + 1 :] != event or not x.shape[time]:
            wanted = ", ".join(["...", "length", *map(str, event)])
            raise ValueError(
                f"series must have shape ({wanted}) and at least one step, but has shape {x.shape}"
            )
        if arrays.is_concrete(x):
            linear = ~np.array(self._circular())
            message = "series must not hold an infinite angle (NaN marks a gap)"
            arrays.require(lambda x: linear | ~np.isinf(x), message, x)
        return x, lengths

    def _run(self, method: Callable[..., Any], x: Any, lengths: Any, *rest: Any) -> Any:
        """`method(self, x, starts, *rest)` over the batch."""
        time = x.ndim - len(self.event_shape) - 1
        shape = arrays.broadcast_shapes(series=x.shape[:time], parameters=self.batch_shape)
        starts = sequences.first_steps(lengths or [x.shape[time]])
        return _over_series(method, shape, self, x, starts, *rest)

    def _per_step(self, method: Callable[..., Array], series: Any) -> Any:
        """A result for each step: an array, or a list of them for a list of sequences."""
        x, lengths = self._steps(series)
        steps = self._run(method, x, lengths)
        return steps if lengths is None else sequences.split(steps, lengths, len(self.batch_shape))
