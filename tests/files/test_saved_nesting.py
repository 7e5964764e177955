"""A saved array with far too many axes is refused like any other wrong shape."""

from pathlib import Path

import pytest

import twcm_jax as tw


def test_an_array_of_forty_axes():
    with pytest.raises(ValueError, match="hub must have shape") as caught:
        tw.load(Path(__file__).parent / "cases" / "nested-40.json")
    assert "\n" not in str(caught.value)
