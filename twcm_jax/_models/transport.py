"""How a mixture's draws move when its weights change.

Picking a component has no derivative. But a draw, however it was made, is also the inverse
Rosenblatt transform of its own probabilities, and holding those fixed gives it an unbiased one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.arrays import stack, unstack
from twcm_jax._numerics import shares
from twcm_jax._numerics.circle import unit
from twcm_jax._numerics.roots import over_density


def follow_weights(mixture: Any, x: Array) -> Array:
    """The draws `x`, with the derivative in the weights added to the one they have."""
    return x + _drift(mixture.log_weights, *lax.stop_gradient((mixture, x)))


@jax.custom_jvp
def _drift(log_weights: Array, mixture: Any, x: Array) -> Array:
    return jnp.zeros_like(x)


@_drift.defjvp
def _drift_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_weights, mixture, x = primals
    columns = unstack(x) if mixture.event_shape else (x,)

    def law(i: int, log_weights: Array, given: dict[int, Array]) -> Any:
        whole = mixture._replace(log_weights=shares.normalised(log_weights))
        whole = whole._padded(columns[0].ndim)
        return whole._univariate(i, given) if whole.event_shape else whole

    def velocity(i: int, moves: dict[int, Array]) -> Array:
        def mass(log_weights: Array, given: dict[int, Array]) -> tuple[Array, Array]:
            one = law(i, log_weights, given)
            start = one._wound(_far_side(law(i, primals[0], {}))) if one.circular else 0
            return one._wound(columns[i]) - start, one._log_prob(columns[i])

        given = dict(enumerate(columns[:i]))
        _, flow, log = jax.jvp(mass, (log_weights, given), (tangents[0], moves), has_aux=True)
        return over_density(-flow, log)

    moves: dict[int, Array] = {}
    for i in range(len(columns)):
        moves[i] = velocity(i, dict(moves))
    return jnp.zeros_like(x), stack(list(moves.values())) if mixture.event_shape else moves[0]


def _far_side(law: Any) -> Array:
    """Where to cut the circle: opposite the components, on average.

    When the weights change, draws slide between components without crossing the cut. A cut between
    two components would send them the long way round, through a region with no draws, and their
    movement would be missing from the gradient.
    """
    starts = unit(law.components._start() + jnp.zeros_like(law.log_weights)).scaled(law.weights)
    return jnp.arctan2(starts.y.sum(-1), starts.x.sum(-1))
