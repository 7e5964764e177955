"""What depends on whether an array is float32 or float64."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def by_precision(x: Array | np.ndarray, single: T, double: T) -> T:
    """Pick the setting that suits the dtype of `x`."""
    return double if x.dtype == np.float64 else single


def eps(x: Array | np.ndarray) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array | np.ndarray) -> float:
    return float(jnp.finfo(x.dtype).tiny)
