"""Values that a column cannot hold, such as a bearing of 990 or a negative wave height."""

import numpy as np

from twcm_jax._io.screening.fills import spelt_like_a_code, telling
from twcm_jax._io.tables import names

# Words that make a quantity signed, whatever it is a quantity of.
_SIGNED = (
    {"anomaly", "anom", "change", "diff", "difference", "delta", "residual", "error", "err", "bias"}
    | {"u", "v", "w", "x", "y", "z", "vertical", "eastward", "northward", "zonal", "meridional"}
    | {"east", "north", "component", "along", "cross", "radial", "signed", "log", "ln", "score"}
    | {"tide", "tidal", "level", "geopotential", "elevation", "tendency", "trend", "offset"}
    | {"standardized", "standardised", "normalized", "normalised", "scaled", "centered", "centred"}
)
_WAVE_HEIGHT = {"hs", "hsig", "hm", "hmax", "swh", "wvht", "vhm", "waveheight"}
_PERIOD = {"period", "dpd", "apd", "tp", "tz"}
_NEVER_NEGATIVE = {"height", "distance", "length", "humidity", "visibility", "vis"} | {
    "rain",
    "rainfall",
    "precip",
    "precipitation",
}
_TEMPERATURE = {"temperature", "temp", "atmp", "wtmp", "dewp", "sst"}
_ABSOLUTE_ZERO = -273.15


def is_wave_height(words: set[str]) -> bool:
    return bool(words & _WAVE_HEIGHT or ("height" in words and words & {"wave", "swell"}))


def is_signed(words: set[str]) -> bool:
    # The height of the water itself is measured from a datum, unlike that of its waves.
    level = "height" in words and words & {"water", "sea", "river"} and not is_wave_height(words)
    return bool(level or words & _SIGNED)


def is_speed(words: set[str]) -> bool:
    return bool(words & names.SPEED) and not words & _SIGNED


def stays_below_99(name: str) -> bool:
    words = set(names.words(name))
    short = names.SPEED | _PERIOD | {"vis", "tide", "ptdy"}
    return is_wave_height(words) or bool(words & short)


def is_percentage(name: str) -> bool:
    return "%" in name or bool({"humidity", "rh", "percent", "pct"} & set(names.words(name)))


def impossible(name: str, x: np.ndarray) -> np.ndarray:
    """A mask of the finite values that the linear quantity of this name cannot take."""
    words = set(names.words(name))
    quantity = set(names.words(names.BRACKETED.sub(" ", name)))
    found = np.zeros(len(x), bool)
    if is_signed(quantity) or not len(x):
        return found
    wind = is_speed(words) and bool(words & {"wind", "wspd", "windspeed", "gust", "gst"})
    negative = x < 0
    if wind or is_wave_height(words) or words & (names.SPEED | _PERIOD | _NEVER_NEGATIVE):
        # Many different negative values mean another convention, such as a height above a datum.
        different = len(np.unique(x[negative & ~spelt_like_a_code(x)]))
        if different < max(3, len(x) / (4 if wind or is_wave_height(words) else 10)):
            found |= negative
    # These limits lie above the world records, in metres or feet and in any usual unit of speed.
    # A column in a smaller unit has a large median, and is left alone.
    usual = np.median(np.abs(x))
    if is_wave_height(words) and usual < 15 and not words & {"cm", "mm"}:
        found |= x > (120 if words & {"ft", "feet"} else 40)
    if wind and usual < 50 and "cm" not in words:
        found |= x > (120 if "m/s" in name or "m s" in name else 500)
    if words & _TEMPERATURE and usual < 400 and (x > _ABSOLUTE_ZERO).mean() > 0.5:
        found |= (x < _ABSOLUTE_ZERO) & (usual < 60 or usual > 200)
    if words & {"humidity", "rh"} and 1 < usual <= 100:
        found |= x > 110
    return found


def out_of_turn(x: np.ndarray, turn: float, *, bearing: bool) -> np.ndarray:
    """A mask of the finite angles that leave the column's turn, where it is not unwrapped."""
    # Room for rounding: 2π is often written 6.3, but 361° is a code.
    edge = turn * (1.003 if turn < 7 else 1.001)
    if not (np.abs(x) > edge).any() and not (bearing and (x < 0).any()):
        return np.zeros(len(x), bool)
    spelt = spelt_like_a_code(x)
    lowest = -edge
    if bearing and (x < 0).any():
        past_half = len(np.unique(x[(x > edge / 2) & (x <= edge)]))
        if past_half and past_half >= len(np.unique(x[(x < 0) & ~spelt])):
            lowest = turn - edge  # These bearings run from 0, and not from minus half a turn.
    out = (x > edge) | (x < lowest)
    if not out.any() or out.all():
        return np.zeros(len(x), bool)
    if _unwrapped(x[~spelt], out[~spelt], turn):
        return out & spelt & (_distance(x, x[~spelt]) > turn / 2)
    if bearing:
        return out
    # A torsion may really pass one turn. If any value outside it looks real, being neither a code
    # nor a whole turn from the rest, only those that are both are removed.
    far = _distance(x, x[~out]) > turn
    return out & (far | spelt) if (far | spelt)[out].all() else out & far & spelt


def _distance(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far each value is from the nearest of the others."""
    others = np.sort(others)
    above = np.minimum(np.searchsorted(others, x), len(others) - 1)
    return np.minimum(np.abs(x - others[above]), np.abs(x - others[np.maximum(above - 1, 0)]))


def _unwrapped(x: np.ndarray, out: np.ndarray, turn: float) -> bool:
    """Whether the values beyond the turn are too varied to be codes, or are reached in steps."""
    different = np.unique(x[out])
    count, share = len(different), len(different) / max(len(x), 1)
    if not count or out.all():
        return bool(count)
    if any(count >= n and share >= part for n, part in ((2, 0.5), (3, 0.2), (10, 0.02))):
        return True
    if np.count_nonzero(_distance(different, x[~out]) < turn / 12) >= 4:
        return True
    steps = np.abs(np.diff(x))[out[1:] | out[:-1]]
    steps = steps[steps > 0]
    # Unwrapping leaves no step above half a turn. A single value outside the turn is weaker
    # evidence, so its steps must be shorter still.
    longest = turn / 4 if count == 1 and len(steps) > 1 else turn / 2
    return bool(np.mean(steps <= longest) >= 0.9)


def lone_negative_codes(x: np.ndarray, turn: float, *, bearing: bool) -> np.ndarray:
    """A mask of codes such as -99.9 within a turn, where the other angles are unsigned."""
    codes = (x < 0) & spelt_like_a_code(x) & ~np.isin(x, (-100, -127, -128))
    rest = x[~codes]
    if not codes.any() or not len(rest) or rest.min() < 0:
        return np.zeros(len(x), bool)
    clear, far = telling(x), rest.min() - x > turn / 12
    if bearing:
        return codes & (clear | far)
    return codes & clear & ((rest.max() > 0.51 * turn) | (far & (len(rest) >= 20)))


def undefined_turns(x: np.ndarray, turn: float, *, signed: bool) -> np.ndarray:
    """A mask of full turns among angles within half a turn of zero, as DSSP marks an undefined one.

    ``signed`` says that the file shows, in this column or another, that its angles are signed.
    """
    full = np.abs(np.abs(x) - turn) < turn / 2000
    within = np.abs(x[~full]) <= 0.502 * turn
    return full & bool(signed and within.all())
