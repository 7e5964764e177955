"""From a user's series to a `FitResult`: gaps become weights, and a list becomes one data set."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.inputs import Inputs, known_angles, prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.screening import SERIES
from twcm_jax._models.series import sequences


def prepare_series(data: Any, event_rank: int, by_cell: bool = False) -> tuple[Inputs, np.ndarray]:
    """The steps as rows, and which of them begin a sequence.

    A row with any NaN gets weight 0. If `by_cell`, only a row that is all NaN does.
    """
    lengths, table, circular = None, data, known_angles(data)
    if (parts := sequences.as_sequences(data, event_rank)) is not None:
        table = data if hasattr(data, "columns") else parts[0]
        event_shape = np.shape(parts[0])[-1:] if event_rank else ()
        data, lengths = sequences.join(parts, event_shape, float)
    names = tuple(map(str, table.columns)) if hasattr(table, "columns") else None
    if not event_rank:
        data = sequences.lone_column(data, 0)
        data = arrays.cast(arrays.as_numbers(data, "series"), arrays.float_dtype(data))
        if data.ndim == 0 or data.shape[-1] == 1:
            raise ValueError(
                f"series must have shape (..., length), with time along the last axis, but has "
                f"shape {data.shape}"
            )
        data = data[..., None]
    inputs = prepare(data, None, None if event_rank else 1)._replace(names=names, circular=circular)
    absent = (jnp if isinstance(inputs.data, Array) else np).isnan(inputs.data)
    seen = ~(absent.all(-1) if by_cell else absent.any(-1))
    inputs = inputs._replace(weights=seen.astype(inputs.data.dtype))
    return inputs, sequences.first_steps(lengths or [seen.shape[-1]])


def run_series(estimator: Estimator, inputs: Inputs, *shared: Any) -> FitResult:
    if not arrays.is_concrete(inputs.data):
        # Inside a user's `jit` these are constants, which XLA would spend seconds folding.
        shared = tuple(
            lax.optimization_barrier(a) if isinstance(a, np.ndarray) else a for a in shared
        )
    return run(estimator, inputs, *shared, wording=SERIES)
