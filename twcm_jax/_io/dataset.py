"""The result of reading a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from twcm_jax._io import source
from twcm_jax._io.chains import Chains, Residues

_COUNTS = ("dropped", "missing")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dataset:
    """The rows of a file's chosen columns. ``np.asarray`` gives its values.

    Attributes:
        values: Floats of shape (n, d). Angles are in radians, and are not wrapped. A missing
            cell, which only ``missing="keep"`` leaves in, is NaN.
        columns: The d names, as the file spells them.
        circular: For each column, whether it is an angle.
        units: The file's own unit for angles, "degrees" or "radians"; None if there are no angles.
        compass: For each column, whether it is known to be a bearing, clockwise from north.
        rows: Each row's line in a text file, or its row in any other, counted from 1. With
            several files, the count runs on from each to the next.
        dropped: The number of rows left out for each reason. A row counts once.
        missing: The number of NaN cells in ``values`` for each reason. A cell counts once.
        notes: A sentence on each thing that was assumed.
        by: The names of the columns that define the groups; empty if there are none.
        groups: Each group's labels, one string for each column in ``by``, in order of appearance.
        group_index: Each row's position in ``groups``; None without ``by``.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    circular: tuple[bool, ...]
    units: str | None
    compass: tuple[bool, ...]
    rows: np.ndarray
    dropped: Mapping[str, int]
    missing: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...]
    by: tuple[str, ...] = ()
    groups: tuple[tuple[str, ...], ...] = ()
    group_index: np.ndarray | None = None
    _residues: Residues | None = None

    def __post_init__(self) -> None:
        self.__setstate__(self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        # A mapping proxy cannot be pickled or copied.
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {name: dict(state[name]) for name in _COUNTS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.setdefault("missing", {})  # An older pickle has no such count.
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = value.view()
                value.flags.writeable = False
            object.__setattr__(self, name, MappingProxyType(value) if name in _COUNTS else value)

    @property
    def observed(self) -> np.ndarray:
        """Bools shaped like ``values``: whether each cell holds a value."""
        return ~np.isnan(self.values)

    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """The groups as one batch: values of shape (groups, n, d) and weights of shape (groups, n).

        A group shorter than the longest is filled with copies of its first row, at weight 0.
        """
        if self.group_index is None:
            raise ValueError("the data have no groups; read them with the by option")
        sizes = np.bincount(self.group_index)
        if len(sizes) * int(sizes.max()) * len(self.columns) > source.MAX_CELLS:
            raise ValueError(
                f"padding {len(sizes):,} groups to {sizes.max():,} rows each would pass the limit "
                f"of {source.MAX_CELLS:,} values; fit the largest groups separately"
            )
        place = np.arange(sizes.max())[None, :]
        real = place < sizes[:, None]
        starts = np.cumsum(sizes) - sizes
        order = np.argsort(self.group_index, kind="stable")
        return self.values[order[starts[:, None] + place * real]], real.astype(np.float64)

    def chains(self, fill: float = np.nan) -> Chains:
        """Every residue in its place in its chain, padded to shape (chains, length, d).

        Each model or frame of a chain counts as a chain. A residue that lacks an angle, as at a
        chain's end or beside a break, keeps its place and its other angles, even if its row was
        dropped from ``values``. Cells that are missing or are padding hold ``fill``.
        """
        if self._residues is None:
            raise ValueError(
                "the data have no chains; read a structure, a trajectory, or a table that has "
                "the columns resnum and resname"
            )
        return self._residues.padded(fill)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        grouped = f" in {len(self.groups)} groups" if self.by else ""
        gaps = f", {sum(self.missing.values())} cells missing" if self.missing else ""
        return (
            f"<Dataset of {', '.join(self.columns)}: {len(self)} rows{grouped}, "
            f"{sum(self.dropped.values())} dropped{gaps}>"
        )
