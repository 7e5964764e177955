"""What the adapters for other libraries need to know about any model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import NeedsKey, require_mask
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.joint import Subset
from twcm_jax._core.module import Module
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.mnnts import MNNTS
from twcm_jax._models.series.hmm import HMM


def is_smooth(model: Module) -> bool:
    """Whether draws are continuous in the parameters, with no choice or rejection on the way."""
    if isinstance(model, Subset):
        return is_smooth(model._model)
    return not isinstance(model, Mixture | HMM | MNNTS)


def margins_of(model: Module) -> Sequence[Marginal] | None:
    """Marginals with the same supports as the model's variables, if it has any."""
    if isinstance(model, Marginal):
        return [model]
    if isinstance(model, Subset):
        whole = margins_of(model._model)
        return whole and [whole[i] for i in model._variables]
    for name in ("components", "emissions", "marginal", "_marginal"):
        if name in model._fields:
            return margins_of(getattr(model, name))
    return getattr(model, "marginals", None)


def event_mask(observed: ArrayLike, event_shape: Shape, batch_shape: Shape) -> Array:
    """A user's `observed`, checked to be batch axes that suit a model's and then its event."""
    mask = jnp.asarray(require_mask(observed))
    if event_shape:
        mask = jnp.atleast_1d(mask)
        arrays.require_last_axis(mask, (*event_shape, 1), "observed")
    batch = mask.shape[: mask.ndim - len(event_shape)]
    arrays.broadcast_shapes(observed=batch, parameters=batch_shape)
    return jnp.broadcast_to(mask, batch + event_shape)


def decodable(model: Module, mask: object) -> Distribution:
    """The model, if a wrapper with this mask has a mode, an entropy and divergences."""
    if mask is not None or not isinstance(model, Distribution):
        raise NotImplementedError(
            "a time series, or a distribution with observed=, has no mode, entropy or KL divergence"
        )
    return model


@contextmanager
def exactly(method: str) -> Iterator[None]:
    """Other libraries pass no random key, and fall back on draws after a `NotImplementedError`."""
    try:
        yield
    except NeedsKey:
        raise NotImplementedError(
            f"this {method} has no closed form; .model.{method} estimates it, given a random key"
        ) from None


def exact_divergence(p: Distribution, q: Distribution) -> Array:
    kinds = [np.broadcast_to(m._circular(), m.event_shape).tolist() for m in (p, q)]
    if kinds[0] != kinds[1]:
        raise NotImplementedError("a KL divergence needs two models of the same kinds of variable")
    with exactly("kl_divergence"):
        return p.kl_divergence(q)
