"""netCDF files, classic and netCDF-4, through the netCDF4 library."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.formats.grids import Point, is_time, is_time_axis, locate, place_kind, sole_depth
from twcm_jax._io.formats.packing import failing_flags, values_of
from twcm_jax._io.source import check_cells, read_bytes
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import TEXT, Column, Table, listing, tidy

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

SIGNATURE = re.compile(rb"CDF[\x01\x02\x05]|\x89HDF\r\n")
_NETCDF = "a netCDF file"
# The CF conventions' standard names, and ERA5's and Copernicus's own.
_SEA_STATE = {
    "wind direction": r"wind_(?:from|to)_direction|dwi",
    "wave direction": r"sea_surface_wave_(?:mean_)?(?:from|to)_direction|vmdr|mean_wave_dir",
    "wave height": r"sea_surface_wave_significant_height|vhm0|hm0",
}


def read_netcdf(path: Path, point: Point | None, wanted: Sequence[str]) -> Table:
    """``wanted`` names the columns that the user will choose, which spares reading the others."""
    library = require("netCDF4", "netcdf", "netCDF files")
    start = b""
    if path.is_file():
        with path.open("rb") as stream:
            start = stream.read(8)
    # A plain file is read where it lies, so it may be any size. The library would fetch a path
    # that looked like a web address, and an absolute one never does.
    memory = None if SIGNATURE.match(start) else read_bytes(path) + bytes(4096)
    with parsing(_NETCDF):
        dataset = library.Dataset(str(path.resolve()), memory=memory)
    with closing(dataset):
        if dataset.disk_format == "NETCDF3":
            _check_length(dataset, path, memory)
        with parsing(_NETCDF):
            variables = dict(_variables(dataset, ""))
        return _table(variables, point, wanted)


def _check_length(dataset: "Dataset", path: Path, memory: bytes | None) -> None:
    """The library gives zeros for whatever a classic file lacks at its end, and SciPy does not."""
    from scipy.io import netcdf_file

    size = path.stat().st_size if memory is None else len(memory) - 4096
    whole = sum(v.size * v.dtype.itemsize for v in dataset.variables.values()) <= size
    if whole and dataset.data_model != "NETCDF3_64BIT_DATA":
        with path.open("rb") if memory is None else io.BytesIO(memory[:size]) as stream:
            try:
                with parsing(_NETCDF):
                    netcdf_file(stream, mmap=memory is None).close()
            except ValueError:
                whole = False
    if not whole:
        raise ValueError("is cut short: it holds less than its variables declare")


def _variables(group: "Dataset", prefix: str) -> Iterator[tuple[str, "Variable"]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _attribute(variable: "Variable", name: str) -> str:
    return tidy(str(getattr(variable, name, "")))


def _is_label(variable: "Variable") -> bool:
    """Whether it says where, when or how well something was measured."""
    words = set(names.words(variable.name))
    return (
        variable.name in variable.dimensions
        or np.dtype(variable.dtype).kind not in "fiu"
        or is_time(variable)
        or place_kind(variable) is not None
        or bool(words & {"qc", "flag", "flags", "bnds", "bounds"})
        or hasattr(variable, "flag_meanings")
    )


def _role(variable: "Variable") -> str:
    for name in (variable.name.lower(), _attribute(variable, "standard_name")):
        for role, pattern in _SEA_STATE.items():
            if re.fullmatch(pattern, name) or names.role(name) == role:
                return role
    return ""


def _meaning(variable: "Variable") -> str:
    """The first of its names that says what kind of quantity it is, with its unit."""
    choices = [variable.name, *(_attribute(variable, a) for a in ("standard_name", "long_name"))]
    name = next((n for n in choices if names.is_angle(n) is not None), variable.name)
    name = names.BRACKETED.sub("", _role(variable) or name)
    unit = re.sub(r"[()\[\]]", " ", _attribute(variable, "units").lower())
    return f"{name} ({unit})" if unit else name


def _table(
    variables: Mapping[str, "Variable"], point: Point | None, wanted: Sequence[str]
) -> Table:
    notes: list[str] = []
    measured = {name: v for name, v in variables.items() if v.ndim and not _is_label(v)}
    if not measured:
        raise ValueError("is a netCDF or HDF5 file with no array of measurements")
    if any(v.ndim > 1 and v.dimensions[0].startswith("phony_dim") for v in measured.values()):
        raise ValueError("is a plain HDF5 file, which is not read; save one array as .npy")
    place = locate(variables, point, notes) if point is not None else {}
    depths = {variable.name: sole_depth(variables, variable) for variable in measured.values()}

    def fixed(variable: "Variable") -> dict[str, int]:
        return depths.get(variable.name, {}) | place

    def axes(variable: "Variable") -> dict[str, int]:
        sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        if variable.dtype == "S1" and variable.ndim:
            sizes.popitem()  # The characters of a string.
        return {
            axis: size for axis, size in sizes.items() if axis not in fixed(variable) and size != 1
        }

    # Variables on different axes make different tables. The one that the user names is read, or
    # else the one with the sea state, with angles, or with most variables.
    asked = {name.strip().casefold() for name in wanted}
    named = {name: v for name, v in measured.items() if name.casefold() in asked}
    families: dict[frozenset[tuple[str, int]], list[Variable]] = {}
    for variable in (named or measured).values():
        families.setdefault(frozenset(axes(variable).items()), []).append(variable)

    def rank(family: frozenset[tuple[str, int]]) -> tuple[int, ...]:
        own = families[family]
        angular = any(names.is_angle(_meaning(variable)) for variable in own)
        roles = len({_role(variable) for variable in own} - {""})
        return (len(family),) if named else (roles, angular, len(own), -len(family))

    sizes = axes(families[max(families, key=rank)][0])
    if 0 in sizes.values():
        raise ValueError("has no data")
    fitting = {name: v for name, v in variables.items() if axes(v).items() <= sizes.items()}
    if apart := [name for name in named if name not in fitting]:
        raise ValueError(
            f"{listing(apart)} cannot share rows with variables along {listing(list(sizes))}; "
            "read each on its own, or fix the other axes with the point option"
        )
    if others := [name for name in measured if name not in fitting]:
        notes.append(f"These lie along other axes, and were not read: {listing(others)}.")
    along = _row_axis(variables, sizes)
    grid = [axis for axis in sizes if axis != along]
    shape = {axis: sizes[axis] for axis in [*grid, along] if axis in sizes}
    count = math.prod(shape.values())
    if grid and named and not any(name.isdecimal() for name in asked):
        fitting = {
            n: v for n, v in fitting.items() if n in named or _is_label(v) or _is_strength(v)
        }
    try:
        check_cells(count * sum(name in measured for name in fitting))
    except ValueError as error:
        advice = f", or choose a place along {listing(grid)} with the point option" if grid else ""
        raise ValueError(f"{error}{advice}") from None

    with parsing(_NETCDF):
        columns = [_column(name, v, fixed(v), shape) for name, v in fitting.items()]
        for column, variable in zip(columns, fitting.values(), strict=True):
            column.doubts = _doubts(variables, variable, fixed(variable), shape)
    for axis in shape:
        if axis not in fitting:
            index = _broadcast(np.arange(shape[axis]), [axis], shape)
            columns.append(Column(axis, index, circular=False, label=True))
    if grid:
        notes.append(
            f"Each of the {count // shape[along]:,} places along {listing(grid)} is a group; "
            "to read one, set the point option."
        )
    towards = [n for n, v in fitting.items() if "_to_direction" in _attribute(v, "standard_name")]
    if towards:
        notes.append(f"These give the direction towards which, not from which: {listing(towards)}.")
    roles = {name: _role(v) for name, v in fitting.items() if name in measured}
    usual = [name for role in _SEA_STATE for name in roles if roles[name] == role]
    once = all(Counter(roles.values())[role] == 1 for role in _SEA_STATE)
    return Table(
        columns,
        np.arange(1, count + 1),
        notes=notes,
        decimal=".",
        usual=tuple(usual) if once else (),
        by=tuple(grid),
    )


def _is_strength(variable: "Variable") -> bool:
    """Whether it may show where a direction falls in a calm."""
    return bool({"speed", "spd", "wspd", "height"} & set(names.words(_meaning(variable))))


def _row_axis(variables: Mapping[str, "Variable"], sizes: Mapping[str, int]) -> str:
    """The axis of time, or else the longest."""
    return max(sizes, key=lambda axis: (is_time_axis(variables, axis), sizes[axis]), default="")


def _broadcast(values: np.ndarray, axes: Sequence[str], shape: Mapping[str, int]) -> np.ndarray:
    """One entry for each row, from an array along some of the table's axes."""
    ordered = values.transpose([axes.index(axis) for axis in shape if axis in axes])
    ordered = ordered.reshape([size if axis in axes else 1 for axis, size in shape.items()])
    return np.broadcast_to(ordered, tuple(shape.values())).reshape(-1)


def _part(
    variable: "Variable", fixed: Mapping[str, int], shape: Mapping[str, int]
) -> tuple[np.ndarray, list[str]]:
    """The variable's values at the fixed place, and the axes that they still have."""
    dimensions = variable.dimensions[: -1 if variable.dtype == "S1" else None]
    index = tuple(fixed.get(axis, slice(None) if axis in shape else 0) for axis in dimensions)
    return values_of(variable, index), [a for a in dimensions if a in shape and a not in fixed]


def _doubts(
    variables: Mapping[str, "Variable"],
    variable: "Variable",
    fixed: Mapping[str, int],
    shape: Mapping[str, int],
) -> dict[str, np.ndarray]:
    """The rows at which the variable's own quality flags call it bad or suspect."""
    failed = []
    for name in _attribute(variable, "ancillary_variables").split():
        flag = variables.get(name)
        if (
            flag is not None
            and flag.dimensions == variable.dimensions
            and (bad := failing_flags(flag))
        ):
            values, axes = _part(flag, fixed, shape)
            failed.append(_broadcast(np.isin(values, bad), axes, shape))
    return (
        {f"{tidy(variable.name)} failed a quality check": np.any(failed, axis=0)} if failed else {}
    )


def _column(
    name: str, variable: "Variable", fixed: Mapping[str, int], shape: Mapping[str, int]
) -> Column:
    values, axes = _part(variable, fixed, shape)
    if not _is_label(variable):
        meaning = _meaning(variable)
        circular = names.is_angle(meaning)
        if circular is None and _attribute(variable, "units") not in ("", "1"):
            circular = False
        cells = _broadcast(values, axes, shape)
        return Column(tidy(name), cells, circular=circular, meaning=meaning)
    cells = _dates(variable, values.ravel()) if is_time(variable) else values.ravel()
    codes = _broadcast(np.arange(values.size, dtype=np.int32).reshape(values.shape), axes, shape)
    return Column(tidy(name), cells, codes, label=True)


def _dates(variable: "Variable", numbers: np.ndarray) -> np.ndarray:
    """Times as ISO text. They stay numbers in a calendar or a unit that NumPy does not have."""
    from netCDF4 import num2date

    calendar = _attribute(variable, "calendar") or "standard"
    if not np.isfinite(numbers).all():
        return numbers
    # Times are linear in their numbers, so two conversions serve for all.
    first = float(numbers[0])
    try:
        ends = num2date(
            [first, first + 1],
            variable.units,
            calendar,
            only_use_cftime_datetimes=False,
            only_use_python_datetimes=True,
        )
    except (ValueError, OverflowError):
        return numbers
    start, after = np.array(ends, "datetime64[us]")
    times = (
        start + (numbers.astype(np.float64) - first) * (after - start) + np.timedelta64(500, "ms")
    )
    return np.datetime_as_string(times, "s").astype(TEXT)
