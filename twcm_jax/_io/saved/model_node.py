"""One JSON object of a saved model, read field by field with checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import jax
import numpy as np

from twcm_jax._core.arrays import Shape

# JSON has no words for these.
_NOT_FINITE = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}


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
        values = [_NOT_FINITE.get(cell) if isinstance(cell, str) else cell for cell in cells.flat]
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
