"""A file's rows as the arrays that are fitted."""

from typing import NamedTuple, Self

import numpy as np

from twcm_jax._core.padding import pad_rows, padded_length
from twcm_jax._io.dataset import Dataset


class Sets(NamedTuple):
    """One data set of shape (n, d), or a batch of shape (groups, n, d)."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, data: Dataset, length: int = 0) -> Self:
        """Pad with rows of weight 0, to `length` or more, as a fit would.

        Each length needs its own compiled code. Rounding up to 128, 192, 256, 384, ... makes it
        likely that the next file finds its code in the cache.
        """
        values, weights = data.padded() if data.by else (data.values, np.ones(len(data)))
        length = padded_length(max(length, weights.shape[-1]), weights[..., 0].size)
        return cls(*pad_rows(values, weights, length))

    @property
    def sizes(self) -> np.ndarray:
        return np.atleast_1d(self.weights.sum(-1)).astype(int)
