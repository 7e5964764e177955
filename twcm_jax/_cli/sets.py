"""A file's rows as the arrays that are fitted."""

from typing import NamedTuple, Self

import numpy as np

from twcm_jax._io.dataset import Dataset

# Beyond this many rows in all, running takes longer than compiling, and padding would not pay.
_PAD_BELOW = 2**16


class Sets(NamedTuple):
    """One data set of shape (n, d), or a batch of shape (groups, n, d)."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, data: Dataset, length: int = 0) -> Self:
        """Pad with rows of weight 0, to `length` or more.

        Each length needs its own compiled code. Rounding up to 128, 192, 256, 384, ... makes it
        likely that the next file finds its code in the cache.
        """
        values, weights = data.padded() if data.by else (data.values, np.ones(len(data)))
        rows = weights.shape[-1]
        if weights.size >= _PAD_BELOW:
            return cls(values, weights)
        length = max(length, rows)
        step = 2 ** max(6, length.bit_length() - 2)
        place = np.arange(-(-length // step) * step)
        index = np.minimum(place, rows - 1)
        return cls(values[..., index, :], weights[..., index] * (place < rows))

    @property
    def sizes(self) -> np.ndarray:
        return np.atleast_1d(self.weights.sum(-1)).astype(int)
