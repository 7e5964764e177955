"""The named parameters of a model, as users read them."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.module import Module

# The kinds of parameter that are angles. The data do not give the sign of a "folded_phase".
ANGLES = ("angle", "phase", "folded_phase")


class Label(NamedTuple):
    """What one parameter is.

    Attributes:
        name: its name within the marginal or copula that owns it, such as "loc" or "phi".
        kind: its range in `DOMAINS`, or one of the kinds that `_inference.intervals` knows.
        variables: the positions of the variables that it describes.
        of_column: whether it belongs to its one variable, and is named after that column.
        component: its component, in a mixture.
        part: the word for a component.
    """

    name: str
    kind: str
    variables: tuple[int, ...] = ()
    of_column: bool = False
    component: int | None = None
    part: str = "component"

    def spelled(self, columns: Sequence[str]) -> str:
        """As in "x1.loc", "phi12" or "component0.weight"."""
        prefix = "" if self.component is None else f"{self.part}{self.component}."
        if self.of_column:
            return f"{prefix}{columns[self.variables[0]]}.{self.name}"
        gap = "_" if len(columns) > 9 else ""
        return prefix + self.name + gap.join(str(i + 1) for i in self.variables)


def column_names(columns: Sequence[str] | None, size: int) -> tuple[str, ...]:
    """The data's own names if they tell the columns apart, and otherwise x1, x2, ..."""
    if columns is None or len(set(columns)) < len(columns):
        return tuple(f"x{i + 1}" for i in range(size))
    return tuple(columns)


def pair_labels(name: str, kind: str, size: int) -> list[Label]:
    """A label for each pair of variables, in the order 12, 13, ..., 23, ..."""
    return [Label(name, kind, pair) for pair in combinations(range(size), 2)]


class Parameters(Module):
    """The parameters of one unbatched model, along a last axis."""

    _fields = ("values", "on_edge")
    _static = ("labels",)
    values: Array
    on_edge: Array  # whether the marginal or copula that owns it lies on an edge of its family
    labels: tuple[Label, ...]

    @classmethod
    def of(cls, labels: Sequence[Label], values: Array, on_edge: Array) -> Self:
        """The parameters of one marginal or copula, which share its `on_edge` flag."""
        return cls._new(labels=tuple(labels), values=values, on_edge=on_edge.repeat(len(labels)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls._new(
            labels=sum((part.labels for part in parts), ()),
            values=jnp.concatenate([part.values for part in parts]),
            on_edge=jnp.concatenate([part.on_edge for part in parts]),
        )

    def relabelled(self, **changes: object) -> Self:
        labels = (label._replace(**changes) for label in self.labels)  # type: ignore[arg-type]
        return self._replace(labels=tuple(labels))

    @property
    def kinds(self) -> list[str]:
        return [label.kind for label in self.labels]

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.array([kind in kinds for kind in self.kinds], bool)
