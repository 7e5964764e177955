"""Conversion, dtype rules and value checks for what users pass in."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._numerics import threefry
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import eps

# Whatever NumPy or JAX can turn into an array, nested sequences of tracers included.
ArrayLike = Any
Shape = tuple[int, ...]


def is_concrete(*trees: Any) -> bool:
    """Whether this process can read every value now: none is traced or held by another host."""
    return not any(
        isinstance(leaf, jax.core.Tracer)
        or (isinstance(leaf, Array) and not leaf.is_fully_addressable)
        for leaf in jax.tree.leaves(trees)
    )


def as_numbers(value: ArrayLike, name: str) -> Any:
    """A real array, left on the host unless it already holds JAX values."""
    array: Any
    try:
        if isinstance(value, Array):
            array = value
        elif is_concrete(value):
            array = np.asarray(value)
            if array.dtype.kind in "OSU":
                array = array.astype(float)
        else:
            array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, but its dtype is {array.dtype}")
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def float_dtype(*trees: Any, default: Any = float) -> np.dtype:
    """The widest float dtype among the arrays given. Python numbers and integers have no say."""
    dtypes = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    widest = jnp.result_type(np.float32, *dtypes) if dtypes else default
    return jax.dtypes.canonicalize_dtype(widest)


def cast(array: Any, dtype: Any) -> Any:
    """`array.astype(dtype)` that neither copies nor dispatches when there is nothing to do."""
    same = array.dtype == dtype and not getattr(array, "weak_type", False)
    return array if same else array.astype(dtype)


def require(valid: Callable[..., Any], message: str, value: Any, *others: Any) -> Any:
    """Raise where concrete values fail `valid`; under a trace, turn the failures into NaN."""
    if not is_concrete(value, others):
        return value * jnp.where(valid(value, *others), 1, jnp.nan).astype(value.dtype)
    host = np.asarray(value)
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        passed = np.asarray(valid(host, *map(np.asarray, others)))
    if passed.all():
        return value
    index = tuple(int(i) for i in np.argwhere(~passed)[0])
    where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    more = f" (and {(~passed).sum() - 1} more)" if (~passed).sum() > 1 else ""
    raise ValueError(f"{message}; got {host[index]}{where}{more}")


def finite(x: Any) -> Any:
    """`isfinite` for NumPy and traced arrays alike."""
    return abs(x) < np.inf


def require_choice(value: Any, choices: Collection[str], name: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; use one of {', '.join(choices)}")


def require_last_axis(array: Any, sizes: Sequence[int], name: str) -> None:
    if array.ndim == 0 or array.shape[-1] not in sizes:
        wanted = " or ".join(f"(..., {size})" for size in sizes)
        raise ValueError(f"{name} must have shape {wanted}, but has shape {array.shape}")


def broadcast_shapes(**shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these batch shapes do not broadcast together: {listed}") from None


def broadcast_to(array: Any, shape: Shape) -> Any:
    if array.shape == shape:
        return array
    return (jnp if isinstance(array, Array) else np).broadcast_to(array, shape)


def as_shape(shape: int | Sequence[int]) -> Shape:
    sizes = (shape,) if isinstance(shape, int | np.integer) else shape
    if not isinstance(sizes, Sequence) or not all(
        isinstance(size, int | np.integer) and size >= 0 for size in sizes
    ):
        raise ValueError(f"sample_shape must be whole numbers that are not negative; got {shape}")
    return tuple(int(size) for size in sizes)


def unstack(x: Array) -> tuple[Array, ...]:
    """The columns of the last axis."""
    return tuple(x[..., i] for i in range(x.shape[-1]))


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, on which JAX would compile each step; otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def stack(columns: Sequence[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def open_uniform(key: Array, shape: Shape, dtype: Any) -> Array:
    """Uniform draws on (0, 1), at the centres of the generator's cells, so never 0 or 1."""
    draws = threefry.uniform(key, shape, dtype)
    return stored(draws + eps(draws) / 2)


def stratified_uniform(key: Array, count: int, dtype: Any) -> Array:
    """One uniform draw from each of `count` equal parts of (0, 1)."""
    draws = (jnp.arange(count, dtype=dtype) + open_uniform(key, (count,), dtype)) / count
    return jnp.minimum(draws, 1 - eps(draws) / 2)
