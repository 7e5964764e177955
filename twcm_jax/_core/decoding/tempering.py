"""Draws from the density ∝ p^(1/T), by sequential Monte Carlo.

A population of the model's own draws is carried from the power 1 to the power 1/T in small stages.
Each stage resamples it by importance, and then spreads it out again with Metropolis moves.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import open_uniform
from twcm_jax._core.decoding.space import Space

if TYPE_CHECKING:
    from twcm_jax._core.distribution import Distribution

# The smallest population, however few draws are wanted.
FEWEST = 256
_NEIGHBOURS = 12


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def draw_tempered(count: int, model: "Distribution", key: Array, temperature: Array) -> Array:
    """`count` draws along a first axis, for one unbatched model."""
    space, size = Space(model), max(count, FEWEST)
    draw_key, order_key, key = jax.random.split(key, 3)
    y = space.coordinates(model._sample(draw_key, (size,)))
    # The spread of log p grows as √d, and so the stages must be that much closer.
    distance = jnp.log(temperature)
    stages = jnp.ceil(jnp.nan_to_num(abs(distance)) * (1.5 + math.sqrt(space.size)))
    stages = jnp.minimum(stages, 500)

    def stage(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, log = state
        before, power = (jnp.exp(-distance * j.astype(y.dtype) / stages) for j in (i, i + 1))
        steps_key, choice_key, move_key = jax.random.split(jax.random.fold_in(key, i), 3)
        steps = _differences(space, steps_key, y) * jnp.sqrt(before / power)
        chosen = _resample(
            choice_key, jnp.where(jnp.isfinite(log), (power - before) * log, -jnp.inf)
        )
        keys = jax.random.split(move_key, 6 + 2 * space.size)
        return lax.scan(partial(_move, space, steps, power), (y[chosen], log[chosen]), keys)[0]

    log = space.log_prob(y)
    y = lax.fori_loop(jnp.int32(0), stages.astype(jnp.int32), stage, (y, log))[0]
    y = y[jax.random.permutation(order_key, size)[:count]]
    return space.points(jnp.where(jnp.isnan(log + distance).all(), jnp.nan, y))


@draw_tempered.defjvp
def _refuse_derivatives(count: int, primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(
        "draws at a temperature other than 1 have no derivative; draw them from "
        "jax.lax.stop_gradient(model)"
    )


def _resample(key: Array, log_weights: Array) -> Array:
    """Systematic resampling, which keeps each member's count within 1 of its expectation."""
    edges, size = jnp.cumsum(jax.nn.softmax(log_weights)), len(log_weights)
    levels = (jnp.arange(size, dtype=edges.dtype) + open_uniform(key, (), edges.dtype)) / size
    return jnp.minimum(jnp.searchsorted(edges, levels * edges[-1]), size - 1)


def _differences(space: Space, key: Array, y: Array) -> Array:
    """Steps to propose, of shape (2, size, d): differences between members, which follow the
    shape of the density. Those between any two can jump between modes, and those between near
    neighbours suit the inside of one.
    """
    shifts = jax.random.randint(key, (_NEIGHBOURS,), 1, len(y))
    apart = jax.vmap(lambda shift: space.wrapped(jnp.roll(y, shift, 0) - y))(shifts)
    distances = (apart**2 / (apart[0] ** 2).mean(0)[None, None]).sum(-1)
    nearest = jnp.where(distances > 0, distances, jnp.inf).argmin(0)
    return jnp.stack([apart[0], 2 * apart[nearest, jnp.arange(len(y))]])


def _move(
    space: Space, steps: Array, power: Array, state: tuple[Array, Array], key: Array
) -> tuple[tuple[Array, Array], None]:
    y, log = state
    shift_key, key = jax.random.split(key)
    kind, length, level = open_uniform(key, (3, len(y)), y.dtype)
    steps = jnp.roll(steps, jax.random.randint(shift_key, (), 1, len(y)), 1)
    # Either sign is as likely, which makes the proposal symmetric.
    length = jnp.sign(length - 0.5) * 2.5 / math.sqrt(space.size) * 0.1 ** abs(2 * length - 1)
    new = space.wrapped(y + length[:, None] * jnp.where(kind[:, None] < 0.5, *steps))
    new_log = space.log_prob(new)
    gain = power * (new_log - log) + space.log_stretch(new) - space.log_stretch(y)
    accept = jnp.log(level) < gain
    return (jnp.where(accept[:, None], new, y), jnp.where(accept, new_log, log)), None
