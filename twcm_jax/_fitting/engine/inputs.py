"""A user's data and weights, as arrays of known shape and dtype."""

import math
from typing import Any, NamedTuple

import numpy as np

from twcm_jax._core import arrays, padding
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._fitting.engine.estimator import Families


class Inputs(NamedTuple):
    data: Any  # (..., n, d), still on the host if it came from there
    weights: Any  # (..., n)
    names: tuple[str, ...] | None
    batch_shape: Shape
    circular: tuple[bool, ...] | None  # which columns are angles, if the data say

    @property
    def size(self) -> int:
        return self.data.shape[-1]

    def padded(self) -> "Inputs":
        """Small concrete data at one of a few lengths, so that others can share compiled code."""
        if not padding.can_pad((self.data, self.weights)):
            return self
        length = padding.padded_length(self.data.shape[-2], math.prod(self.batch_shape))
        data, weights = padding.pad_rows(self.data, self.weights, length)
        return self._replace(data=data, weights=weights)


def known_angles(data: object) -> tuple[bool, ...] | None:
    """Which columns a `Dataset` knows to be angles."""
    circular = getattr(data, "circular", None)
    return circular if isinstance(circular, tuple) else None


def prepare(
    data: ArrayLike, weights: ArrayLike | None, size: int | None = None, fewest: int = 2
) -> Inputs:
    """Check the shape of an array, DataFrame or `Dataset`: `size` columns, or at least `fewest`."""
    circular = known_angles(data)
    names = tuple(map(str, data.columns)) if hasattr(data, "columns") else None
    if names is not None:
        data = table_values(data, names)
    dtype = arrays.float_dtype(data)
    data = arrays.cast(arrays.as_numbers(data, "data"), dtype)
    shape, columns = data.shape, size or ("columns" if fewest < 2 else "two or more columns")
    wide = len(shape) == 2 and 1 < shape[0] < shape[1] and (size == shape[0] or shape[1] > 12)
    if len(shape) < 2 or wide or (shape[-1] != size if size else shape[-1] < fewest):
        hint = "; transpose it?" if wide else ""
        raise ValueError(
            f"data must have shape (..., rows, {columns}), but has shape {shape}{hint}"
        )
    rows = data.shape[-2]
    weights = np.ones(rows, dtype) if weights is None else arrays.as_numbers(weights, "weights")
    if weights.shape[-1:] != (rows,):
        raise ValueError(f"weights must have shape (..., {rows}), but has shape {weights.shape}")
    shape = arrays.broadcast_shapes(data=data.shape[:-2], weights=weights.shape[:-1])
    if 0 in shape:
        raise ValueError(f"there is no data set to fit: the batch shape is {shape}")
    return Inputs(data, arrays.cast(weights, dtype), names, shape, circular)


def table_values(table: Any, names: tuple[str, ...]) -> np.ndarray:
    values = np.asarray(table)
    if values.dtype.kind in "fiub":
        return values
    # pandas keeps its own missing values, and any text, as objects.
    values = table.to_numpy(object, na_value=np.nan) if hasattr(table, "iloc") else values
    columns = zip(names, values.T, strict=True)
    return np.stack([arrays.as_numbers(x, f"column {name!r}") for name, x in columns], axis=-1)


def require_angles(inputs: Inputs, families: Families) -> None:
    """Refuse a circular family for a column that a `Dataset` knows to be linear."""
    for name, is_angle, family in zip(
        inputs.names or (), inputs.circular or (), families, strict=False
    ):
        if family.circular and not is_angle:
            raise ValueError(
                f"column {name!r} was read as linear, but {family.name} is a circular family; "
                "choose a linear one, or read the column as an angle with angles="
            )
