"""From the numbers that a netCDF variable stores to the values that they stand for.

The library can do this itself, but it ignores a missing value whose type differs from the
variable's, and compares every valid range with the packed numbers. Archives break both rules.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

from twcm_jax._io.tables.table import TEXT

if TYPE_CHECKING:
    from netCDF4 import Variable

_FAILED = re.compile("bad|fail|suspect|questionable", re.IGNORECASE)


def values_of(variable: "Variable", index: tuple[int | slice, ...] = ()) -> np.ndarray:
    """Part of a variable, as text or as numbers with NaN for its fill values."""
    variable.set_auto_chartostring(False)
    variable.set_auto_maskandscale(False)
    stored = np.asarray(variable[(*index, ...)] if variable.ndim else variable[...])
    if stored.dtype.kind in "fiu":
        return _unpacked(variable, stored)
    if variable.dtype == "S1":
        joined = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        return np.asarray(np.strings.decode(joined, errors="replace")).astype(TEXT)
    return stored.astype(str).astype(TEXT)


def failing_flags(flag: "Variable") -> list[float]:
    """The values of a quality flag that its own attributes call bad or suspect."""
    meanings = str(getattr(flag, "flag_meanings", "")).split()
    pairs = zip(_numbers(flag, "flag_values").tolist(), meanings, strict=False)
    return [value for value, meaning in pairs if _FAILED.search(meaning)]


def _numbers(variable: "Variable", attribute: str) -> np.ndarray:
    """An attribute's numbers, which may be written as text. Empty if it has none."""
    value = getattr(variable, attribute, "")
    if not isinstance(value, str):
        return np.ravel(value)
    return np.array(re.findall(r"-?\d*\.?\d+(?:[eE][+-]?\d+)?", value), np.float64)


def _unpacked(variable: "Variable", stored: np.ndarray) -> np.ndarray:
    from netCDF4 import default_fillvals

    fills = [*_numbers(variable, "_FillValue")]
    # Cells that were never written hold the type's default. Bytes have too few values to spare one.
    if not fills and stored.itemsize > 1:
        fills = [default_fillvals[stored.dtype.str[1:]]]
    signed = stored
    unsigned = (
        stored.dtype.kind == "i" and str(getattr(variable, "_Unsigned", "")).lower() == "true"
    )
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    absent = np.zeros(stored.shape, bool)
    for fill in [*fills, *_numbers(variable, "missing_value")]:
        code = stored.dtype.type(fill) if stored.dtype.kind == "f" else fill
        absent |= (stored == code) | (signed == code)

    scale, offset = _numbers(variable, "scale_factor"), _numbers(variable, "add_offset")
    packed = bool(len(scale) or len(offset))
    values = stored.astype(np.float64) * scale.prod() + offset.sum() if packed else stored
    limits = _numbers(variable, "valid_range")
    if len(limits) != 2:
        ends = _numbers(variable, "valid_min"), _numbers(variable, "valid_max")
    else:
        ends = limits[:1], limits[1:]
    for end, sign in zip(ends, (-1, 1), strict=True):
        if not len(end):
            continue
        if unsigned and end.dtype == signed.dtype:
            end = end.view(stored.dtype)
        # A limit has the type of what it limits, so one in floats is not for packed integers.
        limited = values if end.dtype.kind == "f" and stored.dtype.kind != "f" else stored
        # The slack covers a limit or a scale factor that was rounded to single precision.
        absent |= sign * (limited.astype(np.float64) - float(end[0])) > 2e-7 * abs(float(end[0]))
    if not absent.any():
        return np.asarray(
            values
        )  # The type is kept, so that a label shows no more digits than it has.
    return np.where(absent, np.nan, values.astype(np.result_type(values.dtype, np.float32)))
