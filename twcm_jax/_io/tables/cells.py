"""What one cell of text holds: a number, a mark for a missing value, or other text."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset(
    {"na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#nv", "null", "none", "missing", "mm"}
    | {"\\n", "nd", "n.d."}
    # In a column of directions, these are counted under reasons of their own.
    | {"calm", "vrb", "variable"}
)
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009’．，－＋", "--   '.,-+")
# Accounting formats write a negative number as (1.5) or 1.5-.
_NEGATIVE = re.compile(r"\((\d[^()]*)\)|(\d[^-]*)-")
# Spreadsheets keep a number as text by writing '1.5 or ="1.5".
_WRAPPING = re.compile(r"""^(?:'|=")|(?:['"]| ?[°º]| ?deg)$""")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, grouping in (".,", ",.")
}
_TO_FLOAT = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return not cell.strip("-–—.?*") or cell.lower() in _MISSING


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = _WRAPPING.sub("", cell.strip().translate(_TYPOGRAPHY))
    if _INFINITE.fullmatch(cell):
        return dict.fromkeys(_NUMBER, math.inf)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    if cell.endswith(","):
        return {}
    return {
        mark: float(cell.translate(_TO_FLOAT[mark]))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or readings(cell))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 1,5 proves the comma, and 1,500 nothing."""
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks
