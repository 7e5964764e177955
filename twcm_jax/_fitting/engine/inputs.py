"""A user's data and weights, as arrays of known shape and dtype."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape


class Inputs(NamedTuple):
    data: Any  # (..., n, d), still on the host if it came from there
    weights: Any  # (..., n)
    names: tuple[str, ...] | None
    batch_shape: Shape


def prepare(data: ArrayLike, weights: ArrayLike | None, size: int | None = 3) -> Inputs:
    """Check the shape of an array, DataFrame or `Dataset`. A `size` of None allows any width."""
    names = tuple(map(str, data.columns)) if hasattr(data, "columns") else None
    if names is not None:
        data = _values(data, names)
    dtype = arrays.float_dtype(data)
    data = arrays.cast(arrays.as_numbers(data, "data"), dtype)
    if data.ndim < 2 or size not in (None, data.shape[-1]):
        hint = "; transpose it?" if data.ndim == 2 and len(data) == size else ""
        wanted = f"(..., rows, {size or 'columns'})"
        raise ValueError(f"data must have shape {wanted}, but has shape {data.shape}{hint}")
    rows = data.shape[-2]
    weights = np.ones(rows, dtype) if weights is None else arrays.as_numbers(weights, "weights")
    if weights.shape[-1:] != (rows,):
        raise ValueError(f"weights must have shape (..., {rows}), but has shape {weights.shape}")
    shape = arrays.broadcast_shapes(data=data.shape[:-2], weights=weights.shape[:-1])
    if 0 in shape:
        raise ValueError(f"there is no data set to fit: the batch shape is {shape}")
    return Inputs(data, arrays.cast(weights, dtype), names, shape)


def _values(table: Any, names: tuple[str, ...]) -> np.ndarray:
    values = np.asarray(table)
    if values.dtype.kind in "fiub":
        return values
    # pandas keeps its own missing values, and any text, as objects.
    values = table.to_numpy(object, na_value=np.nan) if hasattr(table, "iloc") else values
    columns = zip(names, values.T, strict=True)
    return np.stack([arrays.as_numbers(x, f"column {name!r}") for name, x in columns], axis=-1)


def require_angles(data: Any, families: Sequence[Any]) -> None:
    """Refuse a circular family for a column that a `Dataset` knows to be linear."""
    if not isinstance(getattr(data, "circular", None), tuple):
        return
    for name, is_angle, family in zip(data.columns, data.circular, families, strict=False):
        if family.circular and not is_angle:
            raise ValueError(
                f"column {name!r} was read as linear, but {family.name} is a circular family; "
                "choose a linear one, or read the column as an angle with angles="
            )
