"""The public face that every distribution shares. Batching and dtypes are handled here, once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_key
from twcm_jax._core.devices import with_free_layout
from twcm_jax._core.module import Module
from twcm_jax._core.rows import each_row, working_set
from twcm_jax._numerics.fusion import sealed


@partial(jax.jit, static_argnums=(0, 1))
def _apply(method: Callable[..., Any], event_rank: int, module: Module, x: Array) -> Any:
    ranks = len(module.batch_shape), x.ndim - event_rank

    def apply(module: Module, x: Array) -> Any:
        x = jnp.expand_dims(x, range(max(ranks) - ranks[1]))
        return method(module._astype(x.dtype)._with_rank(max(ranks)), x)

    return with_free_layout(apply, (module, x), ranks, max(ranks))


def _log_prob(distribution: "Distribution", x: Array) -> Array:
    def evaluate(distribution: "Distribution", x: Array) -> Array:
        return sealed(distribution._log_prob(x))

    shape = x.shape[: x.ndim - len(distribution.event_shape)]
    if distribution.batch_shape or math.prod(shape) <= 2 * working_set():
        return evaluate(distribution, x)
    rows = x.reshape(-1, *distribution.event_shape)
    return each_row(evaluate, distribution, rows).reshape(shape)


@partial(jax.jit, static_argnums=2)
def _draw(distribution: "Distribution", key: Array, sample_shape: Shape) -> Array:
    shape = sample_shape + distribution.batch_shape

    def draw(distribution: "Distribution", key: Array) -> Array:
        return distribution._astype(distribution.dtype)._with_rank(len(shape))._sample(key, shape)

    return with_free_layout(
        draw, (distribution, key), (len(distribution.batch_shape), 0), len(shape)
    )


class Distribution(Module):
    """Subclasses write `_log_prob` and `_sample`. These see parameters of the same dtype and rank
    as the points, so they are plain elementwise formulas.
    """

    @property
    def event_shape(self) -> Shape:
        return ()

    @property
    def num_params(self) -> int:
        """The number of free continuous parameters."""
        return jax.eval_shape(lambda d: d[(0,) * len(d.batch_shape)]._to_free(), self).size

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density, per radian for angles. `x` broadcasts against the batch shape."""
        return self._call(_log_prob, self._points(x))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`, with angles in [-π, π)."""
        return _draw(self, require_key(key), arrays.as_shape(sample_shape))

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws for `shape`, which already ends with the batch shape."""
        raise NotImplementedError

    def _to_free(self) -> Array:
        """The continuous parameters of an unbatched distribution, as an unconstrained vector."""
        raise NotImplementedError

    def _with_free(self, free: Array) -> Self:
        """The inverse of `_to_free`. Discrete choices, such as the hub, are kept from `self`."""
        raise NotImplementedError

    def _escaped(self) -> Array:
        """Whether the parameters have run towards a limit that is no member of the family."""
        return jnp.zeros(self.batch_shape, bool)

    def _on_edge(self) -> Array:
        """Whether the parameters lie on an edge that does belong to the family."""
        return jnp.zeros(self.batch_shape, bool)

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        """The cells of a table of an unbatched distribution's parameters, given column names."""
        return [[repr(self)]]

    def _circular(self) -> Any:
        """Which coordinates are angles: a bool, or one for each entry of the event."""
        return True

    def _array(self, value: ArrayLike, name: str) -> Any:
        """`value` in its own float dtype, or in that of the parameters if it has none."""
        dtype = arrays.float_dtype(value, default=self.dtype)
        return arrays.cast(arrays.as_numbers(value, name), dtype)

    def _points(self, x: ArrayLike) -> Any:
        """Check the points that a user passed in."""
        x = self._array(x, "x")
        if self.event_shape:
            arrays.require_last_axis(x, self.event_shape, "x")
        # Traced NaN needs no help to come out as NaN.
        if arrays.is_concrete(x) and not np.isfinite(np.asarray(x)).all():
            linear = ~np.array(self._circular())
            arrays.require(
                lambda x: np.isfinite(x) | (linear & ~np.isnan(x)),
                "x must not hold NaN or an infinite angle",
                x,
            )
        return x

    def _call(self, method: Callable[..., Any], x: Any, event_rank: int | None = None) -> Any:
        """Run `method(self, x)` compiled, with the dtype of `x` and with matching ranks."""
        event_rank = len(self.event_shape) if event_rank is None else event_rank
        arrays.broadcast_shapes(points=x.shape[: x.ndim - event_rank], parameters=self.batch_shape)
        return _apply(method, event_rank, self, x)


def show(value: Any) -> str:
    """A parameter, for a `repr`."""
    if not (hasattr(value, "shape") and arrays.is_concrete(value)):
        return repr(value)
    if value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(
        np.asarray(value), separator=", ", formatter={"all": lambda v: f"{v:.5g}"}
    ).replace("\n", "")
