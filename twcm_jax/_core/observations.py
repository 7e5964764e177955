"""One data set, as estimators see it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.rows import sum_blocks, weighted_sums
from twcm_jax._numerics.precision import tiny

T = TypeVar("T")
# For each variable, which of its cells were observed. None means all of them.
Seen = Sequence[Array] | None


class Rows(NamedTuple):
    """Valid rows, whose weights sum to 1. A cell that was not seen holds some valid value."""

    columns: Sequence[Array]
    weights: Array
    seen: Seen = None

    def sum(self, total: Callable[["Rows"], T], width: int | None = None) -> T:
        """`total(self)` in bounded memory, for a function that is a weighted sum over the rows."""
        cells = self.columns, self.seen
        return sum_blocks(lambda c, w: total(Rows(c[0], w, c[1])), cells, self.weights, width)

    def mean(self, function: Callable[[Sequence[Array], Seen], Array]) -> Array:
        """The weighted mean of `function(columns, seen)`."""
        return weighted_sums(lambda c: [function(*c)], (self.columns, self.seen), self.weights)[0]

    def weights_of(self, column: int) -> Array:
        """The weights, with 0 where this column was not seen."""
        return self.weights if self.seen is None else jnp.where(self.seen[column], self.weights, 0)


def normalised(weights: Array) -> Array:
    return weights / jnp.maximum(weights.sum(), tiny(weights))


def only_seen(values: Sequence[Array], seen: Seen) -> list[Array]:
    """Each variable's values, with 0 where it was not seen."""
    if seen is None:
        return list(values)
    return [jnp.where(flag, value, 0) for value, flag in zip(values, seen, strict=True)]
