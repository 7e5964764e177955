"""From arrays or a stream to checked minibatches, and the rows that are held out.

A *row* is what has one log-density: a point, or for a series model a whole sequence. Everything
here stays on the host, and an array is read a piece at a time, so it may be mapped from a file.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_mask
from twcm_jax._models.series import sequences

# Rows to check or score at once.
CHUNK = 4096
# A lone series is cut into sequences of at most this many steps.
_PIECE = 128
# A stream's held-out rows come from its first rows, of which this many are read ahead.
_READ_AHEAD = 2**15


class Batch(NamedTuple):
    x: np.ndarray
    observed: np.ndarray | None
    weights: np.ndarray

    def padded(self, width: int) -> "Batch":
        """Filled to `width` rows with copies of the first, at weight 0."""
        places = np.arange(width)
        real = places < len(self.x)
        x, observed, weights = jax.tree.map(lambda a: a[places * real], self)
        return Batch(x, observed, weights * real)


@dataclass(frozen=True)
class Reader:
    """What a model accepts as rows."""

    event_shape: Shape
    supports: tuple[tuple[float, float], ...]
    is_series: bool
    integrate: bool  # whether a NaN cell is unobserved
    dtype: np.dtype

    @property
    def row_rank(self) -> int:
        return len(self.event_shape) + self.is_series

    def table(self, name: str, x: ArrayLike, observed: Any = None, weights: Any = None) -> "Table":
        if not arrays.is_concrete(x, observed, weights):
            raise ValueError(
                f"refine cannot run inside jit, or on {name} that other processes hold"
            )
        layout = _layout_of(x)
        if self.is_series:
            if observed is not None:
                observed = self._as_sequences(name, observed, 0)
            x = self._as_sequences(name, x, np.nan)
        else:
            x = arrays.as_numbers(sequences.lone_column(x, len(self.event_shape)), name)
        x = np.asarray(x)
        if x.ndim != 1 + self.row_rank or x.shape[1 + self.is_series :] != self.event_shape:
            axes = ["sequences", "length"] if self.is_series else ["rows"]
            wanted = ", ".join([*axes, *map(str, self.event_shape)])
            raise ValueError(f"{name} must have shape ({wanted}), but has shape {x.shape}")
        if observed is not None:
            observed = np.asarray(require_mask(observed))
            if observed.shape != x.shape:
                raise ValueError(
                    f"observed must have the shape of {name}, {x.shape}, but has {observed.shape}"
                )
        index = np.arange(len(x))
        if weights is not None:
            weights = np.asarray(arrays.as_numbers(weights, "weights"))
            if weights.shape != (len(x),):
                raise ValueError(f"weights must have shape ({len(x)},), but has {weights.shape}")
            message = "weights must be finite and not negative"
            arrays.require(lambda w: arrays.finite(w) & (w >= 0), message, weights)
            index = index[weights > 0]
        table = Table(self, x, observed, weights, index, layout)
        for start in range(0, len(index), CHUNK):
            self._check(name, table, index[start : start + CHUNK])
        return table

    def _as_sequences(self, name: str, series: Any, fill: float) -> np.ndarray:
        rank = len(self.event_shape)
        if (parts := sequences.as_sequences(series, rank)) is None:
            x = np.asarray(arrays.as_numbers(sequences.lone_column(series, rank), name))
            if x.ndim != rank + 1:
                return x
            parts = np.array_split(x, max(math.ceil(len(x) / _PIECE), min(len(x) // 8, 10), 1))
        whole, lengths = sequences.join(parts, self.event_shape, self.dtype)
        padded = np.full((len(lengths), max(lengths), *self.event_shape), fill, whole.dtype)
        padded[np.arange(max(lengths))[None] < np.array(lengths)[:, None]] = whole
        return padded

    def _check(self, name: str, table: "Table", index: np.ndarray) -> None:
        x, observed, _ = table.take(index)
        lower, upper = np.transpose(self.supports)
        gaps = np.isnan(x) & self.is_series if observed is None else ~observed
        cells = x if self.event_shape else x[..., None]
        bad = ~(gaps.reshape(cells.shape) | ((cells > lower) & (cells < upper)))
        if bad.any():
            place = tuple(np.argwhere(bad)[0])
            value, column = cells[place], place[-1]
            advice = (
                'pass missing="integrate" or observed= to leave such cells out'
                if np.isnan(value)
                else f"the model's support there is ({lower[column]:g}, {upper[column]:g})"
            )
            row = f"{'sequence' if self.is_series else 'row'} {index[place[0]]}"
            raise ValueError(f"{name} holds {value:g} in {row}, column {column}; {advice}")


@dataclass(frozen=True)
class Table:
    """The rows `index` of some arrays."""

    reader: Reader
    x: np.ndarray
    observed: np.ndarray | None
    weights: np.ndarray | None
    index: np.ndarray
    layout: NamedSharding | None  # how the user had spread the rows over devices

    def __len__(self) -> int:
        return len(self.index)

    def only(self, index: np.ndarray) -> Self:
        return replace(self, index=index)

    def take(self, index: np.ndarray) -> Batch:
        x = self.x[index].astype(self.reader.dtype)
        observed = None if self.observed is None else self.observed[index]
        if self.reader.integrate:
            observed = ~np.isnan(x) if observed is None else observed & ~np.isnan(x)
        weights = np.ones(len(index)) if self.weights is None else self.weights[index]
        return Batch(x, observed, weights.astype(x.dtype))

    def in_order(self, size: int) -> Iterator[Batch]:
        return (self.take(self.index[i : i + size]) for i in range(0, len(self), size))

    def shuffled(self, size: int, random: np.random.Generator) -> Iterator[Batch]:
        """Endless batches of one size, in which each pass takes every row once."""
        size, queue = min(size, len(self)), self.index[:0]
        while True:
            if len(queue) < size:
                queue = np.concatenate([queue, random.permutation(self.index)])
            yield self.take(np.sort(queue[:size]))
            queue = queue[size:]


def _layout_of(x: object) -> NamedSharding | None:
    sharding = getattr(x, "sharding", None)
    if not isinstance(sharding, NamedSharding) or len(sharding.device_set) == 1:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1]))


def split_pair(item: Any) -> tuple[Any, Any]:
    """Values and their mask, from a pair of those or from values alone."""
    is_pair = isinstance(item, tuple) and len(item) == 2 and getattr(item[1], "ndim", 0) > 0
    return item if is_pair else (item, None)


def is_stream(data: object, reader: Reader) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and np.ndim(split_pair(data[0])[0]) > reader.row_rank
    if hasattr(data, "__array__") or isinstance(data, str):
        return False
    return callable(data) or isinstance(data, Iterable)


def hold_out(table: Table, share: float, random: np.random.Generator) -> tuple[Table, Table]:
    """The rows to train on, and those held out."""
    if len(table) < 2:
        raise ValueError(
            f"too few rows: training and holding out need 2, but there are {len(table)}"
        )
    order = random.permutation(table.index)
    count = min(max(round(share * len(order)), 1), len(order) - 1)
    return table.only(np.sort(order[count:])), table.only(np.sort(order[:count]))


class Stream:
    """Batches from an iterator, or from an iterable or a function that can start them again."""

    def __init__(self, source: Iterable[Any] | Callable[[], Iterable[Any]], reader: Reader) -> None:
        self._source, self._reader = source, reader
        self._pass = self._start()
        self._ahead = list(itertools.islice(self._pass, 1))
        if not self._ahead:
            raise ValueError("data gave no batch; an iterator may have been used up already")
        self.layout = self._ahead[0].layout
        self._held = np.zeros(0, np.uint64)

    def _start(self) -> Iterator[Table]:
        items = self._source if isinstance(self._source, Iterable) else self._source()
        tables = (self._reader.table(f"batch {i}", *split_pair(x)) for i, x in enumerate(items))
        return filter(len, tables)

    def hold_out(self, share: float, random: np.random.Generator) -> Table:
        """Set aside some of the first rows. They are known by their values, so they are still kept
        from training when a later pass brings them in another order.
        """
        rows = len(self._ahead[0])
        while rows < _READ_AHEAD and (table := next(self._pass, None)) is not None:
            self._ahead.append(table)
            rows += len(table)
        batches = [table.take(table.index) for table in self._ahead]
        if len({batch.x.shape[1:] for batch in batches}) > 1:
            raise ValueError("every batch must have sequences of one length; pad them with NaN")
        x, observed = np.concatenate([batch.x for batch in batches]), None
        if any(batch.observed is not None for batch in batches):
            masks = (~np.isnan(b.x) if b.observed is None else b.observed for b in batches)
            observed = np.concatenate(list(masks))
        whole = Table(self._reader, x, observed, None, np.arange(len(x)), self.layout)
        prints = _fingerprints(whole.take(whole.index))
        distinct = np.unique(prints)
        self._held = distinct[
            hold_out(whole.only(np.arange(len(distinct))), share, random)[1].index
        ]
        return whole.only(np.flatnonzero(np.isin(prints, self._held)))

    def __iter__(self) -> Iterator[Batch]:
        tables: Iterator[Table] = itertools.chain(self._ahead, self._pass)
        while True:
            batch = None
            for table in tables:
                batch = table.take(table.index)
                if self._held.size:
                    prints = _fingerprints(batch)
                    nearest = np.searchsorted(self._held, prints) % self._held.size
                    batch = batch._replace(weights=batch.weights * (self._held[nearest] != prints))
                yield batch
            if batch is None:  # an iterator is empty on its second pass
                return
            tables = self._start()


def _fingerprints(batch: Batch) -> np.ndarray:
    """A number for each row, which equal rows share."""
    gaps = np.isnan(batch.x) if batch.observed is None else ~batch.observed
    bits = np.where(gaps, np.inf, batch.x).astype(np.float32).view(np.uint32).astype(np.uint64)
    bits = bits.reshape(len(bits), -1)
    factors = np.random.default_rng(0).integers(2**63, size=(1, bits.shape[1]), dtype=np.uint64)
    return (bits * (2 * factors + 1)).sum(1)
