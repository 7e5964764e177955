"""Bijections from the reals onto a model's support."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import util

from twcm_jax._core.arrays import stack
from twcm_jax._core.distribution import Distribution
from twcm_jax._models.anatomy import margins_of
from twcm_jax._models.mixture import Mixture
from twcm_jax._numerics.circle import PI, offset, wrap


class _Turn(tfb.AutoCompositeTensorBijector):
    """Takes offsets in (-π, π) to the angles about `centre`, and leaves linear variables alone."""

    def __init__(self, centre: Array, circular: tuple[bool, ...], name: str = "turn") -> None:
        parameters = dict(locals())
        self._centre, self._circular = centre, circular
        super().__init__(
            forward_min_event_ndims=1, is_constant_jacobian=True, parameters=parameters, name=name
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any) -> dict[str, Any]:
        return {"centre": util.ParameterProperties(event_ndims=1)}

    def _on_angles(self, function: Any, x: Array) -> Array:
        x, centre, circular = jnp.broadcast_arrays(x, self._centre, np.array(self._circular))
        return jnp.where(circular, function(x, centre), x)

    def _forward(self, x: Array) -> Array:
        return self._on_angles(lambda x, centre: wrap(x + centre), x)

    def _inverse(self, y: Array) -> Array:
        # A point on the cut has no finite image, so it is moved just inside.
        end = PI * (1 - 4 * float(jnp.finfo(y.dtype).eps))
        return self._on_angles(lambda y, centre: jnp.clip(offset(y, centre), -end, end), y)

    def _forward_log_det_jacobian(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)


def onto_support(model: Distribution) -> tfb.Bijector:
    """It must cut each circle, and does so opposite `loc`: a cut at ±π would split the mass of an
    angle such as a peptide bond's ω into two distant halves.
    """
    circular = tuple(map(bool, np.broadcast_to(model._circular(), model.event_shape or (1,))))
    margins = margins_of(model) or ()
    intervals = [(-PI, PI) if angle else margins[i].support for i, angle in enumerate(circular)]
    each = [_onto_interval(*np.array(ends, model.dtype)) for ends in intervals]
    steps = [_Turn(_centres(model), circular), tfb.Blockwise(each, maybe_changes_size=False)]
    if not model.event_shape:
        steps = [tfb.Reshape([], [1]), *steps, tfb.Reshape([1], [])]
    return tfb.Chain(steps)


def _centres(model: Distribution) -> Array:
    """Each angle's location, along a last axis. A mixture's are those of its heaviest component."""
    if isinstance(model, Mixture):
        heaviest = model.log_weights.argmax(-1)[..., None, None]
        return jnp.take_along_axis(_centres(model.components), heaviest, -2)[..., 0, :]
    shape = model.batch_shape + (model.event_shape or (1,))
    zero, margins = jnp.zeros(model.batch_shape, model.dtype), margins_of(model)
    if margins and margins[0].batch_shape == model.batch_shape:
        return stack([zero + (m.loc if m.circular else 0) for m in margins])  # type: ignore[attr-defined]
    return jnp.reshape(getattr(model, "loc", jnp.zeros(shape, model.dtype)), shape)


def _onto_interval(low: np.floating, high: np.floating) -> tfb.Bijector:
    if math.isfinite(low) and math.isfinite(high):
        return tfb.Sigmoid(low, high)
    if math.isfinite(low):
        return tfb.Softplus(low=low)
    if math.isfinite(high):
        return tfb.Chain([tfb.Shift(high), tfb.Scale(-np.ones_like(high)), tfb.Softplus()])
    return tfb.Identity()
