"""Any of the package's models as a NumPyro distribution."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_count
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import Module
from twcm_jax._models.anatomy import (
    decodable,
    event_mask,
    exact_divergence,
    exactly,
    is_smooth,
    margins_of,
)
from twcm_jax._models.series.process import Process
from twcm_jax.numpyro._borrowed import Borrowed
from twcm_jax.numpyro._support import Range, support_of


class Adapter(dist.Distribution):
    """A model in NumPyro's terms. The model itself is `.model`."""

    pytree_data_fields: tuple[str, ...] = ("model", "observed")
    pytree_aux_fields = ("_length", "_expanded")
    model: Any
    observed: Array | None  # it has as many batch axes as the model
    _length: int | None
    _expanded: Shape  # the size of each batch axis that `expand` stretched, and 1 for the others

    def __init__(
        self,
        model: Any,
        length: int | None = None,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.model, self._length, self._expanded = model, length, ()
        self.observed = None
        if observed is not None:
            if length is not None:
                raise ValueError("a time series takes no observed; mark its gaps with NaN")
            mask = event_mask(observed, model.event_shape, model.batch_shape)
            rank = max(mask.ndim - len(model.event_shape), len(model.batch_shape))
            self.model, self.observed = _padded(model, mask, rank)
        time = () if length is None else (length,)
        # The model has checked its own parameters.
        super().__init__(self.batch_shape, time + model.event_shape, validate_args=False)
        self._validate_args = (
            dist.Distribution._validate_args if validate_args is None else validate_args
        )

    @property
    def batch_shape(self) -> Shape:
        # Read from the arrays, so that it is still right after `vmap` and `scan`.
        shape = self.model.batch_shape
        if self.observed is not None:
            shape = np.broadcast_shapes(shape, self.observed.shape[: len(shape)])
        return np.broadcast_shapes(shape, self._expanded[-len(shape) :]) if shape else ()

    @property
    def support(self) -> Any:
        return support_of(_ranges(self.model, self.event_dim), self.event_dim)

    @property
    def has_rsample(self) -> bool:
        return is_smooth(self.model)

    def __repr__(self) -> str:
        return f"<NumPyro distribution of batch shape {self.batch_shape}: {self.model!r}>"

    def expand(self, batch_shape: Sequence[int]) -> Self:
        # The parameters are not copied out: a von Mises CDF is far cheaper with one κ than many.
        shape, old = tuple(batch_shape), self.batch_shape
        if len(shape) < len(old):
            raise ValueError(f"cannot expand the batch shape {old} to {shape}")
        shape = arrays.broadcast_shapes(distribution=old, wanted=shape)
        new = copy.copy(self)
        new.model, new.observed = _padded(self.model, self.observed, len(shape))
        own = new.model.batch_shape
        new._expanded = tuple(s if o == 1 else 1 for s, o in zip(shape, own, strict=True))
        return new

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        if self._length is not None and np.shape(value)[-self.event_dim :] != self.event_shape:
            wanted = ", ".join(map(str, self.event_shape))
            raise ValueError(f"the series must have shape (..., {wanted}), not {np.shape(value)}")
        masks = () if self.observed is None else (self.observed,)
        return self._stretch(self.model.log_prob(value, *masks))

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        shape, own = self.batch_shape, self.model.batch_shape
        shared = next((i for i, size in enumerate(own) if size != 1), len(own))
        model = (self.model[(0,) * shared] if shared else self.model)._broadcast(shape[shared:])
        options = {} if self._length is None else {"length": self._length}
        draws = model.sample(key, arrays.as_shape(sample_shape) + shape[:shared], **options)
        # A part of the pathwise gradient would be counted twice by a score-function estimator.
        return draws if self.has_rsample else jax.lax.stop_gradient(draws)

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        point = decodable(self.model, self.observed).mode()
        return jnp.broadcast_to(point, self.batch_shape + self.event_shape)

    def entropy(self) -> Array:
        """The exact entropy. Where there is none, `.model.entropy(key)` estimates it."""
        with exactly("entropy"):
            return self._stretch(decodable(self.model, self.observed).entropy())

    def cdf(self, value: ArrayLike) -> Array:
        return self._stretch(self._scalar("cdf")(value))

    def icdf(self, q: ArrayLike) -> Array:
        return self._stretch(self._scalar("icdf")(q))

    def _scalar(self, method: str) -> Any:
        if self.event_shape or not hasattr(self.model, method):
            raise NotImplementedError(f"a {type(self.model).__name__} has no {method}")
        return getattr(self.model, method)

    def _stretch(self, values: Array) -> Array:
        shape = arrays.broadcast_shapes(points=values.shape, distribution=self.batch_shape)
        return arrays.broadcast_to(values, shape)


@dist.kl_divergence.register(Adapter, Adapter)
def _divergence(p: Adapter, q: Adapter) -> Array:
    values = exact_divergence(*(decodable(d.model, d.observed) for d in (p, q)))
    return p._stretch(q._stretch(values))


def _padded(model: Module, mask: Array | None, rank: int) -> tuple[Module, Array | None]:
    """A model and its mask, each with this many batch axes."""
    model = model._broadcast((1,) * (rank - len(model.batch_shape)) + model.batch_shape)
    if mask is None:
        return model, None
    return model, jnp.expand_dims(mask, range(rank + len(model.event_shape) - mask.ndim))  # type: ignore[attr-defined]


def as_distribution(
    model: Distribution | Process, *, length: int | None = None, observed: ArrayLike | None = None
) -> dist.Distribution:
    """Any model of this package as a NumPyro distribution, with its batch shape and its support.

    Args:
        model: a marginal, copula, TWCM, stereographic t, mixture, conditional, MNNTS or series.
        length: for a time series, the number of steps. A whole series is then one event.
        observed: bools like the data of an observed site. Its other cells are integrated out.
    """
    if not isinstance(model, Distribution | Process):
        hint = "; pass its .model" if hasattr(model, "model") else ""
        raise ValueError(f"model must be a twcm_jax model, not {type(model).__name__}{hint}")
    if isinstance(model, Process) != (length is not None):
        verb = "needs a" if length is None else "is not a time series, so it takes no"
        raise ValueError(f"{type(model).__name__} {verb} length")
    return Adapter(
        model, None if length is None else require_count(length, "length"), observed=observed
    )


def unwrap(value: Any) -> Any:
    """The model inside one of these distributions. Anything else is left as it is."""
    if not isinstance(value, Adapter):
        return value
    if value.observed is not None:
        raise ValueError(
            "a part cannot have its own mask; give observed= to the whole distribution"
        )
    return value.model._broadcast(value.batch_shape)


def _ranges(model: Any, event_dim: int) -> list[Range]:
    circular = np.broadcast_to(model._circular(), model.event_shape or (1,))
    margins: Sequence[Any] = margins_of(model) or [None] * len(circular)
    rank = len(model.batch_shape)

    def linear(marginal: Any) -> Range:
        if marginal is None:
            return None, None
        if isinstance(marginal, Borrowed) and not np.isfinite(marginal.support).any():
            ends = zip(marginal._ends(), marginal._bounded, strict=True)
            low, high = (end if bounded else None for end, bounded in ends)
            return widest(low, marginal, jnp.min), widest(high, marginal, jnp.max)
        lower, upper = (float(end) if math.isfinite(end) else None for end in marginal.support)
        return lower, upper

    def widest(end: Any, marginal: Borrowed, reduce: Any) -> Any:
        """An end that depends on the parameters, over all of a mixture's components."""
        if end is None:
            return None
        end = reduce(end + marginal._zero, tuple(range(rank, marginal._zero.ndim)))
        return end.reshape(end.shape + (1,) * event_dim)

    return [None if angle else linear(m) for angle, m in zip(circular, margins, strict=True)]
