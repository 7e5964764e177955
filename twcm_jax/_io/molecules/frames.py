"""Dividing PDB, PQR and GRO text into frames. The usual parsers stop after the first."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

# Programs end a frame with END, ENDMDL or nothing, and may begin the next with a new heading.
_BOUNDARY = re.compile(r"(?:END|ENDMDL|MODEL|CRYST1|HEADER|TITLE)(?![A-Z])")
_MODEL = re.compile(r"MODEL\s*(\d+)")
ATOM_RECORDS = ("ATOM", "HETATM")
# Very long sides leave no space between the fields of a GRO file's box.
BOX_FIELD = re.compile(r"-?\d+(?:\.\d+(?!\S)|\.\d{0,5})?")
# Old files number their lines where the element and the charge now stand.
_PDB_WIDTH = 76


class Frame(NamedTuple):
    lines: list[str]
    """The atoms' lines, and in a PDB file the TER records among them."""
    box: str = ""
    """The line that gives the periodic box, if there is one."""
    number: int | None = None
    """The number on its MODEL record."""


def pdb_frames(lines: Iterable[str], width: int | None = _PDB_WIDTH) -> Iterator[Frame]:
    """The frames of a PDB or PQR file, with each line cut to ``width``."""
    atoms: list[str] = []
    box, number = "", None
    for line in lines:
        if line.startswith(ATOM_RECORDS) or (atoms and line.startswith("TER")):
            atoms.append(line.rstrip("\r\n")[:width])
        elif _BOUNDARY.match(line):
            if atoms:
                yield Frame(atoms, box, number)
                atoms, number = [], None
            if line.startswith("CRYST1"):
                box = line
            elif model := _MODEL.match(line):
                number = int(model[1])
    if atoms:
        yield Frame(atoms, box, number)


def gro_frames(lines: Iterable[str]) -> Iterator[Frame]:
    """The frames of a GRO file. One that is cut short comes with no lines."""
    lines, seen = iter(lines), 0
    while heading := list(islice(lines, 2)):
        if not "".join(heading).strip():
            continue
        # A title may be blank, and so may a line between files that were joined.
        if len(heading) == 2 and not heading[0].strip() and not heading[1].strip().isdecimal():
            heading, seen = [heading[1], *islice(lines, 1)], seen + 1
        if len(heading) < 2 or not heading[1].strip():
            yield Frame([])
            continue
        if not heading[1].strip().isdecimal():
            raise ValueError(f"line {seen + 2} of a GRO file should give the number of atoms")
        count = int(heading[1])
        body = list(islice(lines, count + 1))
        seen += count + 3
        whole = len(body) > count and len(BOX_FIELD.findall(body[-1])) in (3, 9)
        yield Frame(body[:-1], body[-1]) if whole else Frame([])
