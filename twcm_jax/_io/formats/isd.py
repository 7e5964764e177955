"""NOAA's Integrated Surface Database, whose CSV files pack several fields into one cell."""

import re

import numpy as np

from twcm_jax._io.tables.cells import is_missing
from twcm_jax._io.tables.table import Column, Table

# Direction, its quality, the kind of report, speed in tenths of a metre a second, its quality.
_WIND = re.compile(r"(\d{3}),(\w),(\w),(\d{4}),(\w)")
# A value in tenths, and its quality.
_TENTHS = {
    "TMP": (re.compile(r"([+-]\d{4}),(\w)"), "temperature (°C)", 9999),
    "DEW": (re.compile(r"([+-]\d{4}),(\w)"), "dew point temperature (°C)", 9999),
    "SLP": (re.compile(r"(\d{5}),(\w)"), "pressure (hPa)", 99999),
}
_SUSPECT_OR_WRONG = list("2367")


def unpack_isd(table: Table) -> None:
    """Give the wind its own two columns, and make numbers of the temperatures and the pressure."""
    wind = next((c for c in table.columns if c.name.upper() == "WND" and c.is_text), None)
    if wind is None or not _packed(wind, _WIND):
        return
    bearing, bearing_quality, report, tenths, speed_quality = _fields(wind, _WIND)
    direction = _column("wind_dir", bearing, bearing_quality, 999, 1)
    direction.circular, direction.compass, direction.units = True, True, "degrees"
    direction.gaps = {
        "wind_dir is calm": report == "C",
        "wind_dir is variable": (report == "V") & (bearing == "999"),
    }
    direction.cells[report == "C"] = np.nan
    speed = _column("wind_speed", tenths, speed_quality, 9999, 10)
    speed.meaning, speed.cells[report == "C"] = "wind speed (m/s)", 0
    for i, column in enumerate(table.columns):
        pattern, meaning, absent = _TENTHS.get(column.name.upper(), (None, "", 0))
        if pattern and _packed(column, pattern):
            values, quality = _fields(column, pattern)
            table.columns[i] = _column(column.name, values, quality, absent, 10)
            table.columns[i].meaning = meaning
        else:
            column.label = True
    table.columns += [direction, speed]
    table.usual = (direction.name, speed.name)
    table.notes.append(
        f"The cells are packed as in NOAA's ISD. {wind.name} was unpacked into wind_dir and "
        "wind_speed (m/s); TMP and DEW are in °C, and SLP in hPa."
    )


def _packed(column: Column, pattern: re.Pattern[str]) -> bool:
    present = [cell.strip() for cell in column.sample() if not is_missing(cell)]
    return 2 * sum(bool(pattern.fullmatch(cell)) for cell in present) > len(present)


def _fields(column: Column, pattern: re.Pattern[str]) -> np.ndarray:
    matches = map(pattern.fullmatch, column.labels().tolist())
    return np.array([m.groups() if m else ("nan",) * pattern.groups for m in matches]).T


def _column(name: str, cells: np.ndarray, quality: np.ndarray, absent: int, scale: int) -> Column:
    values = cells.astype(np.float64)
    values[values == absent] = np.nan
    doubts = {f"{name} failed a quality check": np.isin(quality, _SUSPECT_OR_WRONG)}
    return Column(name, values / scale, circular=False, doubts=doubts)
