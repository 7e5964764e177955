"""The highest mode of any distribution: Newton's method, from the best of some fixed draws."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.decoding.space import Space
from twcm_jax._core.optimize import solve_positive
from twcm_jax._numerics.precision import by_precision, eps, tiny

if TYPE_CHECKING:
    from twcm_jax._core.distribution import Distribution

DRAWS = 768
_STARTS = 20
_MAX_STEPS = 100


@jax.custom_jvp
def find_mode(model: "Distribution") -> Array:
    """For one unbatched model."""
    space = Space(model)
    starts, spread = _starts(space)
    found, values = _climb(space, starts, spread)
    best = values.argmax()
    return space.points(jnp.where(values[best] > -jnp.inf, found[best], jnp.nan))


@find_mode.defjvp
def _find_mode_jvp(primals: tuple["Distribution"], tangents: tuple) -> tuple[Array, Array]:
    # The gradient stays 0 at the mode as the parameters move.
    x, space = find_mode(*primals), Space(*primals)
    y = space.coordinates(x)
    slope, curvature = (a[0] for a in _derivatives(space, y[None]))
    drift = jax.jvp(lambda model: jax.grad(Space(model).log_prob)(y), primals, tangents)[1]
    # Along a ridge of equal modes any point will do, so the pseudo-inverse leaves it still there.
    unit = lax.rsqrt(abs(jnp.diag(curvature)) + tiny(y) ** 0.5)
    units = jnp.outer(unit, unit)
    inverse = units * jnp.linalg.pinv(units * curvature, rtol=64 * eps(y), hermitian=True)
    # A mode at a jump or at the end of a support is not stationary, so the formula fails there.
    stationary = abs(unit * slope).max() < by_precision(y, 3e-2, 1e-4)
    inverse = jnp.where(stationary, inverse, jnp.nan)
    return x, jax.jvp(space.points, (y,), ((inverse * drift[None]).sum(1),))[1]


def _log_prob(space: Space, y: Array) -> Array:
    values = space.log_prob(y.reshape(-1, space.size)).reshape(y.shape[:-1])
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _starts(space: Space) -> tuple[Array, Array]:
    """Points to climb from, and each coordinate's spread.

    Every component of a mixture offers the mean of its draws, and the best few that lie apart.
    """
    y = space.coordinates(space.model._draw_groups(jax.random.key(0), DRAWS, 32))
    groups = jnp.arange(len(y))
    centre = y[:, :1]
    for _ in range(2):  # an angle's mean is taken about a first guess at it
        centre = space.wrapped(centre + space.wrapped(y - centre).mean(1, keepdims=True))
    spread = jnp.sqrt((space.wrapped(y - centre) ** 2).mean(1, keepdims=True)) + tiny(y) ** 0.25
    # Scoring a point costs as much as there are components, and many leave little room between.
    y = jnp.concatenate([centre, y[:, : None if len(y) <= 64 else 3]], axis=1)
    values = _log_prob(space, y)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        best = left.argmax(1)
        distances = ((space.wrapped(y - y[groups, best][:, None]) / spread) ** 2).mean(-1)
        return jnp.where(distances < 0.16, -jnp.inf, left), best

    picks = lax.scan(pick, values, length=max(4, 11 // len(y)))[1]
    picks = jnp.concatenate([picks, jnp.zeros_like(picks[:1])])
    y, values = y[groups[None], picks].reshape(-1, space.size), values[groups[None], picks]
    # The best start of each component goes first, so that one broad peak cannot take every place.
    lead = jnp.where(jnp.arange(len(picks))[:, None] == 0, space.size / 2, 0).astype(y.dtype)
    order = jnp.argsort(-(values + lead).ravel())[:_STARTS]
    return y[order], spread[order % len(groups), 0]


def _derivatives(space: Space, y: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, at each of several points."""

    def along(direction: Array) -> tuple[Array, Array]:
        gradient = jax.grad(lambda y: space.log_prob(y).sum())
        return jax.jvp(gradient, (y,), (jnp.zeros_like(y) + direction[None],))

    slopes, hessians = jax.vmap(along, out_axes=(0, 1))(jnp.eye(space.size, dtype=y.dtype))
    return slopes[0], -hessians


class _Climbers(NamedTuple):
    points: Array
    values: Array
    rising: Array
    steps: Array


def _climb(space: Space, starts: Array, spread: Array) -> tuple[Array, Array]:
    # A folded angle's density has a jump, against which Newton's step would stall. So steps are
    # also tried with one coordinate held still, and with all but one.
    eye = np.eye(space.size, dtype=bool)
    masks = np.concatenate([eye[:1] | True, *[eye][: space.size - 1], *[~eye] * (space.size > 2)])
    trials = [(0, 3.0**-k) for k in range(10)]
    trials += [(i, length) for i in range(1, len(masks)) for length in (1, 1 / 16)]
    which, lengths = (np.array(column) for column in zip(*trials, strict=True))

    def newton(slope: Array, curvature: Array, spread: Array) -> Array:
        # The damping keeps a step within about two spreads, and vanishes at a mode.
        matrix = curvature + jnp.diag(jnp.sign(jnp.diag(curvature)) * abs(slope) / (2 * spread))
        matrix = jnp.where(eye & (matrix == 0), (abs(slope) / (2 * spread))[None], matrix)

        def masked(free: Array) -> Array:
            kept = jnp.where((free[:, None] & free[None]) | eye, matrix, 0)
            return solve_positive(kept, jnp.where(free, slope, 0))

        return jax.vmap(masked)(jnp.asarray(masks))[which] * lengths[:, None].astype(slope.dtype)

    def turn(old: _Climbers) -> _Climbers:
        steps = jax.vmap(newton)(*_derivatives(space, old.points), spread)
        steps = jnp.pad(steps, ((0, 0), (0, 1), (0, 0)))  # the last trial stays where it is
        points = space.wrapped(old.points[:, None] + steps)
        values = _log_prob(space, points)
        # Near the top, rounding hides a gain, but Newton's full step still sharpens the point.
        top = values.max(1)
        noise = 8 * eps(top) * (1 + abs(top))
        best = jnp.where(values[:, 0] >= top - noise, 0, values.argmax(1))
        places = jnp.arange(len(best))
        rising = top > values[:, -1] + noise
        return _Climbers(points[places, best], values[places, best], rising, old.steps + 1)

    zeros = jnp.zeros_like(starts[:, 0])
    first = _Climbers(starts, zeros, zeros == 0, jnp.int32(0))
    last = lax.while_loop(lambda c: c.rising.any() & (c.steps < _MAX_STEPS), turn, first)
    return last.points, last.values
