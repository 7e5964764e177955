"""From a user's data to a `FitResult`, for any estimator: checks, batching and flags."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from twcm_jax._core.arrays import is_concrete, namespace
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_batch
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.inputs import Inputs, require_angles
from twcm_jax._fitting.engine.result import FitResult


@dataclass(frozen=True)
class FitOne:
    """Screen and fit one data set. Also gives the size of its largest angle."""

    estimator: Estimator

    def __call__(self, data: Array, weights: Array, *shared: Any) -> tuple[FitResult, Array]:
        estimator = self.estimator
        clean = screening.screen(estimator, data, weights)
        extra = {"total": clean.total} if estimator.smoothed else {}
        return conclude(estimator, clean, *estimator(clean.rows, *shared, **extra))


def conclude(
    estimator: Estimator,
    clean: screening.Screened,
    model: Any,
    value: Array,
    status: Array,
    history: Array | None = None,
) -> tuple[FitResult, Array]:
    """`FitOne`'s result, from what the estimator gave."""
    xp = namespace(status)
    broken = (status == Status.CONVERGED) & ~xp.isfinite(value)
    status = xp.where(broken, int(Status.NOT_FINITE), status)
    model, value, history = jax.tree.map(
        lambda a: xp.where(clean.status > 0, xp.nan, a),
        (model, value * clean.total, None if history is None else history * clean.total),
    )
    result = FitResult._new(
        model=model,
        log_likelihood=value,
        num_obs=clean.total,
        status=xp.maximum(status, clean.status),
        history=history,
        columns=None,
        _estimator=estimator,
    )
    return result, clean.largest_angle


def run(
    estimator: Estimator,
    inputs: Inputs,
    *shared: Any,
    wording: screening.Wording = screening.TABLE,
    shortcut: Callable[..., tuple[FitResult, Array] | None] | None = None,
) -> FitResult:
    """Fit every data set of `inputs`. Each fit receives all of `shared`, such as a key.

    For one concrete data set, `shortcut(estimator, data, weights, *shared)` is tried first. It
    gives what `FitOne` would, or None.
    """
    require_angles(inputs, estimator.families)
    data, weights, names, shape, _ = inputs
    rows, families, num_params = data.shape[-2], estimator.families, estimator.num_params
    screening.require_rows(rows, num_params, wording)
    alone = not shape and is_concrete(data, weights)

    def explain() -> None:
        host = np.asarray(data), np.asarray(weights)
        screening.explain(families, num_params, *host, names, estimator.missing, wording)

    # Small data are checked at once, before anything is compiled; large data where they lie.
    if alone and rows <= 2**18:
        explain()
    # A shared array may hold something for each row, as a series' does, and could not be padded.
    ranks = [array.ndim for array in shared]
    fitted = inputs if any(ranks) else inputs.padded()
    load = fitted.data.shape[-2] * estimator.copies
    args = *fitted[:2], *shared
    found = jax.device_put(shortcut(estimator, *args)) if shortcut and alone else None
    result, largest = found or map_batch(FitOne(estimator), args, (2, 1, *ranks), shape, load)
    if is_concrete(result):
        if alone and int(result.status) >= Status.CONSTANT_COLUMN:
            explain()
        warn_of_degrees(np.asarray(largest))
    return result._replace(columns=names)


def warn_of_degrees(largest: np.ndarray) -> None:
    suspect = screening.looks_like_degrees(largest)
    if not suspect.any():
        return
    package, level = str(Path(__file__).parents[1]), 1
    while sys._getframe(level - 1).f_code.co_filename.startswith(package):
        level += 1
    warnings.warn(
        f"angles reach {largest[suspect].max():.4g}, which looks like degrees; they are read as "
        "radians, so convert them with numpy.deg2rad",
        stacklevel=level,
    )
