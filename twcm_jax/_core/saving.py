"""What a model needs to load itself: one JSON object of its file, read with checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self, TypeVar

import jax
import numpy as np

from twcm_jax._core.arrays import Shape

# JSON has no words for these.
_NOT_FINITE = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}

T = TypeVar("T", bound=type)
# The classes that load themselves, by their "type" in a file.
KINDS: dict[str, Any] = {}


def saved_as(*names: str) -> Callable[[T], T]:
    """Give a class a "type" in saved files. Later names are those that older files use.

    The class writes `_load(node)`, and also `_saved()` unless its fields are saved as they are.
    Released files depend on every name and meaning there.
    """

    def register(cls: T) -> T:
        KINDS.update(dict.fromkeys(names, cls))
        return cls

    return register


def to_lists(array: Any) -> Any:
    """Nested lists that JSON can hold, with every digit."""
    array = np.asarray(array, np.float64)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


@dataclass(frozen=True)
class Node:
    fields: Any
    place: str
    batch: Shape
    may_have_failed: bool  # a batch of fits holds NaN for each one that failed
    decode: Callable[["Node", Any], Any]  # gives the model in a node, which must be of a given type
    version: int  # of the file's format

    def fail(self, key: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.place}.{key} {problem}")

    def get(self, key: str, kind: Any = object) -> Any:
        if not isinstance(self.fields, dict):
            raise ValueError(f"{self.place} must be an object")
        if key not in self.fields:
            self.fail(key, "is missing")
        if not isinstance(self.fields[key], kind):
            self.fail(key, f"must not be {self.fields[key]!r:.40}")
        return self.fields[key]

    def child(self, key: str, *axes: int) -> Self:
        """The object under `key`, whose batch shape has these further axes."""
        place, batch = f"{self.place}.{key}", self.batch + axes
        return replace(self, fields=self.get(key), place=place, batch=batch)

    def model(self, key: str, expected: Any = object, *axes: int) -> Any:
        """The model under `key`, whose batch shape has these further axes."""
        return self.decode(self.child(key, *axes), expected)

    def choice(self, key: str, choices: Sequence[str]) -> str:
        if self.get(key, str) not in choices:
            self.fail(key, f"must be one of {', '.join(choices)}")
        return self.get(key)

    def count(self, key: str, least: int) -> int:
        if type(self.get(key)) is not int or not least <= self.get(key) <= 10_000:
            self.fail(key, f"must be a whole number, at least {least}")
        return self.get(key)

    def items(self, key: str) -> tuple[Self, list[str]]:
        """The list under `key`, as an object with its positions for keys, and those keys."""
        fields = {str(i): item for i, item in enumerate(self.get(key, list))}
        typed = fields | {"dtype": self.fields.get("dtype")}
        return replace(self, fields=typed, place=f"{self.place}.{key}"), list(fields)

    def integers(self, key: str, below: float = np.inf) -> tuple[int, ...]:
        values = self.get(key, list)
        if not all(type(value) is int and 0 <= value < below for value in values):
            self.fail(key, f"must not be {values!r:.40}")
        return tuple(values)

    def array(
        self,
        key: str,
        *event: int | None,
        valid: Callable[[Any], Any] = np.isfinite,
        rule: str = "finite",
    ) -> np.ndarray:
        """An array of the batch shape followed by `event`, in which None is any length."""
        if self.get("dtype") not in ("float32", "float64"):
            self.fail("dtype", "must be float32 or float64")
        cells = np.array(self.get(key), object)
        # ravel, since NumPy's flat iterator raises RuntimeError past 32 axes.
        values = [
            _NOT_FINITE.get(cell) if isinstance(cell, str) else cell for cell in cells.ravel()
        ]
        if not all(type(value) in (int, float) for value in values):
            self.fail(key, "must be a rectangular array of numbers")
        wanted = self.batch + event
        pairs = zip(wanted, cells.shape, strict=False)
        if cells.ndim != len(wanted) or not values or any(a not in (None, b) for a, b in pairs):
            self.fail(key, f"must have shape {wanted}, but has shape {cells.shape}")
        dtype = jax.dtypes.canonicalize_dtype(self.get("dtype"))
        with np.errstate(all="ignore"):
            array = np.array(values, np.float64).reshape(cells.shape).astype(dtype)
            failed = np.isnan(array).any(tuple(range(len(self.batch), array.ndim)), keepdims=True)
            if not (valid(array) | (failed & self.may_have_failed)).all():
                narrowed = " in float32 (try jax_enable_x64)" * (dtype != self.get("dtype"))
                self.fail(key, f"must be {rule}{narrowed}")
        return array

    def within(self, key: str, terms: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
        """A factor that keeps the sum of these sizes below `bound`, as it must be in the file.

        Loading in float32 can round away a small gap.
        """
        total, slack = abs(terms).sum(-1, keepdims=True), 16 * np.finfo(terms.dtype).eps
        narrowed = terms.dtype != self.get("dtype")
        if (total > bound * (1 + slack) if narrowed else total >= bound).any():
            self.fail(key, "must lie inside its bound")
        close = narrowed & (total > bound * (1 - slack))
        return np.where(close, 1 - 2 * slack, 1).astype(terms.dtype)

    def log_shares(self, key: str, *event: int | None) -> np.ndarray:
        rule = "logarithms of probabilities that sum to 1"
        return self.array(key, *event, valid=lambda logs: sums_to_one(np.exp(logs)), rule=rule)


def sums_to_one(terms: np.ndarray) -> np.ndarray:
    return abs(terms.sum(-1, keepdims=True) - 1) < 1e-4
