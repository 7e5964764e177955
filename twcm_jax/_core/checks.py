"""Checks of the options that several public functions share."""

import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._numerics import shares


def require_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}")
    return int(value)


def require_tolerance(value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"tolerance must be a finite number that is not negative; got {value!r}")
    return float(value)


def require_key(key: Any) -> Array:
    """One typed key, from either of JAX's two forms."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif shape == (2,) and dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    got = type(key).__name__ if shape is None else f"an array of {dtype} with shape {shape}"
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {got}")


class NeedsKey(ValueError):
    """An expectation has no closed form, and no random key was given to estimate it with."""


def split_key(key: Array | None, count: int) -> list[Array | None]:
    """Keys for the parts of an expectation, which need none where they have a closed form."""
    return [None] * count if key is None else list(jax.random.split(key, count))


def require_level(level: ArrayLike, dtype: Any) -> Any:
    level = arrays.cast(arrays.as_numbers(level, "level"), dtype)
    return arrays.require(lambda p: (p > 0) & (p < 1), "level must be above 0 and below 1", level)


def log_shares(weights: Any, name: str) -> Array:
    """The logarithms of weights that are scaled to sum to 1 along their last axis."""
    weights = arrays.require(
        lambda w: arrays.finite(w) & (w >= 0) & (w.sum(-1, keepdims=True) > 0),
        f"{name} must be finite, not negative, and not all zero",
        weights,
    )
    return shares.to_log(weights / weights.sum(-1, keepdims=True))


def require_probabilities(p: Any) -> Any:
    return arrays.require(lambda p: (p >= 0) & (p <= 1), "p must be between 0 and 1", p)


def require_mask(observed: ArrayLike) -> Any:
    """An array of bools. A network's masks are often 0 and 1, which are accepted too."""
    mask = arrays.as_numbers(observed, "observed")
    if mask.dtype != bool and arrays.is_concrete(mask):
        arrays.require(lambda m: (m == 0) | (m == 1), "observed must hold True or False", mask)
    return mask if mask.dtype == bool else mask != 0


def parse_missing(missing: str) -> bool:
    """Whether a NaN cell is to be integrated out."""
    arrays.require_choice(missing, ("raise", "integrate"), "option for missing")
    return missing == "integrate"
