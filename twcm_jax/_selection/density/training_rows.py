"""The rows that `fit_density` is given: their checks, their kinds of variable and their folds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.observations import Rows
from twcm_jax._core.padding import pad_rows, padded_length
from twcm_jax._fitting.em.rounding import Measured, measure
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.driver import warn_of_degrees
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._fitting.engine.inputs import Inputs
from twcm_jax._marginals.normal import LogNormal, Normal
from twcm_jax._marginals.von_mises import VonMises
from twcm_jax._numerics.circle import PI, TAU
from twcm_jax._selection.candidates import parse_flags
from twcm_jax._selection.density.ladder import FITS
from twcm_jax._selection.folds import split

_FEWEST_ROWS = 20
# Rows without groups are cut into this many blocks. Each fold takes several, from all along the
# data, so that rows that are sorted or seasonal leave no fit without a whole cluster.
_BLOCKS = 4 * FITS
_PADDED_BELOW = 4096

_measure = jax.jit(measure, static_argnums=0)


class Sample(NamedTuple):
    """The rows that have weight and an observed cell."""

    values: np.ndarray  # NaN where not observed
    weights: np.ndarray
    families: Families
    groups: np.ndarray  # counted from 0
    folds: list[np.ndarray]  # the positions of the rows that are held out together

    def labels(self) -> np.ndarray:
        """Each row's fold, or -1 if it is never held out."""
        labels = np.full(len(self.values), -1)
        for i, held in enumerate(self.folds):
            labels[held] = i
        return labels

    def measured(self) -> Measured:
        """In float32, which halves the time, unless a column needs more digits or more range."""
        circular = np.array([family.circular for family in self.families])
        x = self.values.astype(float)
        x = np.where(circular, (x + PI) % TAU - PI, x)
        middle = np.nanmedian(x, 0)
        spread = np.nanmedian(abs(x - middle), 0)
        spread = np.where(spread > 0, spread, np.nanstd(x, 0))
        plain = (spread > np.maximum(2e-4 * abs(middle), 1e-10)) & (
            np.nanmax(abs(x), 0) < 1e8 * spread
        )
        dtype = np.float32 if (plain & (spread < 1e8)).all() else self.values.dtype
        weights = self.weights / self.weights.sum()
        # Small data sets share compiled code. For large ones, more rows would cost more than that.
        length = padded_length(len(x)) if len(x) < _PADDED_BELOW else len(x)
        x, shares = pad_rows(x.astype(dtype), weights.astype(dtype), length)
        seen = ~np.isnan(x)
        columns = tuple(np.where(seen, x, np.nanmax(x, 0)).T)
        rows = Rows(columns, shares, None if seen.all() else tuple(seen.T))
        # Weights count by their effective number of rows, so their scale does not matter.
        return _measure(self.families, rows, np.asarray(1 / (weights**2).sum(), dtype))


def sample_of(
    inputs: Inputs, circular: bool | Sequence[bool] | None, groups: ArrayLike | None, missing: bool
) -> Sample:
    if inputs.batch_shape:
        raise ValueError(
            "fit_density takes one data set, of shape (rows, columns), but the data and weights "
            f"make a batch of shape {inputs.batch_shape}; call it for each in turn"
        )
    values, weights, names = (
        np.asarray(inputs.data),
        np.asarray(inputs.weights, float),
        inputs.names,
    )
    known = inputs.circular if circular is None else parse_flags(circular, inputs.size)
    flags = np.array(known or [True] * inputs.size)
    anything = [VonMises if flag else Normal for flag in flags]
    screening.explain(anything, 0, values, weights, names, missing)
    live = (weights > 0) & ~np.isnan(values).all(1)
    if live.sum() < _FEWEST_ROWS:
        raise ValueError(
            f"too few rows: a density needs at least {_FEWEST_ROWS} rows with weight, but there "
            f"are {live.sum()}; fit one model with fit"
        )
    lowest, highest = np.nanmin(values[live], 0), np.nanmax(values[live], 0)
    if known is None and (wide := np.flatnonzero(highest - lowest > 1.05 * TAU)).size:
        i = int(wide[0])
        raise ValueError(
            f"column {i if names is None else repr(names[i])} runs from {lowest[i]:.4g} to "
            f"{highest[i]:.4g}, which is more than a turn; say which columns are angles with "
            "circular=, and give those in radians"
        )
    warn_of_degrees(np.maximum(-lowest, highest)[flags].max(initial=0, keepdims=True))
    families = tuple(
        LogNormal if family is Normal and least > 0 else family
        for family, least in zip(anything, lowest, strict=True)
    )

    if groups is None:
        groups = (live.cumsum() - 1) * _BLOCKS // live.sum()
    held = split(np.where(live, weights, 0), FITS, groups)[1][1:, live] > 0
    labels = np.asarray(groups)[live]
    codes = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )[1]
    values, weights = values[live], weights[live]

    def can_spare(out: np.ndarray) -> bool:
        try:
            screening.explain(families, 1, values, np.where(out, 0, weights), names, missing)
        except ValueError:
            return False
        return bool(out.any())

    folds = [np.flatnonzero(out) for out in held if can_spare(out)]
    if not folds:
        raise ValueError(
            "no group can be held out: without it, a column is constant or never observed; give "
            "smaller groups"
        )
    return Sample(values, weights, families, codes, folds)
