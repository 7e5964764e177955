"""What can be wrong with a data set. The tests run on NumPy and traced arrays alike."""

import itertools
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core.arrays import finite
from twcm_jax._core.status import Status
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import PI, TAU
from twcm_jax._numerics.precision import eps


class Screened(NamedTuple):
    columns: tuple[Array, ...]  # rows without weight hold each column's largest value
    weights: Array  # they sum to 1
    total: Array  # the sum of the weights given
    status: Array
    largest_angle: Array


def _bad_weights(weights: Any) -> Any:
    return ~(finite(weights) & (weights >= 0))


def outside_support(family: type[Marginal], x: Any) -> Any:
    return (x <= family.support[0]) | (x >= family.support[1])


def varies(family: type[Marginal], x: Any, first: Any) -> Any:
    if not family.circular:
        return x != first
    turns = (x - first) * (1 / TAU)
    return ~(abs(turns - turns.round()) <= eps(x) * abs(turns))


def screen(
    families: Sequence[type[Marginal]], num_params: int, data: Array, weights: Array
) -> Screened:
    """Prepare one data set of shape (n, d) for a fit, and find its worst fault."""
    live = weights > 0
    first = jnp.where(live[None], data.T, -jnp.inf).max(1)
    columns = jnp.where(live[None], data.T, first[:, None])
    named = list(zip(families, columns, first, strict=True))
    faults = {
        Status.OUTSIDE_SUPPORT: reduce(or_, (outside_support(family, x) for family, x, _ in named)),
        Status.BAD_VALUES: reduce(or_, (~finite(x) for x in columns)),
        Status.BAD_WEIGHTS: _bad_weights(weights),
    }
    worst = size = jnp.zeros_like(weights)
    for code, found in faults.items():
        worst = jnp.where(found & (weights != 0), int(code), worst)
    size = reduce(jnp.maximum, (abs(x) for family, x, _ in named if family.circular), size)
    # One reduction for every test, which compiles faster than one for each.
    tops = jnp.stack([worst, size, *itertools.starmap(varies, named)], dtype=np.float32).max(1)
    total, count = jnp.stack([weights, live], dtype=data.dtype).sum(1)
    status = jnp.maximum(
        jnp.where(count <= num_params, int(Status.TOO_FEW_ROWS), 0),
        jnp.where(tops[2:].min() == 0, int(Status.CONSTANT_COLUMN), 0),
    )
    status = jnp.maximum(status, tops[0]).astype(jnp.int32)
    return Screened(tuple(columns), weights / total, total, status, tops[1])


def looks_like_degrees(largest_angle: Any) -> Any:
    """Beyond three turns is rare in radians, and beyond 720 is rare in degrees."""
    return (largest_angle > 6 * PI) & (largest_angle <= 720)


def require_rows(rows: int, num_params: int) -> None:
    if rows <= num_params:
        raise ValueError(
            f"too few rows: {num_params} parameters need at least {num_params + 1} rows with "
            f"weight, but there are {rows}"
        )


def explain(
    families: Sequence[type[Marginal]],
    num_params: int,
    data: np.ndarray,
    weights: np.ndarray,
    names: Sequence[str] | None,
) -> None:
    """Raise for the fault that `screen` would report, and say where it is."""
    if (bad := _bad_weights(weights)).any():
        raise ValueError(f"weights must be finite and not negative; see {_rows(bad, weights)}")
    live = weights > 0
    require_rows(int(live.sum()), num_params)
    labels = [
        f"column {i}" if names is None else f"column {names[i]!r}" for i in range(len(families))
    ]
    for label, x in zip(labels, data.T, strict=True):
        if (bad := live & ~finite(x)).any():
            raise ValueError(
                f"{label} holds NaN or infinite values in {_rows(bad, x)}; drop those rows, or "
                "give them weight 0"
            )
    for label, family, x in zip(labels, families, data.T, strict=True):
        if (bad := live & outside_support(family, x)).any():
            raise ValueError(
                f"{label} is outside the support ({family.support[0]:g}, {family.support[1]:g}) of "
                f"the {family.name} family in {_rows(bad, x)}; drop those rows, give them "
                "weight 0, or choose another family"
            )
    for label, family, x in zip(labels, families, data.T, strict=True):
        if not varies(family, x[live], x[live.argmax()]).any():
            raise ValueError(f"{label} is constant: every value is {x[live.argmax()]:g}")


def _rows(bad: np.ndarray, values: np.ndarray) -> str:
    rows = np.flatnonzero(bad)
    listed = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
    return f"row{'s' * (len(rows) > 1)} {listed} (counted from 0; the first is {values[rows[0]]:g})"
