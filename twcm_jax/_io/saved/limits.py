"""Limits on a saved model's file. They are checked before it is parsed, because parsing can take
25 times the memory of the text.
"""

import json
from pathlib import Path

import numpy as np

from twcm_jax._io.source import MAX_BYTES, read_bytes

MAX_VALUES = 30_000_000
MAX_DEPTH = 100
# A compressed file may expand to this many bytes, or to this many times its size if that is more.
# Real parameters shrink to about a third.
EXPANDED_BYTES = 4 * 2**20
EXPANSION = 20

_BLOCK = 2**20
_OTHER_BYTES = bytes(byte for byte in range(256) if byte not in b'[]{}",')


def read_within_limits(path: Path) -> bytes:
    """The file's JSON as UTF-8, expanded if it was compressed."""
    allowed = EXPANSION * path.stat().st_size if path.is_file() else MAX_BYTES  # a pipe has no size
    data = read_bytes(path, min(max(allowed, EXPANDED_BYTES), MAX_BYTES))
    if not (encoding := json.detect_encoding(data)).startswith("utf-8"):
        data = data.decode(encoding, "replace").encode()
    check_limits(data)
    return data


def check_limits(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise ValueError(f"is larger than the limit of {MAX_BYTES / 2**20:g} MiB")
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _OTHER_BYTES)
    quotes = depth = values = 0
    for start in range(0, len(marks), _BLOCK):
        block = np.frombuffer(marks[start : start + _BLOCK], np.uint8)
        quoted = quotes + np.cumsum(block == ord('"'), dtype=np.int32)
        quotes, block = int(quoted[-1]), block[quoted % 2 == 0]
        opens, closes = (np.isin(block, list(pair)) for pair in (b"[{", b"]}"))
        depths = depth + np.cumsum(opens.astype(np.int32) - closes)
        if depths.max(initial=0) > MAX_DEPTH:
            raise ValueError(f"is nested deeper than the limit of {MAX_DEPTH} levels")
        depth += int(opens.sum() - closes.sum())
        values += int(opens.sum() + (block == ord(",")).sum())
        if values > MAX_VALUES:
            raise ValueError(f"is longer than the limit of {MAX_VALUES:,} values")
