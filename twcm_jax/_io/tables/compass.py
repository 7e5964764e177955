"""Directions written in words: points of the compass, and the words for no direction."""

import re

_POINTS = (
    "n nbe nne nebn ne nebe ene ebn e ebs ese sebe se sebs sse sbe "
    "s sbw ssw swbs sw swbw wsw wbs w wbn wnw nwbw nw nwbn nnw nbw"
)
_DEGREES = {point: 11.25 * i for i, point in enumerate(_POINTS.split())}
_IN_FULL = re.compile(r"(n)orth|(e)ast|(s)outh|(w)est|(b)y|erly$|[ ._-]")
_FOREIGN_POINT = re.compile(r"[NSEW]{0,2}[OZ][NSEWOZ]{0,2}")
_NO_DIRECTION = {"calm": "calm", "clm": "calm", "c": "calm"} | dict.fromkeys(
    ("vrb", "var", "variable", "vrbl", "v"), "variable"
)


def point(cell: str) -> float | None:
    """The bearing, in degrees, of a point such as NNE or north-east."""
    if not 0 < len(cell := cell.strip().lower()) < 24 or not cell[0].isalpha():
        return None
    letters = _IN_FULL.sub(lambda word: "".join(word.groups("")), cell)
    return _DEGREES.get(letters.replace("x", "b"))  # Sailors write "by" as an x too.


def is_foreign_point(cell: str) -> bool:
    """Whether the cell is a point with another language's letters, such as NNO or ZW."""
    return len(cell := cell.strip()) <= 3 and bool(_FOREIGN_POINT.fullmatch(cell.upper()))


def is_point(cell: str) -> bool:
    return point(cell) is not None


def no_direction(cell: str) -> str | None:
    """Whether the cell says "calm" or "variable", if it says either."""
    return _NO_DIRECTION.get(cell.strip(" .").lower())
