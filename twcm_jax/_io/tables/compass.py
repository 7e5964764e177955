"""Directions written in words: points of the compass, and the words for no direction."""

import re

_POINTS = (
    "n nbe nne nebn ne nebe ene ebn e ebs ese sebe se sebs sse sbe "
    "s sbw ssw swbs sw swbw wsw wbs w wbn wnw nwbw nw nwbn nnw nbw"
)
_DEGREES = {point: 11.25 * i for i, point in enumerate(_POINTS.split())}
_IN_FULL = re.compile(r"(n)orth|(e)ast|(s)outh|(w)est|(b)y|erly$|[ ._-]")
_NO_DIRECTION = {"calm": "calm", "clm": "calm", "c": "calm"} | dict.fromkeys(
    ("vrb", "var", "variable", "vrbl", "v"), "variable"
)


def point(cell: str) -> float | None:
    """The bearing, in degrees, of a point such as NNE or north-east."""
    if not 0 < len(cell := cell.strip().lower()) < 24 or not cell[0].isalpha():
        return None
    return _DEGREES.get(_IN_FULL.sub(lambda word: "".join(word.groups("")), cell))


def is_point(cell: str) -> bool:
    return point(cell) is not None


def no_direction(cell: str) -> str | None:
    """Whether the cell says "calm" or "variable", if it says either."""
    return _NO_DIRECTION.get(cell.strip(" .").lower())
