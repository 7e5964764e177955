"""The ranges that a parameter can have, each with a map to and from the real line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core.arrays import finite
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.precision import by_precision, eps


class Domain(NamedTuple):
    description: str
    contains: Callable[[Any], Any]
    to_free: Callable[[Array], Array]
    from_free: Callable[[Array], Array]
    # Whether a value is as near an end as a search leaves it when the maximum lies there: an end
    # that belongs to the range, and a finite one that does not.
    at_end: Callable[[Array], Array] | None = None
    past_end: Callable[[Array], Array] | None = None


def _same(x: Array) -> Array:
    return x


def _logit(x: Array) -> Array:
    return jax.scipy.special.logit(jnp.maximum(x, eps(x)))


def _below_one(free: Array) -> Array:
    return jnp.minimum(jax.nn.sigmoid(free), 1 - eps(free))


def _at_zero(x: Array) -> Array:
    return x < by_precision(x, 3e-4, 1e-6)


def _at_one(x: Array) -> Array:
    return abs(x) > 1 - by_precision(x, 2e-6, 1e-13)


DOMAINS = {
    "angle": Domain("finite", finite, _same, wrap),
    "real": Domain("finite", finite, _same, _same),
    "positive": Domain("positive and finite", lambda x: (x > 0) & finite(x), jnp.log, jnp.exp),
    "non_negative": Domain(
        "finite and not negative",
        lambda x: (x >= 0) & finite(x),
        lambda x: jnp.log(jnp.maximum(x, eps(x))),
        jnp.exp,
        _at_zero,
    ),
    "unit": Domain(
        "at least 0 and below 1",
        lambda x: (x >= 0) & (x < 1),
        _logit,
        _below_one,
        _at_zero,
        _at_one,
    ),
    "signed_unit": Domain(
        "above -1 and below 1",
        lambda x: abs(x) < 1,
        jnp.arctanh,
        lambda free: jnp.clip(jnp.tanh(free), eps(free) - 1, 1 - eps(free)),
        past_end=_at_one,
    ),
    # Both ends are attained, and sin² makes an optimum there an ordinary stationary point. A search
    # that began exactly on an end could never leave it, hence the clip.
    "half": Domain(
        "between 0 and 1/2",
        lambda x: (x >= 0) & (x <= 0.5),
        lambda x: jnp.arcsin(jnp.sqrt(jnp.clip(2 * x, 1e-6, 1 - 1e-6))),
        lambda free: jnp.sin(free) ** 2 / 2,
        lambda x: _at_zero(x) | (x > 0.5 - by_precision(x, 1e-5, 1e-8)),
    ),
}
