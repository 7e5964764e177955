"""The unit of angle that a header states."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column

TURN = {"degrees": 360.0, "radians": math.tau}


class Unit(NamedTuple):
    """A multiple of a degree or of a radian."""

    name: str
    scale: float = 1.0

    @property
    def turn(self) -> float:
        """A full turn, in this unit."""
        return TURN[self.name] / self.scale

    def to_radians(self, x: np.ndarray) -> np.ndarray:
        return np.radians(x * self.scale) if self.name == "degrees" else x * self.scale

    def __str__(self) -> str:
        return self.name if self.scale == 1 else f"units of {self.scale:.4g} {self.name}"


_DEGREE = r"(?:deg(?:rees?|s|t)?\b|°)"
_RADIAN = r"rad(?:ians?|s)?\b"
# These words are units wherever they stand in a name.
_SCALED = {
    rf"\b(?:(?:10 ?'?s|tens)(?: of)? ?{_DEGREE}|de[ck]adeg)|{_DEGREE},? (?:in )?tens\b": 10.0,
    rf"\b(?:(?:tenths?|10ths?)(?: of)?(?: a)? ?{_DEGREE}|decideg)|{_DEGREE},? (?:in )?tenths": 0.1,
    rf"\b(?:hundredths?(?: of)?(?: a)? ?{_DEGREE}|centideg|cdeg\b)": 0.01,
    r"\b(?:millideg|mdeg\b)": 0.001,
    r"\barc ?min": 1 / 60,
    r"\barc ?sec": 1 / 3600,
    r"\b(?:gons?|gradians?)\b": 0.9,
}
_MILLIRADIAN = r"\b(?:mrad\b|millirad)"
# These are units only between brackets, or at the end of a name.
_TURNS = r"turns?|revs?|revolutions?|cycles"
_HALF_TURNS = rf"(?:units of |[x×*] ?)?(?:pi|π)(?: {_RADIAN})?"
_FACTOR = re.compile(rf"(?:in )?(?:units of )?(1/10+|10+|0?[.,]0*1|1e-?\d) ?({_DEGREE}|{_RADIAN})")
# Grad is a degree in German and a gon in English, armies differ over the mil, and "deg/10" or
# "deg x 10" may describe either the unit or the number.
_UNCLEAR = re.compile(
    r"\b(?:grads?|mils?|tens|tenths|octants?|sectors?|quadrants?|points|pts?|dms|hours?|hrs?|h|code)\b"
    r"|\b(?:circles?|bits?|bams?|brads?|half|quarter|\d+ths|\d+'?s deg)|^['′″\"]+$"
    r"|^0?[01] ?(?:-|to|\.\.) ?(?:1|7|8|15|16|3[1256]|255|400)$"
    rf"|(?:deg|°|rad)[a-z]* ?[x×*/^.] ?(?:\d|pi|π)|(?<![a-z])[x×*/] ?10|10 ?[x×*^]"
    # Any other number before the unit is a factor, unless it is the end of a range.
    rf"|^(?:[a-z ]+ )?(?!(?:0|1|180|360)\b(?!\.\d))[\d.]+ ?(?:{_DEGREE}|{_RADIAN})$"
)
# The same at the end of a name, as in dir_10deg, dir/10 and phi/pi.
_UNCLEAR_SUFFIX = re.compile(
    rf"(?:{_DEGREE}|{_RADIAN}) ?[x×*/] ?10+\b|(?:/|\*|×| x) ?(?:10+|pi|π)$|(?<= )10+{_DEGREE}$"
)
# "Degrees" in French, Spanish, Italian, Portuguese and Dutch.
_DEGREES_ABROAD = {"degré", "degrés", "degres", "grados", "gradi", "graus", "graden"}
_UNCLEAR_ENDINGS = {"grad", "grads", "mil", "mils", "tens", "tenths", "octant", "octants", "sector"}
# Words between brackets that describe the measurement, and are not its unit.
_QUALIFIERS = re.compile(
    r"true|mag|magnetic|from|to|towards?|coming|going|north|clockwise|cw|ccw|compass|bearing"
    r"|azimuth|met|meteorological|oceanographic|nautical|mean|avg|average|median|peak|dominant"
    r"|max|min|vector|scalar|instantaneous|hourly|daily|raw|corrected|smoothed|filtered|wrapped"
    r"|unwrapped|signed|obs|observed|measured|model|modell?ed|predicted|pred|forecast|simulated"
    r"|sim|exp|calc|calculated|fitted|ref|reference|wind|waves?|swell|sea|current|gust|surface"
    r"|bottom|top|upper|lower|left|right|buoy|station|sensor|site|backbone|side|chain|sidechain"
    r"|torsion|dihedral|angle|direction|dir|phi|psi|omega|chi|theta|alpha|beta|gamma|delta"
    r"|epsilon|zeta|next|prev|previous|before|after|first|last|old|new|of|the|at|in|and"
)


def stated_unit(column: Column) -> Unit | None:
    """The unit that the format or the header gives for this angle."""
    if column.units:
        return Unit(column.units)
    if names.is_angle(column.description) is False:
        return None
    return _understand(column.description)[0]


def names_a_unit(name: str) -> bool:
    """Whether the name gives a unit that only an angle could have."""
    unit = _understand(name)[0]
    # A column in turns or cycles may be a count. Degrees and radians are judged by names.is_angle.
    return unit is not None and unit.scale not in (1, 360) and names.is_angle(name) is not False


def unknown_unit(column: Column) -> str | None:
    """The words of the header that seem to be a unit of angle, but not one that we know."""
    return None if column.units else _understand(column.description)[1]


@lru_cache(maxsize=1024)
def _understand(name: str) -> tuple[Unit | None, str | None]:
    brackets = [found[1:-1].strip() for found in names.BRACKETED.findall(name)]
    plain = _simplified(name)
    for pattern, scale in _SCALED.items():
        if re.search(pattern, plain):
            return Unit("degrees", scale), None
    if re.search(_MILLIRADIAN, plain):
        return Unit("radians", 0.001), None
    for bracket in brackets:
        inside = _simplified(bracket)
        if factor := _FACTOR.match(inside):
            top, _, bottom = factor[1].replace(",", ".").partition("/")
            base = "radians" if factor[2].startswith("rad") else "degrees"
            return Unit(base, float(top) / float(bottom or 1)), None
        if inside in _DEGREES_ABROAD:
            return Unit("degrees"), None
        if re.fullmatch(_TURNS, inside):
            return Unit("degrees", 360.0), None
        if re.fullmatch(_HALF_TURNS, inside):
            return Unit("radians", math.pi), None
        # A time, as in "(1 h mean)", says how the angle was measured.
        if _UNCLEAR.search(re.sub(r"\d+[ -]?h(?:ours?|rs?)?\b", "", inside)):
            return None, bracket
    words = names.words(name)
    if len(words) > 1 and words[-1] in ("turns", "revs", "revolutions"):
        return Unit("degrees", 360.0), None
    if len(words) > 1 and words[-1] in _UNCLEAR_ENDINGS:
        return None, words[-1]
    if scaled := _UNCLEAR_SUFFIX.search(plain):
        return None, scaled[0].strip()
    if units := names.angle_units(name):
        return Unit(units), None
    # Anything else between brackets may be an unknown unit. It is taken for a remark if it has
    # digits, as in (10 m), or if it has capitals and is no plural, as in (Boston).
    for bracket in brackets:
        described = all(map(_QUALIFIERS.fullmatch, re.findall(r"[^\W\d_]{2,}", bracket.lower())))
        common = bracket.islower() or re.fullmatch("[a-z]{4,}[^aious]s", bracket.lower())
        if common and not re.search(r"\d", bracket) and not described:
            return None, bracket
    return None, None


def _simplified(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    return " ".join(text.replace("_", " ").replace("’", "'").split())
