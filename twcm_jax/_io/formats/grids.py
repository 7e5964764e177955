"""Finding one place in a netCDF grid or among its stations."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from twcm_jax._io.extras import parsing
from twcm_jax._io.formats.packing import values_of
from twcm_jax._io.source import check_cells
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import listing

if TYPE_CHECKING:
    from netCDF4 import Variable

Point = str | Sequence[float] | Mapping[str, float | str]
_SHORT = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_GEOGRAPHIC = re.compile(r"degrees?[ _]?(?:(?P<lat>n|north)|(?P<lon>e|east))", re.IGNORECASE)
_FORM = "the point option takes coordinates, as in lat=52.5,lon=3.2 or station=A"


def is_time(variable: "Variable") -> bool:
    return " since " in str(getattr(variable, "units", ""))


def is_time_axis(variables: Mapping[str, "Variable"], axis: str) -> bool:
    return "time" in names.words(axis) or (axis in variables and is_time(variables[axis]))


def place_kind(variable: "Variable") -> str | None:
    """Whether the variable is a "lat" or a "lon", by its names or else its unit."""
    for name in (str(getattr(variable, "standard_name", "")), variable.name.lower()):
        if name in _SHORT or name in _SHORT.values():
            return _SHORT.get(name, name)
    # Some files give a bearing the unit of a latitude.
    unit = _GEOGRAPHIC.fullmatch(str(getattr(variable, "units", "")))
    return (
        unit.lastgroup
        if unit and unit.lastgroup and unit.lastgroup in variable.name.lower()
        else None
    )


def sole_depth(variables: Mapping[str, "Variable"], variable: "Variable") -> dict[str, int]:
    """The one depth at which a series has values, if there is only one.

    Archives of buoys give every variable the same axis of depth, and each sensor its own level.
    """
    axes = variable.dimensions
    if len(axes) != 2 or axes[1].lower() != "depth" or not is_time_axis(variables, axes[0]):
        return {}
    check_cells(variable.size)
    with parsing("a netCDF file"):
        levels = np.flatnonzero(np.isfinite(values_of(variable)).any(axis=0))
    return {axes[1]: int(levels[0])} if len(levels) == 1 else {}


def locate(variables: Mapping[str, "Variable"], point: Point, notes: list[str]) -> dict[str, int]:
    """The index, along each axis that the point fixes, of the nearest place."""
    sizes = {a: n for v in variables.values() for a, n in zip(v.dimensions, v.shape, strict=True)}
    # Coordinates that share their axes, as a station's latitude and longitude do, go together.
    shared: dict[tuple[str, ...], list[tuple[str, np.ndarray, str]]] = {}
    for key, target in _coordinates(point).items():
        if name := _find(variables, key):
            check_cells(variables[name].size)
            with parsing("a netCDF file"):
                values = values_of(variables[name])
            axes = variables[name].dimensions[: values.ndim]
        elif key in sizes:
            name, values, axes = key, np.arange(sizes[key]), (key,)
        else:
            raise ValueError(f"has no coordinate {key!r}; its axes are {listing(list(sizes))}")
        shared.setdefault(axes, []).append((name, values, target))
    fixed: dict[str, int] = {}
    chosen = []
    for axes, coordinates in shared.items():
        offsets = [_offsets(variables, *coordinate) for coordinate in coordinates]
        kinds = [_kind(variables, name) for name, _, _ in coordinates]
        if {"lat", "lon"} <= set(kinds):
            # Meridians draw together towards the poles.
            offsets[kinds.index("lon")] *= np.cos(
                np.radians(float(coordinates[kinds.index("lat")][2]))
            )
        distance = np.nan_to_num(np.sum(np.square(offsets), axis=0), nan=np.inf)
        place = np.unravel_index(distance.argmin(), distance.shape)
        # A station's position may be stored at every time, and then it chooses no time.
        placing = not {"lat", "lon"}.isdisjoint(kinds)
        for axis, index in zip(axes, place, strict=True):
            if not (placing and is_time_axis(variables, axis)):
                fixed[axis] = int(index)
        chosen += [f"{name} = {values[place]!s}" for name, values, _ in coordinates]
    notes.append(f"The place nearest the point was read: {', '.join(chosen)}.")
    return fixed


def _coordinates(point: Point) -> dict[str, str]:
    if isinstance(point, Mapping):
        found = {str(key): str(value) for key, value in point.items()}
    else:
        parts = point.split(",") if isinstance(point, str) else list(map(str, np.ravel(point)))
        if len(parts) == 2 and not any("=" in part for part in parts):
            parts = [f"lat={parts[0]}", f"lon={parts[1]}"]
        found = {key.strip(): value.strip() for key, _, value in (p.partition("=") for p in parts)}
    if not found or not all(found) or not all(found.values()):
        raise ValueError(_FORM)
    return found


def _kind(variables: Mapping[str, "Variable"], name: str) -> str:
    """The name in lower case, or "lat" or "lon" for any latitude or longitude."""
    kind = place_kind(variables[name]) if name in variables else None
    return kind or _SHORT.get(name.lower(), name.lower())


def _find(variables: Mapping[str, "Variable"], key: str) -> str | None:
    if key in variables:
        return key
    kind = _SHORT.get(key.lower(), key.lower())
    return next((name for name in variables if _kind(variables, name) == kind), None)


def _offsets(
    variables: Mapping[str, "Variable"], name: str, values: np.ndarray, target: str
) -> np.ndarray:
    """How far each place is from the target, in one coordinate."""
    if values.dtype.kind == "T":
        matches = np.strings.lower(np.strings.strip(values)) == target.lower()
        if not matches.any():
            raise ValueError(f"has no {name} {target!r}, only {listing(values.ravel().tolist())}")
        return np.where(matches, 0, np.inf)
    try:
        offsets = np.array(values, np.float64) - float(target)
    except ValueError:
        raise ValueError(f"{name} is a number, and {target!r} is not; {_FORM}") from None
    kind = _kind(variables, name)
    if kind == "lon":
        offsets = (offsets + 180) % 360 - 180
    nearest = np.nan_to_num(np.abs(offsets), nan=np.inf).min()
    if kind not in ("lat", "lon") and values.dtype.kind in "iu" and _names_places(name):
        reach = 0.0
    else:
        # A point may lie one step beyond the edge, or a degree from a lone place.
        distinct = np.unique(offsets[np.isfinite(offsets)])
        reach = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
        reach = min(max(reach, 0.1), 5.0) if kind in ("lat", "lon") else reach
        # Longitudes on both sides of the point may also lie around the far side of the Earth.
        if len(distinct) and distinct[0] < 0 < distinct[-1] and (kind != "lon" or nearest < 90):
            reach = np.inf
    if nearest > reach:
        raise ValueError(
            f"has nothing at {name} = {target}: its values run from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}; correct the point option"
        )
    return np.asarray(offsets)


def _names_places(name: str) -> bool:
    """Whether the coordinate's numbers are identifiers, for which a near miss is no match."""
    return any(word in name.lower() for word in ("station", "site", "id", "buoy", "node", "point"))
