"""A candidate for the stack, and how it scores the rows that were held out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.observations import Rows
from twcm_jax._core.padding import padded_length
from twcm_jax._fitting.em.summed import Summed
from twcm_jax._models import tiles
from twcm_jax._models.mixture import Mixture


class Rung(NamedTuple):
    """One candidate for the stack: the mean of some mixtures of one size."""

    size: int  # the count of components in each
    fits: list[Mixture]  # on the host
    logs: np.ndarray  # (1 + d, n): each row's held-out log-density, and that of each of its cells


def padded_folds(folds: list[np.ndarray]) -> np.ndarray:
    """The positions of each fold's rows, repeated to one length so that they share a program."""
    length = padded_length(max(map(len, folds)))
    return np.stack([np.resize(held, length) for held in folds])


def score(step: Summed, mixture: Mixture, rows: Rows, used: Array) -> Array:
    """`Rung.logs` for these rows, under the first `used` components."""

    def logs(component: object, cells: Rows) -> Array:
        margins = step.log_margins(component, cells)
        margins = margins if cells.seen is None else jnp.where(jnp.stack(cells.seen), margins, 0)
        return jnp.concatenate([step.log_density(component, cells)[None], margins])

    components = jax.vmap(step.prepared)(mixture.components)
    return tiles.log_mixture(logs, mixture.log_weights, components, rows, used)
