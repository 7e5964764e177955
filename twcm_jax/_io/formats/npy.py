"""NumPy's ``.npy`` files, without pickle."""

import io
import math

import numpy as np

from twcm_jax._io.extras import parsing
from twcm_jax._io.source import check_cells, check_columns
from twcm_jax._io.tables.table import TEXT, Column, Table, tidy


def read_npy(data: bytes) -> Table:
    stream = io.BytesIO(data)
    with parsing("a .npy file"):
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError("holds pickled objects, which are unsafe to load; save an array of floats")
    # NumPy would allocate whatever the header claims before it noticed.
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise ValueError(f"is cut short: it holds less than its declared shape {shape}")
    check_cells(math.prod(shape))
    if len(shape) not in ((1,) if dtype.names else (1, 2, 3)):
        raise ValueError(
            f"holds an array of shape {shape}; save one of shape (rows, columns), "
            "or (sets, rows, columns) for a batch"
        )
    width = shape[-1] if len(shape) > 1 else 1
    check_columns(width)
    if 0 in shape:
        raise ValueError("has no data")
    with parsing("a .npy file"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
    if dtype.names:
        columns = [Column(tidy(name), _cells(array[name])) for name in array.dtype.names]
        notes = []
    else:
        grid = _cells(array.reshape(-1)).reshape(-1, width)
        columns = [Column(f"x{j + 1}", cells, named=False) for j, cells in enumerate(grid.T)]
        notes = ["The array has no names, so its columns are called x1, x2 and so on."]
    table = Table(columns, np.arange(1, len(columns[0].cells) + 1), notes=notes)
    if len(shape) == 3:
        sets = np.repeat(np.arange(shape[0]), shape[1])
        columns.append(Column("set", sets, named=False, circular=False, label=True))
        table.by = ("set",)
        notes.append(
            f"The array is a batch of {shape[0]:,} sets, counted from 0 in the column set."
        )
    if extra := len(data) - stream.tell() - array.nbytes:
        notes.append(f"Only the first array was read; {extra:,} more bytes follow it.")
    return table


def _cells(array: np.ndarray) -> np.ndarray:
    if array.ndim != 1 or array.dtype.kind not in "fiubUSM":
        raise ValueError(f"holds {array.dtype} values, where each cell must be one real number")
    return array if array.dtype.kind in "fiu" else array.astype(str).astype(TEXT)
