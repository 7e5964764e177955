"""Excel workbooks, through openpyxl."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from twcm_jax._io.extras import parsing, require
from twcm_jax._io.source import check_bytes, check_cells
from twcm_jax._io.tables.cells import is_number
from twcm_jax._io.tables.layout import COMMENT, SAMPLE_ROWS, Comment, tabulate
from twcm_jax._io.tables.table import Row, Table, listing

_WORKBOOK = "an Excel workbook"
_LAST_ROW = 2**20


def read_excel(
    data: bytes, sheet: str | None, header: int | bool | None, decimal: str | None
) -> Table:
    with parsing(_WORKBOOK), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    # zipfile never expands a member past its declared size.
    check_bytes(sum(member.file_size for member in members), " once expanded")
    if not any(member.filename.endswith("workbook.xml") for member in members):
        if all(member.filename.endswith(".npy") for member in members):
            raise ValueError("is a NumPy .npz archive, which is not read; save one array as .npy")
        if any(member.filename == "content.xml" for member in members):
            raise ValueError("is an OpenDocument file, which is not read; save it as .xlsx or CSV")
        raise ValueError("is an archive but no .xlsx workbook; unpack it, or save it as CSV")
    openpyxl = require("openpyxl", "excel", "Excel files")
    with parsing(_WORKBOOK):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        chosen = _choose_sheet(book.worksheets, sheet)
        table = tabulate(_rows(chosen, decimal or "."), header)
        if len(book.worksheets) > 1:
            table.notes.insert(0, f"The sheet {chosen.title!r} was read.")
    return table


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(wanted).strip().casefold():
                return sheet
        raise ValueError(f"has no sheet {wanted!r}, only {listing([s.title for s in sheets])}")
    filled = [s for s in sheets if s.sheet_state == "visible" and _numeric_rows(s) > 0]
    # A cover sheet may hold a year or a version number.
    filled = [s for s in filled if _numeric_rows(s, least=2) > 1] or filled
    if not filled:
        raise ValueError("has no visible sheet with numbers; formulas need their saved results")
    if len(filled) > 1:
        raise ValueError(
            f"has numbers on the sheets {listing([s.title for s in filled])}; "
            "choose one with the sheet option"
        )
    return filled[0]


def _numeric_rows(sheet: Any, least: int = 1) -> int:
    head = islice(_rows(sheet, "."), SAMPLE_ROWS)
    return sum(sum(map(is_number, cells)) >= least for _, cells in head)


def _rows(sheet: Any, decimal: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    total = characters = width = 0
    while True:
        with parsing(_WORKBOOK):
            block = list(islice(rows, 200))
        if not block:
            return
        if block[0][0] > _LAST_ROW:
            raise ValueError(
                f"is damaged: the sheet {sheet.title!r} has more rows than Excel allows"
            )
        total += sum(len(values) for _, values in block)
        check_cells(total)
        # A row stops at its last used cell, which does not make it a short row.
        width = max(width, *(len(values) for _, values in block))
        for number, values in block:
            cells = [_text(value, decimal) for value in values]
            # Many cells can point to one stored string.
            characters += sum(map(len, cells))
            check_bytes(characters, " once expanded")
            if any(map(str.strip, cells)):
                cells += [""] * (width - len(cells))
                if marker := COMMENT.match(cells[0]):
                    cells = Comment([cells[0][marker.end() :], *cells[1:]])
                yield number, cells


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    return "" if value is None else str(value)
