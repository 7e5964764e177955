"""What a `FitResult` reads from its model: the scores of rows, and the named parameters."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_mask
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.parameters import Parameters
from twcm_jax._fitting.engine.inputs import table_values
from twcm_jax._models.series.process import Process
from twcm_jax._models.series.sequences import lone_column


def score(
    model: Distribution | Process,
    data: ArrayLike,
    observed: ArrayLike | None,
    integrate: bool,
    columns: tuple[str, ...] | None,
) -> Any:
    """See `FitResult.score`."""
    names = tuple(map(str, data.columns)) if hasattr(data, "columns") else None
    if names and columns and names != columns and sorted(names) == sorted(columns):
        raise ValueError(f"data must have its columns in the fit's order, {columns}; got {names}")
    if isinstance(model, Process):
        if observed is not None:
            raise ValueError("a series takes no mask here; mark what was not observed with NaN")
        return model._score_steps(data, integrate)
    rank = len(model.event_shape)
    x = lone_column(data, rank)
    x = model._array(table_values(x, names) if names and rank else x, "data")
    if x.ndim <= rank or x.shape[x.ndim - rank :] != model.event_shape:
        wanted = ", ".join(["...", "rows", *map(str, model.event_shape)])
        raise ValueError(f"data must have shape ({wanted}), but has shape {x.shape}")
    arrays.broadcast_shapes(data=x.shape[: -1 - rank], fits=model.batch_shape)
    return _score(model, x, None if observed is None else require_mask(observed), integrate)


@partial(jax.jit, static_argnums=3)
def _score(model: Distribution, x: Array, observed: Array | None, integrate: bool) -> Array:
    if integrate:
        known = ~jnp.isnan(x)
        observed = known if observed is None else known & jnp.broadcast_to(observed, x.shape)
    return (model[..., None] if model.batch_shape else model).log_prob(x, observed)


@jax.jit
def named_parameters(model: Distribution | Process) -> Parameters:
    """The named parameters of each model in a batch."""

    def named(model: Any) -> Parameters:
        return model._named(model)

    for _ in model.batch_shape:
        named = jax.vmap(named)
    return named(model)
