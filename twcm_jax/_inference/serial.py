"""Whether neighbouring rows resemble each other, as hourly readings do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# At this correlation between neighbours, the error of a mean is already a third larger.
_PLAIN = 0.3
# Rows whose correlation is below this are treated as unrelated.
_FADED = 0.1


class Memory(NamedTuple):
    correlation: float  # between neighbouring rows, in the column where that is largest
    block_length: int  # for a block bootstrap: twice the lag at which the correlation has faded


def memory(values: np.ndarray, weights: np.ndarray, circular: Sequence[bool]) -> Memory | None:
    """How strongly rows (..., n, d) resemble their neighbours, or None if they hardly do.

    Rows of weight 0 pad the ends. A batch's data sets are pooled, each about its own mean.
    """
    seen = (weights[..., None] > 0) & ~np.isnan(values)
    x = np.where(seen, values, 0)
    x = np.where(circular, np.exp(1j * x), x) * seen
    x = (x - x.sum(-2, keepdims=True) / np.maximum(seen.sum(-2, keepdims=True), 1)) * seen
    rows = x.shape[-2]
    # The autocovariances, by way of the spectrum. Zeros keep the end from wrapping to the start.
    spectrum = np.fft.fft(x, 2 ** (2 * rows).bit_length(), -2)
    sums = np.fft.ifft(abs(spectrum) ** 2, axis=-2)[..., :rows, :].real
    sums = sums.reshape(-1, *sums.shape[-2:]).sum(0)
    correlations = (sums / np.maximum(sums[0], np.finfo(float).tiny)).max(-1)
    if rows < 2 or correlations[1] < max(_PLAIN, 4 / np.sqrt((weights > 0).sum())):
        return None
    longest = int(np.median((weights > 0).sum(-1))) // 8
    return Memory(
        float(correlations[1]), max(2, min(2 * int((correlations < _FADED).argmax()), longest))
    )
