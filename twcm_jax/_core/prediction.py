"""The median of a univariate law, and an interval or arc that holds a given probability."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import select
from twcm_jax._core.univariate import Univariate
from twcm_jax._numerics.circle import PI, TAU, wrap
from twcm_jax._numerics.precision import eps, tiny
from twcm_jax._numerics.roots import find_root

_CELLS = 64  # of the table of an angle's CDF, which tells the searches where to begin
_TRIALS = 8  # arcs tried inside the table's best one, and as many again round the circle
_CHUNK = 1024


class Prediction(NamedTuple):
    """What `predict` and `forecast` return: a best guess and an interval, as a named tuple.

    Attributes:
        point: the median. For an angle, the direction of least mean angular distance.
        lower: where the interval starts. An angle's arc runs anticlockwise from here.
        upper: where it ends. Angles lie in [-π, π), so `lower > upper` for an arc that crosses ±π.
    """

    point: Array
    lower: Array
    upper: Array


def predict(law: Univariate, level: Array) -> Prediction:
    """`level` has the whole batch shape, and the law's arrays have as many batch axes."""
    return Prediction(*_by_chunks(_on_circle if law.circular else _on_line, law, level))


def _by_chunks(function: Callable[..., Array], law: Univariate, level: Array) -> Array:
    """Bound the tables' memory, and let a slow search hold up only its own chunk."""
    shape, size, rank = level.shape, level.size, level.ndim
    if size <= _CHUNK:
        return function(law, level)

    def chunk(start: Array) -> Array:
        index = jnp.unravel_index(jnp.minimum(start + jnp.arange(_CHUNK), size - 1), shape)

        def cut(a: Array) -> Array:
            shared = math.prod(a.shape[:rank]) == 1
            if shared:
                return a.reshape(1, *a.shape[rank:])
            return a[tuple(i if n > 1 else 0 for i, n in zip(index, a.shape, strict=False))]

        return function(*jax.tree.map(cut, (law, level)))

    chunks = lax.map(chunk, jnp.arange(0, size, _CHUNK))
    return jnp.swapaxes(chunks, 0, 1).reshape(3, -1)[:, :size].reshape(3, *shape)


def _on_line(law: Univariate, level: Array) -> Array:
    return jax.vmap(law._icdf)(jnp.stack([0.5 + 0 * level, (1 - level) / 2, (1 + level) / 2]))


@jax.custom_jvp
def _on_circle(law: Univariate, level: Array) -> Array:
    nodes = jnp.linspace(-PI, PI, _CELLS, endpoint=False, dtype=level.dtype)
    table = lax.map(lambda x: law._wound(x + 0 * level), nodes)
    table = jnp.concatenate([table, table + 1])
    median, below = _median(law, table)
    return wrap(jnp.concatenate([median[None], _shortest_arc(law, level, table, below)]))


@_on_circle.defjvp
def _on_circle_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiate the conditions that define the answer: the diameter through the median halves
    # the mass, the arc holds `level`, and the density is equal at the arc's two ends.
    found, law = _on_circle(*primals), primals[0]
    x = jnp.concatenate([found, found[:1] - PI])
    _, (mass, log) = jax.jvp(
        lambda law: jax.vmap(lambda x: (law._wound(x), law._log_prob(x)))(x), (law,), tangents[:1]
    )
    log_density, slope = _log_and_slope(law, x)
    (here, f, g, opposite), (_, s, t, _) = jnp.exp(log_density), slope
    excess, tilt = tangents[1] - (mass[2] - mass[1]), log[2] - log[1]

    # Where the density is flat every answer is as good, so the median and the arc's centre stay.
    peaked, curved = here - opposite > eps(x) * here, g * s - f * t > eps(x) * (f + g)
    median = (mass[3] - mass[0]) * (peaked / jnp.where(peaked, here - opposite, 1))
    s, t, tilt = jnp.where(curved, s, 1), jnp.where(curved, t, -1), tilt * curved
    ends = [(g * tilt + t * excess) / (g * s - f * t), (f * tilt + s * excess) / (g * s - f * t)]
    return found, jnp.stack([median, *ends])


def _log_and_slope(law: Univariate, x: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.vmap(law._log_prob), (x,), (jnp.ones_like(x),))


def _median(law: Univariate, table: Array) -> tuple[Array, Array]:
    """The angle of least mean distance, and the CDF at a node beside it."""
    # The slope of the mean distance is the mass of the half turn behind, less that ahead.
    slope = 1 - 2 * (table[_CELLS // 2 : 3 * _CELLS // 2] - table[:_CELLS])
    slope = jnp.where(abs(slope) > 8 * eps(table), slope, 0)
    cell = TAU / _CELLS
    node = (jnp.cumsum(slope, 0) - slope / 2).argmin(0)
    guess = node.astype(table.dtype) * cell - PI

    def evaluate(x: Array) -> tuple[Array, Array]:
        ends = jnp.stack([x - PI, x])
        mass, log = jax.vmap(lambda x: (law._wound(x), law._log_prob(x)))(ends)
        return mass[1] - mass[0] - 0.5, jnp.exp(log[1]) - jnp.exp(log[0])

    median = find_root(evaluate, guess, guess - cell, guess + cell, close=0, noise=4 * eps(table))
    return median, jnp.take_along_axis(table, node[None], 0)[0]


class _Arc(NamedTuple):
    below: Array  # the CDF at its lower end
    ends: Array
    width: Array
    imbalance: Array  # the log of the ratio of its ends' densities
    step: Array  # Newton's step in `below`, towards equal densities


def _arc(law: Univariate, level: Array, below: Array) -> _Arc:
    p = jnp.stack([below, below + level])
    ends = jax.vmap(law._icdf)(p - jnp.floor(p)) + TAU * jnp.floor(p)
    log, slope = _log_and_slope(law, ends)
    rate = slope / jnp.maximum(jnp.exp(log), tiny(p) ** 0.5)
    imbalance = log[0] - log[1]
    # Where the width is not convex this is a huge step downhill, which the caller cuts short.
    step = -imbalance / jnp.maximum(rate[0] - rate[1], eps(p) ** 0.5)
    return _Arc(below, ends, ends[1] - ends[0], abs(imbalance), step)


def _shortest_arc(law: Univariate, level: Array, table: Array, centre: Array) -> Array:
    """Every arc tried holds exactly `level`, and the result is within two cells of the shortest."""

    def narrow(span: Array, window: Any) -> Any:
        # Try ever shorter runs of cells, and keep the last that holds `level`: the CDF at its
        # start, and the mass that it has to spare, within which the arc can slide.
        spare = (
            lax.dynamic_slice_in_dim(table, _CELLS - span, _CELLS) - table[:_CELLS] - level[None]
        )
        first = jnp.take_along_axis(table, spare.argmax(0)[None], 0)[0]
        return select(spare.max(0) >= 0, (first, spare.max(0)), window)

    first, spare = lax.fori_loop(0, _CELLS, narrow, (table[0], 1 - level))
    tolerance = 4 * eps(level)

    def turn(state: Any) -> Any:
        count, best, reach = state
        place = count.astype(level.dtype) / _TRIALS
        inside = first + spare * (place - 1 + 0.5 / _TRIALS)
        trial = jnp.where(count < _TRIALS, centre - level / 2 + place, inside)
        step, exploring = jnp.clip(best.step, -reach, reach), count < 2 * _TRIALS
        arc = _arc(law, level, jnp.where(exploring, trial, best.below + step))
        # Near the optimum, rounding hides gains in width, so compare the ends' densities instead.
        closer = (arc.imbalance < best.imbalance / 2) & (arc.width < best.width * 1.0001)
        better = (arc.width < best.width - 8 * tolerance) | (closer & ~exploring)
        best = jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(better, a.shape), a, b), arc, best
        )
        return count + 1, best, jnp.where(exploring | better, reach, abs(step) / 4)

    def busy(state: Any) -> Array:
        count, best, reach = state
        moving = jnp.minimum(abs(best.step), reach) > tolerance
        return (count < 2 * _TRIALS) | (moving.any() & (count < 2 * _TRIALS + 60))

    unknown = jnp.full_like(first, jnp.nan)
    start = _Arc(unknown, jnp.stack([unknown] * 2), jnp.full_like(first, jnp.inf), unknown, unknown)
    reach = jnp.full_like(first, 0.5 / _TRIALS)
    return lax.while_loop(busy, turn, (jnp.int32(0), start, reach))[1].ends
