"""Hints for XLA's CPU compiler. None of them changes a value, or reaches another device.

It merges elementwise operations into loops with one output each. A cheap operation, however long
the chain behind it, is repeated in every loop that needs it, while a division is stored if it is
used twice. A sum takes over the arithmetic before it, as far back as a `select`, and stores every
intermediate array.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from twcm_jax._numerics.platforms import by_platform


def _always(x: Array) -> Array:
    """True everywhere, though the compiler cannot tell."""
    return lax.ne(lax.abs(x), x.dtype.type(-1))


def _over_one(x: Array) -> Array:
    return lax.div(x, lax.select(_always(x), lax.full_like(x, 1), lax.full_like(x, 2)))


def _selected(x: Array) -> Array:
    return lax.select(_always(x), x, lax.full_like(x, 0))


_store = by_platform("store", cpu=_over_one, default=lambda x: x, identity=True)
_seal = by_platform("seal", cpu=_selected, default=lambda x: x, identity=True)


def divide(top: Any, bottom: Array) -> Array:
    """A quotient that may be used many times within one loop, without splitting the loop."""
    return top * (1 / bottom)


def stored(tree: Any) -> Any:
    """Compute these arrays once, and their derivatives too.

    JAX 0.10 drops an optimisation barrier before it forms loops.
    """
    return jax.tree.map(_store, tree)


@jax.custom_jvp
def sealed(x: Array) -> Array:
    """Keep the loop that computes `x` whole, even if `x` is then summed."""
    return _seal(x)


sealed.defjvp(lambda primals, tangents: (sealed(*primals), tangents[0]))


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def chain(value: Array, slopes: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
    """The result of a derivative rule: the value, and Σ slope × tangent.

    Reverse mode sums over the points for each shared parameter, and this seals those sums. A slope
    may be a function of no arguments, which is called only if its tangent is not zero.
    """
    terms = []
    for slope, tangent in zip(slopes, tangents, strict=True):
        if not is_zero(tangent):
            slope = jnp.broadcast_to(slope() if callable(slope) else slope, value.shape)
            if jnp.size(tangent) < value.size:
                tangent = _seal(jnp.broadcast_to(tangent, value.shape))
            terms.append(slope * tangent)
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)
