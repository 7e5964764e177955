"""From a path to bytes, within the size limit, and from bytes to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from twcm_jax._io.extras import parsing

MAX_BYTES = 512 * 2**20
MAX_CELLS = 200_000_000
MAX_COLUMNS = 50_000
FilePath = str | os.PathLike[str]

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 2**20
_HEAD = 2**13


def check_bytes(count: int, when: str = "", limit: int | None = None) -> None:
    if count > (MAX_BYTES if limit is None else limit):
        size, advice = (MAX_BYTES, "; split it or thin it out") if limit is None else (limit, "")
        raise ValueError(f"is larger than the limit of {size / 2**20:g} MiB{when}{advice}")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"makes more than the limit of {MAX_CELLS:,} values; thin it out")


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"has {count:,} columns, past the limit of {MAX_COLUMNS:,}; "
            "each observation should be a row"
        )


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's contents, expanded if it is compressed.

    ``limit`` is the most bytes that it may hold, before or after expansion; by default MAX_BYTES.
    A file that is too large is refused without being held in memory.
    """
    most = MAX_BYTES if limit is None else limit
    check_bytes(path.stat().st_size, limit=limit)
    with path.open("rb") as stream:
        data = b"".join(_blocks(stream, most))
    check_bytes(len(data), limit=limit)  # A pipe reports no size.
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, data):
            # Measuring first costs a second pass, but takes one block of memory at a time.
            with parsing("a compressed file"), decompress(io.BytesIO(data)) as stream:
                size = sum(map(len, _blocks(stream, most)))
            check_bytes(size, " once expanded", limit)
            with decompress(io.BytesIO(data)) as stream:
                return stream.read(size)
    return data


def peek(path: Path) -> bytes:
    """The start of the contents, expanded. A pipe can be read only once, so it gives nothing."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        head = stream.read(_HEAD)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, head):
            with parsing("a compressed file"), decompress(path) as stream:
                return stream.read(_HEAD)
    return head


def suffix_of(path: Path) -> str:
    """The suffix in lower case, before any that marks compression."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in _COMPRESSED_SUFFIXES else suffix


def _blocks(stream: io.BufferedIOBase, limit: int) -> Iterator[bytes]:
    """Read to the end, or to just past the limit."""
    while limit >= 0 and (block := stream.read(min(_BLOCK, limit + 1))):
        limit -= len(block)
        yield block


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with every line ending made a newline, and notes on what was assumed."""
    notes = []
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data[:4096])
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"the encoding {known!r} is unknown; try cp1252 or utf-8") from None
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(
                f"is not valid {known} at byte {error.start}; save it again as UTF-8, "
                "or correct the encoding option"
            ) from None
        # Code pages agree on digits and separators, so a wrong one can spoil only names and labels.
        # Bytes that Windows-1252 lacks are escaped, which keeps different labels different.
        text = data.decode("cp1252", errors="backslashreplace")
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252; "
            "if names look wrong, set the encoding option."
        )
    text = text.rstrip("\x00\x1a")  # Padding, and the end-of-file mark of DOS.
    if "\x00" in text:
        raise ValueError(
            "holds zero bytes, so it is damaged or in a binary format that cannot be read; "
            "save it as CSV, .xlsx or .npy"
        )
    if not text or text.isspace():
        raise ValueError("is empty")
    # Joined files have a byte-order mark at each join, and pasted text has no-break spaces.
    text = text.replace("\ufeff", "").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16, every other byte of a table of numbers is zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Lines counted from 1, split a block at a time so that a look at the first few is cheap."""
    start, number = 0, 1
    while start < len(text):
        stop = text.find("\n", start + _BLOCK // 16)
        stop = len(text) if stop < 0 else stop
        lines = text[start:stop].split("\n")
        yield from enumerate(lines, number)
        start, number = stop + 1, number + len(lines)
