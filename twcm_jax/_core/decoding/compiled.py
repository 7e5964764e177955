"""The compiled forms of a distribution's decoding methods, for any batch shape."""

import math
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape
from twcm_jax._core.decoding import mode_search, tempering
from twcm_jax._core.decoding.chunks import over_models
from twcm_jax._core.devices import tuned_jit

if TYPE_CHECKING:
    from twcm_jax._core.distribution import Distribution


@partial(tuned_jit, static_argnums=())
def mode(model: "Distribution") -> Array:
    model = model._for_use(model.dtype)
    return over_models(mode_search.find_mode, [model], model.batch_shape, mode_search.DRAWS)


@partial(tuned_jit, static_argnums=(3,))
def tempered(model: "Distribution", key: Array, temperature: Array, sample_shape: Shape) -> Array:
    shape, count = model.batch_shape, math.prod(sample_shape)
    args = model._for_use(model.dtype), _keys(key, shape), jnp.broadcast_to(temperature, shape)
    x = over_models(partial(tempering.draw_tempered, count), args, shape, count + tempering.FEWEST)
    return jnp.moveaxis(x, len(shape), 0).reshape(sample_shape + shape + model.event_shape)


@partial(tuned_jit, static_argnums=(2,))
def entropy(model: "Distribution", key: Array | None, count: int) -> Array:
    args = model._for_use(model.dtype), _keys(key, model.batch_shape)
    return over_models(lambda p, key: p._entropy(key, count), args, model.batch_shape, count)


@partial(tuned_jit, static_argnums=(3,))
def divergence(
    model: "Distribution", other: "Distribution", key: Array | None, count: int
) -> Array:
    shape = arrays.broadcast_shapes(model=model.batch_shape, other=other.batch_shape)
    pair = (part._for_use(arrays.float_dtype(model, other)) for part in (model, other))
    args = *(part._broadcast(shape) for part in pair), _keys(key, shape)
    return over_models(lambda p, q, key: p._divergence(q, key, count), args, shape, count)


def _keys(key: Array | None, shape: Shape) -> Array | None:
    return key if key is None or not shape else jax.random.split(key, shape)
