"""From a user's data to a `FitResult`, for any estimator: checks, batching and flags."""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.arrays import is_concrete
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import screening
from twcm_jax._fitting.engine.batch import map_batch
from twcm_jax._fitting.engine.inputs import Inputs
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._marginals.marginal import Marginal


class Estimator(Protocol):
    """A hashable description of a fit, such as a frozen dataclass."""

    @property
    def families(self) -> tuple[type[Marginal], ...]: ...

    @property
    def method(self) -> str: ...

    @property
    def num_params(self) -> int: ...

    def __call__(self, columns: Any, weights: Array, /, *shared: Any) -> Any:
        """Fit valid rows whose weights sum to 1. Gives the model, its mean log-likelihood and a
        status, and may add the history of that mean.
        """


@dataclass(frozen=True)
class FitOne:
    """Screen and fit one data set. Also gives the size of its largest angle."""

    estimator: Any

    def __call__(self, data: Array, weights: Array, *shared: Any) -> tuple[FitResult, Array]:
        estimator = self.estimator
        clean = screening.screen(estimator.families, estimator.num_params, data, weights)
        model, value, status, *history = estimator(clean.columns, clean.weights, *shared)
        broken = (status == Status.CONVERGED) & ~jnp.isfinite(value)
        status = jnp.where(broken, int(Status.NOT_FINITE), status)
        model, value, history = jax.tree.map(
            lambda a: jnp.where(clean.status > 0, jnp.nan, a),
            (model, value * clean.total, history[0] * clean.total if history else None),
        )
        result = FitResult._new(
            model=model,
            log_likelihood=value,
            num_obs=clean.total,
            status=jnp.maximum(status, clean.status),
            history=history,
            columns=None,
            _estimator=estimator,
        )
        return result, clean.largest_angle


def run(estimator: Any, inputs: Inputs, *shared: Array, copies: int = 1) -> FitResult:
    """Fit every data set of `inputs` with an `Estimator`.

    Args:
        shared: arrays, such as a key, that each data set's fit receives whole.
        copies: how many times over the estimator holds the rows, as with starts run together.
    """
    data, weights, names, shape = inputs
    rows = data.shape[-2]
    screening.require_rows(rows, estimator.num_params)
    alone = not shape and is_concrete(data, weights)

    def explain() -> None:
        host = np.asarray(data), np.asarray(weights)
        screening.explain(estimator.families, estimator.num_params, *host, names)

    # Small data are checked at once, before anything is compiled; large data where they lie.
    if alone and rows <= 2**18:
        explain()
    ranks = (2, 1, *(array.ndim for array in shared))
    result, largest = map_batch(
        FitOne(estimator), (data, weights, *shared), ranks, shape, rows * copies
    )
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
