"""Residues laid out along their chains, as a sequence model takes them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twcm_jax._io import source
from twcm_jax._io.tables import names
from twcm_jax._io.tables.table import Column, Table

_CHAIN_KEYS = ("file", "sourcefile", "pdb", "entry", "model", "frame", "chain")


class Chains(NamedTuple):
    """Chains padded to one length.

    Attributes:
        values: Floats of shape (chains, length, d), with angles in radians.
        observed: Bools of that shape: False where a cell is missing or is padding.
        resnames: Strings of shape (chains, length), such as "ALA"; empty in the padding.
        resnums: Likewise, the residues' numbers with their insertion codes, such as "52A".
        lengths: Each chain's number of residues.
        labels: For each chain, its file, model or frame, and letter, by column name.
    """

    values: np.ndarray
    observed: np.ndarray
    resnames: np.ndarray
    resnums: np.ndarray
    lengths: np.ndarray
    labels: tuple[dict[str, str], ...]


@dataclass(frozen=True, eq=False)
class Residues:
    """Every residue that was read, complete or not. They are padded only on request."""

    values: np.ndarray
    scope: np.ndarray
    keys: tuple[Column, ...]
    resname: Column
    resnum: Column

    def padded(self, fill: float) -> Chains:
        keys = [column.labels()[self.scope].tolist() for column in self.keys]
        count = int(self.scope.sum())
        seen: dict[tuple[str, ...], int] = {}
        labels = zip(*keys, strict=True) if keys else [()] * count
        chain = np.fromiter((seen.setdefault(label, len(seen)) for label in labels), np.int64)
        lengths = np.bincount(chain)
        shape = (len(lengths), int(lengths.max()))
        if shape[0] * shape[1] * self.values.shape[1] > source.MAX_CELLS:
            raise ValueError(
                f"padding {shape[0]:,} chains to {shape[1]:,} residues each would pass the limit "
                f"of {source.MAX_CELLS:,} values; read fewer at a time"
            )
        order = np.argsort(chain, kind="stable")
        real = np.arange(shape[1]) < lengths[:, None]

        def pad(cells: np.ndarray, padding: float | str) -> np.ndarray:
            padded = np.full(shape + cells.shape[1:], padding, cells.dtype)
            padded[real] = cells[self.scope][order]
            return padded

        values = pad(self.values, np.nan)
        observed = ~np.isnan(values)
        return Chains(
            np.where(observed, values, fill),
            observed,
            pad(np.array(self.resname.labels().tolist()), ""),
            pad(np.array(self.resnum.labels().tolist()), ""),
            lengths,
            tuple({c.name: x for c, x in zip(self.keys, label, strict=True)} for label in seen),
        )


def residues_of(table: Table, values: np.ndarray, scope: np.ndarray) -> Residues | None:
    """The residues of a table that names them. ``values`` has a row for each of the table's."""
    columns = {names.key(column.name): column for column in table.columns}
    if not {"resname", "resnum"} <= columns.keys():
        return None

    def detached(key: str) -> Column:
        # A text column is a view of the whole table, so copying it lets the table be freed.
        return Column(columns[key].name, columns[key].cells.copy(), columns[key].codes)

    keys = tuple(detached(key) for key in _CHAIN_KEYS if key in columns)
    return Residues(values, scope, keys, detached("resname"), detached("resnum"))
