"""What a column's name says about it."""

import re
import unicodedata

_GREEK = {"φ": "phi", "ψ": "psi", "ω": "omega", "θ": "theta", "χ": "chi"}
_UNITS = {
    "degrees": {"deg", "degs", "degree", "degrees", "degt", "degreet", "degreest", "°"},
    "radians": {"rad", "rads", "radian", "radians"},
}
_ANGLE = {*_GREEK.values(), "angle", "dihedral", "torsion", "dir", "direction", "phase"}
_BEARING = {"wd", "wdir", "mwd", "winddir", "wavedir", "winddirection", "wavedirection"} | {
    "drct",
    "bearing",
    "azimuth",
    "heading",
}
SPEED = {"sknt", "speed", "spd", "wspd", "ws", "windspeed", "gust", "gst"}
_LINEAR = (
    {
        "height",
        "hs",
        "swh",
        "wvht",
        "sknt",
        "speed",
        "spd",
        "wspd",
        "ws",
        "gust",
        "velocity",
        "period",
    }
    | {"temperature", "temp", "atmp", "wtmp", "pressure", "energy", "distance", "length"}
    | {"depth", "humidity", "resolution", "weight", "mass", "sin", "cos", "rate"}
)
_LINEAR_UNITS = re.compile(
    r"[(\[] ?(?:[cmnk]?m|ft|m/s|km/h|kn|kts?|knots|mph|s|sec|h?pa|k|%|å|kj/mol|kcal/mol) ?[)\]]"
    r"|(?:°|(?<![a-z])deg(?:rees?)?)[ _]?(?:[cfk]|celsius|fahrenheit)(?![a-z])|/ ?s\b"
)
_LABEL = (
    {"time", "timestamp", "date", "datetime", "year", "month", "day", "hour", "minute", "t"}
    | {"frame", "step", "traj", "run", "model", "chain", "resnum", "resid", "residue"}
    | {"index", "id", "row", "no", "unnamed", "station", "group"}
)
BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]")
_UNIT_CELL = re.compile(
    r"[(\[].*[)\]]|°.?|deg(?:rees?|[stcf])?|rad(?:ians?)?|[cmnk]?m|\w+/\w+|[pnm]?s|sec|h?pa|ft|nmi|kts?|%|å|utc"
    r"|yr|mo|dy|hr|mn|met(?:er|re)s|knots|mph|m s\W*1|grad(?:ians?|s)?|gons?|mrad|mils?|turns"
    r"|deg(?:rees?)?[ _.].{1,20}|.{1,12}(?:deg(?:rees?)?|°| rad)|arc ?(?:min|sec)",
    re.IGNORECASE,
)
_ROLES = {
    "wind direction": {"wd", "wdir", "winddir", "winddirection"},
    "wave direction": {"mwd", "wavedir", "wavedirection", "meanwavedirection"},
    "wave height": {"wvht", "hs", "swh", "waveheight", "significantwaveheight"},
    "wind speed": {"wspd", "ws", "windspeed"},
}


def words(name: str) -> list[str]:
    """The words and numbers of a name such as ``windDir_10 (°)``, in lower case."""
    name = unicodedata.normalize("NFKC", name.replace("º", "°"))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).casefold()
    return [_GREEK.get(word, word) for word in re.findall(r"[^\W\d_]+|\d+|°", name)]


def key(name: str) -> str:
    """The name without its letter case, punctuation and unit."""
    units = _UNITS["degrees"] | _UNITS["radians"]
    return "".join(word for word in words(BRACKETED.sub(" ", name)) if word not in units)


def role(name: str) -> str:
    """A standard name for the usual sea-state variables, and the key of any other."""
    short = key(name)
    return next((role for role, keys in _ROLES.items() if short in keys), short)


def is_unit(cell: str) -> bool:
    return bool(_UNIT_CELL.fullmatch(cell.strip()))


def angle_units(name: str) -> str | None:
    """The unit of angle that the name states, if it does."""
    if is_angle(name) is False:
        return None
    found = set(words(name))
    return next((units for units, spellings in _UNITS.items() if found & spellings), None)


def is_angle(name: str) -> bool | None:
    """Whether the name is an angle's or a linear quantity's; None if it does not say."""
    found = words(name)
    named_angle = not (_ANGLE | _BEARING).isdisjoint(found)
    if _LINEAR_UNITS.search(name.casefold()):
        return False
    if not _LINEAR.isdisjoint(found):
        return None if named_angle and {"sin", "cos"}.isdisjoint(found) else False
    # A bare "rad" may be a radius or radiation.
    in_units = (_UNITS["degrees"] | {"radians"}) & set(found) or re.search(r"[(\[]rad[)\]]", name)
    return True if named_angle or in_units else None


def is_bearing(name: str) -> bool:
    found = set(words(name))
    return bool(
        found & (_BEARING | {"degt", "degreet"})
        or (found & {"wind", "wave", "swell", "current"} and found & {"dir", "direction"})
    )


def is_label(name: str) -> bool:
    """Whether the name is that of a time, a counter or an identifier, not of a measurement."""
    found = words(BRACKETED.sub(" ", name))
    if not found or is_angle(name) is not None:
        return False
    if found[0] in {"time", "unnamed"} or found[-1] in {"id", "index", "number", "no"}:
        return True
    return len(found) == 1 and found[0] in _LABEL
