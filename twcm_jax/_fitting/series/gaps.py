"""From a user's series to a `FitResult`: gaps become weights, and a list becomes one data set."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.inputs import Inputs, prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._models.series import sequences


def prepare_series(data: Any, event_shape: Shape) -> tuple[Inputs, np.ndarray]:
    """The steps as rows, of weight 0 where they hold NaN, and which of them begin a sequence."""
    lengths, table = None, data
    if (parts := sequences.as_sequences(data, len(event_shape))) is not None:
        table = data if hasattr(data, "columns") else parts[0]
        data, lengths = sequences.join(parts, event_shape, float)
    if not event_shape:
        data = sequences.lone_column(data, 0)
        data = arrays.cast(arrays.as_numbers(data, "series"), arrays.float_dtype(data))
        if data.ndim == 0 or data.shape[-1] == 1:
            raise ValueError(
                f"series must have shape (..., length), with time along the last axis, but has "
                f"shape {data.shape}"
            )
        data, table = data[..., None], None
    inputs = prepare(data, None, *(event_shape or (1,)))
    seen = ~(jnp if isinstance(inputs.data, Array) else np).isnan(inputs.data).any(-1)
    names = tuple(map(str, table.columns)) if hasattr(table, "columns") else None
    inputs = inputs._replace(weights=seen.astype(inputs.data.dtype), names=names)
    return inputs, sequences.first_steps(lengths or [seen.shape[-1]])


def run_series(estimator: Any, inputs: Inputs, *shared: Any, copies: int = 1) -> FitResult:
    """`run`, whose advice to drop a bad row would here shift the time of every later one."""
    if not arrays.is_concrete(inputs.data):
        # Inside a user's `jit` these are constants, which XLA would spend seconds folding.
        shared = tuple(
            lax.optimization_barrier(a) if isinstance(a, np.ndarray) else a for a in shared
        )
    try:
        return run(estimator, inputs, *shared, copies=copies)
    except ValueError as error:
        message = re.sub("drop those rows.*weight 0", "mark them missing with NaN", str(error))
        message = message.replace("NaN or infinite", "infinite")
        error.args = (message.replace("rows with weight", "rows that are not missing"),)
        raise
