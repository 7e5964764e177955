"""Limits on a file's size once it is expanded."""

import bz2
import gzip
import lzma
import tracemalloc
from functools import partial

import pytest

from twcm_jax._io.source import read_bytes

MIB = 2**20


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, partial(lzma.compress, preset=0)], ids=range(3)
)
def test_a_small_file_that_expands_too_far_is_refused_in_little_memory(tmp_path, compress):
    path, member = tmp_path / "file", compress(b" " * MIB)
    path.write_bytes(member * 2)
    assert read_bytes(path, limit=2 * MIB) == b" " * 2 * MIB
    path.write_bytes(member * 1000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit of 32 MiB once expanded$"):
            read_bytes(path, limit=32 * MIB)
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()
