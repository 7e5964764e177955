"""GROMACS ``.xvg`` files."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from twcm_jax._io.source import numbered_lines
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Row, Table, collect

DIRECTIVE = re.compile(r"^@ *(?:title|[xy]axis|TYPE|s\d+) ", re.MULTILINE)
_CAPTION = re.compile(
    r'^ *@[ \t]*(title|[xy]axis|s\d+)(?:[ \t]+(?:label|legend))?[ \t]+"(.*)"', re.MULTILINE
)
# Grace writes Greek letters as Latin ones in its Symbol font.
_SYMBOLS = {"f": "phi", "y": "psi", "w": "omega", "c": "chi", "q": "theta"}


def read_xvg(text: str) -> Table:
    captions = {what: _plain(caption) for what, caption in _CAPTION.findall(text)}
    widths = Counter(len(cells) for _, cells in islice(_rows(text), 300))
    if not widths:
        raise ValueError("has no data")
    width = max(widths, key=lambda width: (widths[width], width))
    title, y_axis = captions.get("title", ""), captions.get("yaxis", "")

    if "ramachandran" in title.lower() and width in (2, 3):
        table = collect(_rows(text), ["phi", "psi", "residue"][:width])
        for column in table.columns[:2]:
            column.circular, column.units = True, "degrees"
    else:
        header = [captions.get("xaxis", ""), *(captions.get(f"s{j}", "") for j in range(width - 1))]
        if width == 2:
            header[1] = header[1] or y_axis
        # gmx angle -all puts the mean of the angles before the angles themselves.
        averaged = width > 2 and not header[1] and title.startswith("Average ")
        if averaged:
            header[1] = "average"
        table = collect(_rows(text), header)
        for column in table.columns[1:]:
            column.circular, column.meaning = names.is_angle(y_axis), f"{column.name} {y_axis}"
        if averaged:
            table.columns[1].label = True
    table.decimal = "."
    return table


def _rows(text: str) -> Iterator[Row]:
    ended = False
    for number, line in numbered_lines(text):
        cells = line.partition("#")[0].split()
        if cells == ["&"]:
            ended = True
        elif cells and not cells[0].startswith("@"):
            if ended:
                raise ValueError(
                    f"a second data set starts at line {number}; write the sets side by side"
                )
            yield number, cells


def _plain(caption: str) -> str:
    caption = re.sub(r"\\[x8](\w)", lambda letter: _SYMBOLS.get(letter[1], letter[1]), caption)
    return re.sub(r"\\f\{\w*\}|\\[sSN4]", "", caption)
