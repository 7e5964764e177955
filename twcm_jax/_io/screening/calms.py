"""Calms: still air or water has no direction, whatever number the file gives for it."""

import re
from collections.abc import Mapping

import numpy as np

from twcm_jax._io.screening.ranges import is_signed, is_speed, is_wave_height
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column, Table

_WIND_DIRECTION = {"wd", "wdir", "wddir", "winddir", "winddirection", "windrichtung", "drct", "twd"}
_WAVE_DIRECTION = {"mwd", "wavedir", "wavedirection"}
_DIRECTION = {"dir", "direction"} | _WIND_DIRECTION | _WAVE_DIRECTION
_WIND_SPEED = {
    "sknt",
    "ws",
    "wsp",
    "wspd",
    "wdsp",
    "windspd",
    "windspeed",
    "windgeschwindigkeit",
    "tws",
}
_SUBJECTS = {
    "gust": {"gust", "gst"},
    "swell": {"swell"},
    "wave": {"wave", "waves"} | _WAVE_DIRECTION,
    "current": {"current", "cur", "curr", "water"},
    "wind": {"wind"} | _WIND_DIRECTION | _WIND_SPEED,
}
_SPEED_WORDS = {"velocity", "vel", "force", "beaufort", "bft"} | _WIND_SPEED
_SPEED_UNIT = re.compile(r"(?<![a-z])(?:c?m/s|km/?h|kph|mph|mps|kts?|knots)\b", re.IGNORECASE)
# Light enough for a calm in metres a second, knots or kilometres an hour.
_LIGHTEST_WIND = 0.5


def _subject(column: Column) -> str:
    words = set(names.words(column.description))
    found = next((subject for subject, own in _SUBJECTS.items() if words & own), "")
    return found or ("wave" if is_wave_height(words) else "")


def is_direction(column: Column) -> bool:
    """Whether the name is that of the direction of something, as in dir, WDIR or wind_deg."""
    named = _DIRECTION & set(names.words(column.description))
    return bool(named or (_subject(column) and names.is_angle(column.description)))


def _is_speed(column: Column) -> bool:
    words = set(names.words(column.description))
    hinted = words & _SPEED_WORDS or _SPEED_UNIT.search(column.description)
    return is_speed(words) or bool(hinted and not is_signed(words))


def _is_height(column: Column) -> bool:
    return is_wave_height(set(names.words(column.description)))


def _place(column: Column) -> list[str]:
    """The words that tell one sensor from another, as in wind_dir_10m and wind_speed_10m."""
    general = {"deg", "degree", "degrees", "rad", "m", "s", "ms", "mps", "kt", "kts", "kmh", "mph"}
    general |= {
        "height",
        "mean",
        "avg",
        "sig",
        "significant",
        "from",
        "to",
        *_DIRECTION,
        *_SPEED_WORDS,
    }
    # Brackets may hold a sensor's height, as in (10 m), but (10s deg) is only a unit.
    words = names.words(names.BRACKETED.sub(lambda b: b[0] * ("deg" not in b[0]), column.name))
    general = general.union(*_SUBJECTS.values())
    return [w for w in words if w not in general and not (is_speed({w}) or is_wave_height({w}))]


def strength_of(table: Table, direction: Column) -> Column | None:
    """The speed or wave height that goes with this direction, whether or not it is being read."""
    if not is_direction(direction):
        return None
    subject = _subject(direction)
    measures = _is_height if subject in ("wave", "swell") else _is_speed
    related = [c for c in table.columns if _subject(c) == subject]
    strengths = [c for c in related if measures(c) and not is_direction(c)]
    same = [c for c in strengths if _place(c) == _place(direction)]
    if same:
        return same[0]
    # The spread or the maximum of a speed may be zero, or not, without a calm.
    plain = [c for c in strengths if not {"sd", "std", "min", "var"} & set(names.words(c.name))]
    alone = sum(map(is_direction, related)) == 1
    return plain[0] if plain and alone and (len(plain) == 1 or not _place(direction)) else None


def calms(
    table: Table, column: Column, x: np.ndarray, turn: float, linear: Mapping[Column, np.ndarray]
) -> np.ndarray:
    """A mask of the rows of this angle that fall in a calm. ``linear`` holds the other columns."""
    if partner := strength_of(table, column):
        strength = _numbers(table, partner)
        found = strength == 0
    else:
        strength, found = np.full(len(x), np.nan), _zero_together(table, column, x, linear)
    if _subject(column) not in ("wind", "gust") or column.points:
        return found
    zero = x == 0
    found |= zero & (strength >= 0) & (strength < _LIGHTEST_WIND)
    if _zero_means_calm(x[np.isfinite(x) & ~found] * (360 / turn)):
        # A zero is a north wind after all where the wind is known to blow as hard as usual.
        others = strength[(x > 0) & (strength > 0)]
        found |= zero & ~(strength > (np.quantile(others, 0.1) if len(others) else np.inf))
    return found


def _numbers(table: Table, column: Column) -> np.ndarray:
    try:
        return table.numbers(column)[0]
    except ValueError:  # A column that cannot be parsed says nothing about calms.
        return np.full(len(table.rows), np.nan)


def _zero_together(
    table: Table, column: Column, x: np.ndarray, linear: Mapping[Column, np.ndarray]
) -> np.ndarray:
    """Calms that no pair of names reveals: the angle is 0 whenever some positive quantity is."""
    found, named = np.zeros(len(x), bool), is_direction(column)
    # A torsion, a phase or a heading still means something when nothing moves.
    another_angle = not named and names.is_angle(names.key(column.name))
    if another_angle or not (x == 0).any() or (x < 0).any():
        return found
    speeds = {c: _numbers(table, c) for c in table.columns if c is not column and _is_speed(c)}
    for other, values in (speeds | dict(linear)).items():
        if len({_subject(column), _subject(other)} - {""}) > 1:
            continue  # Waves run on when the wind drops.
        still = (values == 0) & np.isfinite(x)
        least = 1 if named and other in speeds else 2
        positive = other in speeds or not ((values < 0).any() or names.is_label(other.name))
        if positive and still.sum() >= least and not x[still].any() and (values > 0).any():
            found |= still
    return found


def _zero_means_calm(degrees: np.ndarray) -> bool:
    """Whether 0 is too common to be north. Weather services write north as 360, and a calm as 0."""
    zeros, norths = np.count_nonzero(degrees == 0), np.count_nonzero(degrees == 360)
    if zeros < 2 or zeros == len(degrees):
        return False
    near = degrees[(degrees != 0) & (np.abs((degrees + 180) % 360 - 180) <= 45)]
    commonest = np.unique(near, return_counts=True)[1].max(initial=0)
    if norths and not (degrees % 10).any():
        # If 0 and 360 both meant north, together they would be about as common as 10 or 350.
        beside = np.count_nonzero((degrees == 10) | (degrees == 350)) / 2
        if zeros + norths > 1.5 * beside + 2 * np.sqrt(beside) and zeros > norths / 2:
            return True
    return bool(zeros >= 10 and zeros > 5 * commonest > 0)
