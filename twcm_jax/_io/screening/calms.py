"""Calms: still air or water has no direction, whatever number the file gives for it."""

from contextlib import suppress

import numpy as np

from twcm_jax._io.screening.ranges import is_speed, is_wave_height
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column, Table

_DIRECTION = {"dir", "direction", "wd", "wdir", "winddir", "winddirection", "drct"} | {
    "mwd",
    "wavedir",
    "wavedirection",
}
_SUBJECTS = {
    "gust": {"gust", "gst"},
    "swell": {"swell"},
    "wave": {"wave", "waves", "mwd", "wavedir", "wavedirection"},
    "current": {"current", "cur", "curr", "water"},
    "wind": {
        "wind",
        "wd",
        "wdir",
        "winddir",
        "winddirection",
        "drct",
        "sknt",
        "ws",
        "wspd",
        "windspeed",
    },
}
# Light enough for a calm in metres a second, knots or kilometres an hour.
_LIGHTEST_WIND = 0.5


def _subject(column: Column) -> str:
    words = set(names.words(column.description))
    found = next((subject for subject, own in _SUBJECTS.items() if words & own), "")
    return found or ("wave" if is_wave_height(words) else "")


def _place(column: Column) -> list[str]:
    """The words that tell one sensor from another, as in wind_dir_10m and wind_speed_10m."""
    general = {"deg", "degree", "degrees", "rad", "m", "s", "ms", "mps", "kt", "kts", "kmh", "mph"}
    general |= {"height", "mean", "avg", "sig", "significant", "from", "to", *_DIRECTION}
    # A number between brackets is a sensor's height, unless it scales a unit.
    words = names.words(names.BRACKETED.sub(lambda b: b[0] * ("deg" not in b[0]), column.name))
    general = general.union(*_SUBJECTS.values())
    return [w for w in words if w not in general and not (is_speed({w}) or is_wave_height({w}))]


def strength_of(table: Table, direction: Column) -> Column | None:
    """The speed or wave height that goes with this direction, whether or not it is being read."""

    def is_direction(column: Column) -> bool:
        return bool(_DIRECTION & set(names.words(column.description)))

    if not is_direction(direction):
        return None
    subject = _subject(direction)
    measures = is_wave_height if subject in ("wave", "swell") else is_speed
    related = [c for c in table.columns if _subject(c) == subject]
    strengths = [
        c for c in related if measures(set(names.words(c.description))) and not is_direction(c)
    ]
    same = [c for c in strengths if _place(c) == _place(direction)]
    if same:
        return same[0]
    # The spread or the maximum of a speed may be zero, or not, without a calm.
    plain = [c for c in strengths if not {"sd", "std", "min", "var"} & set(names.words(c.name))]
    alone = sum(map(is_direction, related)) == 1
    return plain[0] if plain and alone and (len(plain) == 1 or not _place(direction)) else None


def calms(table: Table, column: Column, x: np.ndarray, turn: float) -> np.ndarray:
    """A mask of the rows of this direction that fall in a calm."""
    strength = np.full(len(x), np.nan)
    if partner := strength_of(table, column):
        with suppress(ValueError):  # A column that cannot be parsed says nothing about calms.
            strength = table.numbers(partner)[0]
    found = strength == 0
    if _subject(column) not in ("wind", "gust") or column.points:
        return found
    zero = x == 0
    found |= zero & (strength >= 0) & (strength < _LIGHTEST_WIND)
    if _zero_means_calm(x[np.isfinite(x) & ~found] * (360 / turn)):
        # A zero is a north wind after all where the wind is known to blow as hard as usual.
        others = strength[(x > 0) & (strength > 0)]
        found |= zero & ~(strength > (np.quantile(others, 0.1) if len(others) else np.inf))
    return found


def _zero_means_calm(degrees: np.ndarray) -> bool:
    """Weather services write north as 360, which leaves 0 for a calm."""
    zeros, norths = np.count_nonzero(degrees == 0), np.count_nonzero(degrees == 360)
    if zeros < 2 or zeros == len(degrees):
        return False
    near = degrees[(degrees != 0) & (np.abs((degrees + 180) % 360 - 180) <= 45)]
    commonest = np.unique(near, return_counts=True)[1].max(initial=0)
    if norths and not (degrees % 10).any():
        # Mere rounding would share one bin's count between 0 and 360.
        beside = np.count_nonzero((degrees == 10) | (degrees == 350)) / 2
        if zeros + norths > 1.5 * beside + 2 * np.sqrt(beside) and zeros > norths / 2:
            return True
    return bool(zeros >= 10 and zeros > 5 * commonest > 0)
