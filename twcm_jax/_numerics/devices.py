"""Arrays that lie on several devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

from twcm_jax._numerics.arrays import Shape


def is_spread(tree: Any) -> bool:
    """Whether any of these concrete arrays lies on more than one device."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(len(leaf.sharding.device_set) > 1 for leaf in leaves)


def lanes(size: int) -> int:
    """Into how many equal parts to cut an axis so that no part straddles two devices.

    A loop that takes a slice of every part keeps each device on its own shard.
    """
    return math.gcd(size, jax.device_count())


def with_free_layout(function: Callable[..., Any], args: Sequence[Any], shape: Shape) -> Any:
    return function(*args)
