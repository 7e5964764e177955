"""Standard errors and intervals for a fit's named parameters."""

import itertools
import math
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from twcm_jax._core.arrays import Shape, is_concrete
from twcm_jax._core.module import Module
from twcm_jax._core.parameters import Label
from twcm_jax._core.status import REASONS, Status
from twcm_jax._core.text import table
from twcm_jax._core.tidy import tidy_frame

if TYPE_CHECKING:
    import pandas as pd


class Note(IntEnum):
    """What to know about a parameter's figures. Larger is worse, and from `EDGE` on all are NaN."""

    NONE = 0
    WIDENED = 1
    UNSTABLE = 2
    WHOLE_CIRCLE = 3
    EDGE = 4
    SINGULAR = 5
    FAILURES = 6
    FEW_BLOCKS = 7
    LITTLE_WEIGHT = 8
    OTHER_DATA = 9
    NOT_CONVERGED = 10


NOTES = {
    Note.NONE: "",
    Note.WIDENED: "weak dependence leaves the hub in doubt; the interval is widened to allow any",
    Note.UNSTABLE: "no error or interval can be trusted under such weak dependence; read phi",
    Note.WHOLE_CIRCLE: "the data do not determine this angle, so its interval is the whole circle",
    Note.EDGE: "the estimate lies on the edge of its family",
    Note.SINGULAR: "the information is singular, or not positive definite",
    Note.FAILURES: "the fit failed on more than a tenth of the resamples",
    Note.FEW_BLOCKS: "the rows with weight do not fill four blocks",
    Note.LITTLE_WEIGHT: "weights count rows, and these sum to too few for so many parameters",
    Note.OTHER_DATA: "these are not the data and weights that were fitted",
    Note.NOT_CONVERGED: "the fit did not converge",
}


class Parameter(NamedTuple):
    """One row of an `Uncertainty`, as a named tuple.

    It has `name`, `estimate`, `standard_error`, `lower`, `upper`, `is_angle` and `note`. Its
    figures and its note have the batch shape.
    """

    name: str
    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    is_angle: bool
    note: Any  # None under `jit`


class Uncertainty(Module):
    """What `standard_errors` and `bootstrap` return. It is a pytree, and prints as a table.

    A name, as in `errors["x1.loc"]`, gives that parameter's `estimate`, `standard_error`, `lower`,
    `upper`, `is_angle` and `note`. Any other index picks from a batch.

    Attributes:
        names: the parameters, in the order of the last axis of the next four.
        estimate: each parameter's fitted value.
        standard_error: NaN where it does not hold, as are the next two; see `notes`.
        lower: where each interval starts. An angle's is not wrapped, so it may pass ±π.
        upper: where each interval ends.
        is_angle: which parameters are angles, in radians.
        level: the intervals' nominal coverage.
        method: "information", "sandwich" or "bootstrap". The rest are None unless it is the last.
        hub_shares: the share of converged resamples that each hub won; for a mixture, by component.
        sign_shares: the same for each of `sign_patterns`, if the dependence has signs and there
            are at most 12 variables.
        num_resamples: how many resamples were drawn.
        block_length: the length of the runs of rows that were drawn, or None for single rows.
        num_failed: how many resamples did not converge, and were left out.
        models: the resamples' fits, along a last batch axis. Those that failed are NaN.
    """

    _fields = (
        "estimate", "standard_error", "lower", "upper", "_notes", "_status",
        "hub_shares", "sign_shares", "num_failed", "models",
    )  # fmt: skip
    _static = ("_labels", "names", "is_angle", "level", "method", "num_resamples", "block_length")
    estimate: Array
    standard_error: Array
    lower: Array
    upper: Array
    _notes: Array
    _status: Array  # the fit's
    hub_shares: Array | None
    sign_shares: Array | None
    num_failed: Array | None
    models: Any
    _labels: tuple[Label, ...]
    names: tuple[str, ...]
    is_angle: tuple[bool, ...]
    level: float
    method: str
    num_resamples: int | None
    block_length: int | None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("an Uncertainty comes from twcm_jax.standard_errors or twcm_jax.bootstrap")

    @property
    def batch_shape(self) -> Shape:
        return self.estimate.shape[:-1]

    @property
    def sign_patterns(self) -> tuple[tuple[int, ...], ...]:
        """The signs that `sign_shares` counts. The first variable's is always +1."""
        free = 2 if self.sign_shares is None else self.sign_shares.shape[-1].bit_length() - 1
        return tuple((1, *signs) for signs in itertools.product((1, -1), repeat=free))

    @property
    def notes(self) -> np.ndarray:
        """Why each parameter's figures are NaN or need care, or "". Not for use in `jit`."""

        def words(note: int, status: int) -> str:
            cause = f": {REASONS[Status(status)]}" if note == Note.NOT_CONVERGED else ""
            return NOTES[Note(note)] + cause

        return np.vectorize(words, [object])(self._notes, np.asarray(self._status)[..., None])

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self.names:
            raise KeyError(f"no parameter is named {index!r}; use one of {', '.join(self.names)}")
        i = self.names.index(index)
        estimate, error, lower, upper = (a[..., i] for a in self._figures())
        note = self.notes[..., i][()] if is_concrete(self._notes) else None
        return Parameter(index, estimate, error, lower, upper, self.is_angle[i], note)

    def to_rows(self) -> list[Any]:
        """A dict for each parameter, ready for JSON or a DataFrame, with None for a figure that is
        not finite. A batch gives nested lists.
        """
        figures, notes = np.stack(self._figures(), -1), self.notes

        def rows(figures: np.ndarray, notes: np.ndarray) -> list[Any]:
            if notes.ndim > 1:
                return list(map(rows, figures, notes))
            plain = ([v if math.isfinite(v) else None for v in row] for row in figures.tolist())
            return [
                dict(zip(Parameter._fields, (name, *row, is_angle, note), strict=True))
                for name, row, is_angle, note in zip(
                    self.names, plain, self.is_angle, notes, strict=True
                )
            ]

        return rows(figures, notes)

    def to_frame(self, groups: object = None) -> "pd.DataFrame":
        """A pandas table with a row for each data set and parameter.

        Its columns are the data set's labels, `parameter`, `estimate`, `standard_error`, `lower`,
        `upper`, `is_angle` and `note`.

        Args:
            groups: the labels of a batch's data sets, as in `FitResult.to_frame`.
        """
        cells = *self._figures(), np.array(self.is_angle), self.notes
        columns = dict(zip(Parameter._fields[1:], cells, strict=True))
        return tidy_frame(self.batch_shape, groups, self.names, columns)

    def __repr__(self) -> str:
        if not (isinstance(self.estimate, Array | np.ndarray) and is_concrete(self)):
            return f"Uncertainty({self.method!r}, estimate={self.estimate!r})"
        source = {"information": "information matrix", "sandwich": "sandwich matrix"}.get(
            self.method, f"bootstrap, {self.num_resamples} resamples"
        )
        source += f" in blocks of {self.block_length}" if self.block_length else ""
        lines = [f"Standard errors and {100 * self.level:g}% intervals ({source})"]
        indices, shown = list(np.ndindex(self.batch_shape)), 3
        for index in indices[:shown]:
            lines += [f"data set {', '.join(map(str, index))}"] if index else []
            lines += (self[index] if index else self)._lines()
        if len(indices) > shown:
            lines.append(f"... and {len(indices) - shown} more data sets")
        return "\n".join(lines)

    def _figures(self) -> tuple[Array, ...]:
        return self.estimate, self.standard_error, self.lower, self.upper

    def _lines(self) -> list[str]:
        notes = self.notes
        marks = {note: f"[{i + 1}]" for i, note in enumerate(dict.fromkeys(filter(None, notes)))}
        rows = [["parameter", "estimate", "std. error", "lower", "upper"]]
        for name, row, note in zip(self.names, np.stack(self._figures(), -1), notes, strict=True):
            rows.append([name, *_cells(*row.tolist()), marks.get(note, "")])
        lines = [table(rows, indent=2, right=range(1, 5))]
        if self.hub_shares is not None:
            hubs = [f"hub {i}" for i in range(self.hub_shares.shape[-1])]
            lines += _shares(hubs, self.hub_shares)
        if self.sign_shares is not None:
            signs = ["".join("+" if s > 0 else "-" for s in row) for row in self.sign_patterns]
            lines += _shares([f"signs {pattern}" for pattern in signs], self.sign_shares)
        if self.num_failed is not None:
            lines.append(f"{self.num_failed} of {self.num_resamples} resamples failed")
        return lines + [f"{mark} {note}" for note, mark in marks.items()]


def _cells(estimate: float, error: float, lower: float, upper: float) -> list[str]:
    """The figures, with enough digits to show the size of the error."""
    ratio = abs(estimate / error) if error > 0 else 0
    digits = min(12, 3 + int(math.log10(ratio))) if 100 < ratio < math.inf else 4
    return [f"{estimate:.{digits}g}", f"{error:.3g}", f"{lower:.{digits}g}", f"{upper:.{digits}g}"]


def _shares(labels: list[str], shares: Array) -> list[str]:
    lines = []
    for k, row in enumerate(np.atleast_2d(np.asarray(shares))):
        shown = (i for i, share in enumerate(row) if share > 0 or len(row) <= 4)
        listed = ", ".join(f"{labels[i]} {row[i]:.1%}" for i in shown)
        lines.append(f"wins{f' in component {k}' if shares.ndim > 1 else ''}: {listed}")
    return lines
