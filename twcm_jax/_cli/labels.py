"""The user's terms for a model: its columns' names, units and ranges, and its groups."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from twcm_jax._io.dataset import Dataset
from twcm_jax._io.tables.angles import TURN

# The entry of a saved model's metadata that is the command's. The others are the user's own.
_KEY = "twcm"


@dataclass(frozen=True)
class Variable:
    name: str
    units: str | None  # None if it is linear
    signed: bool = True  # whether an angle is shown about zero, or from zero to a full turn
    compass: bool = False

    def scaled(self, x: Any) -> Any:
        """From radians to the user's units."""
        return np.degrees(x) if self.units == "degrees" else x

    def shown(self, x: Any) -> Any:
        """From radians to the user's units and range."""
        if self.units is None:
            return x
        turn, x = TURN[self.units], self.scaled(x)
        start = -turn / 2 if self.signed else 0.0
        x = x - turn * np.floor((x - start) / turn)
        # Rounding can carry a value just below the start to the far end.
        return np.where((x < start) | (x >= start + turn), start, x)

    def describe(self) -> dict[str, Any]:
        turn = TURN.get(self.units or "")
        span = turn and ([-turn / 2, turn / 2] if self.signed else [0.0, turn])
        return {"name": self.name, "units": self.units, "range": span, "compass": self.compass}


@dataclass(frozen=True)
class Labels:
    variables: tuple[Variable, ...]
    by: tuple[str, ...] = ()
    groups: tuple[tuple[str, ...], ...] = ()

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def unnamed(self) -> bool:
        return self.names == [f"x{i + 1}" for i in range(len(self.variables))]

    @property
    def units(self) -> str | None:
        return next((variable.units for variable in self.variables if variable.units), None)

    def in_units(self, units: str | None) -> Self:
        changed = (replace(v, units=v.units and (units or v.units)) for v in self.variables)
        return replace(self, variables=tuple(changed))

    def to_metadata(self) -> dict[str, Any]:
        columns = [variable.describe() for variable in self.variables]
        return {_KEY: {"columns": columns, "by": [*self.by], "groups": [*map(list, self.groups)]}}

    @classmethod
    def of_data(cls, data: Dataset) -> Self:
        negative = (np.nanmin(data.values, 0) < 0) & data.circular
        beyond_half = np.nanmax(data.values, 0) > math.pi + 0.01
        # Values from 0° to 180° could belong to a range of ±180° or of 0° to 360°. Such a column
        # takes the range of the other columns.
        signed = negative | (negative.any() & ~beyond_half & ~np.array(data.compass))
        columns = zip(data.columns, data.circular, signed.tolist(), data.compass, strict=True)
        variables = (Variable(n, data.units if angle else None, *r) for n, angle, *r in columns)
        return cls(tuple(variables), data.by, data.groups)

    @classmethod
    def of_model(cls, model: Any, metadata: Any) -> Self:
        """The labels saved with the model, or else radians, x1, x2, ... and groups 0, 1, ..."""
        circular = np.broadcast_to(model._circular(), model.event_shape or (1,)).tolist()
        count = math.prod(model.batch_shape) if model.batch_shape else 0
        if not isinstance(metadata, dict) or _KEY not in metadata:
            variables = (
                Variable(f"x{i + 1}", "radians" if angle else None)
                for i, angle in enumerate(circular)
            )
            groups = tuple((str(i),) for i in range(count))
            return cls(tuple(variables), ("group",) * bool(count), groups)
        try:
            saved = metadata[_KEY]
            labels = cls(
                tuple(map(_variable, saved["columns"])),
                tuple(map(str, saved["by"])),
                tuple(tuple(map(str, group)) for group in saved["groups"]),
            )
        except (LookupError, TypeError, ValueError):
            labels = cls(())
        if (
            [variable.units is not None for variable in labels.variables] != circular
            or (len(labels.groups), bool(labels.by)) != (count, bool(count))
            or any(len(group) != len(labels.by) for group in labels.groups)
        ):
            raise ValueError("is damaged: its columns or groups do not match its model")
        return labels


def _variable(saved: dict[str, Any]) -> Variable:
    units = saved["units"]
    if units is not None and units not in TURN:
        raise ValueError(units)
    signed = units is None or saved["range"][0] < 0
    return Variable(str(saved["name"]), units, signed, bool(saved["compass"]))
