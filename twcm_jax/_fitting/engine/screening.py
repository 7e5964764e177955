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
from twcm_jax._core.observations import Rows
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import PI, TAU
from twcm_jax._numerics.precision import eps


class Screened(NamedTuple):
    rows: Rows  # a cell that does not count holds its column's largest value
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


def screen(estimator: Estimator, data: Array, weights: Array) -> Screened:
    """Prepare one data set of shape (n, d) for a fit, and find its worst fault."""
    families, num_params, seen = estimator.families, estimator.num_params, None
    if estimator.missing:
        seen = ~jnp.isnan(data.T)
        weights = jnp.where(seen.any(0) | _bad_weights(weights), weights, 0)
    live = weights > 0
    counts = live[None] if seen is None else live[None] & seen
    first = jnp.where(counts, data.T, -jnp.inf).max(1)
    columns = jnp.where(counts, data.T, first[:, None])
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
    if seen is not None:
        empty = ~counts.any(1).all() & (count > 0) & (status < Status.BAD_WEIGHTS)
        status = jnp.where(empty, int(Status.EMPTY_COLUMN), status)
    rows = Rows(tuple(columns), weights / total, None if seen is None else tuple(seen))
    return Screened(rows, total, status, tops[1])


def looks_like_degrees(largest_angle: Any) -> Any:
    """Beyond three turns is rare in radians, and beyond 720 is rare in degrees."""
    return (largest_angle > 6 * PI) & (largest_angle <= 720)


class Wording(NamedTuple):
    """How a message speaks of rows, which differs between a table and a series."""

    counted: str = "rows with weight"
    not_finite: str = "NaN or infinite"
    remedy: str = "drop those rows, or give them weight 0"


TABLE = Wording()
# Dropping a row of a series would shift the time of every later one.
SERIES = Wording("rows that are not missing", "infinite", "mark them missing with NaN")


def require_rows(rows: int, num_params: int, wording: Wording = TABLE) -> None:
    if rows <= num_params:
        raise ValueError(
            f"too few rows: {num_params} parameters need at least {num_params + 1} "
            f"{wording.counted}, but there are {rows}"
        )


def explain(
    families: Sequence[type[Marginal]],
    num_params: int,
    data: np.ndarray,
    weights: np.ndarray,
    names: Sequence[str] | None,
    missing: bool = False,
    wording: Wording = TABLE,
) -> None:
    """Raise for the fault that `screen` would report, and say where it is."""
    if (bad := _bad_weights(weights)).any():
        raise ValueError(f"weights must be finite and not negative; see {_rows(bad, weights)}")
    counts = (weights > 0)[None] & ~(np.isnan(data.T) & missing)
    labels = [f"column {i if names is None else repr(names[i])}" for i in range(len(families))]
    columns = list(zip(labels, families, data.T, counts, strict=True))
    for label, _, _, live in columns:
        if not live.any() and (weights > 0).any():
            raise ValueError(f"{label} has no observed value; leave that column out")
    require_rows(int(counts.any(0).sum()), num_params, wording)
    for label, _, x, live in columns:
        if (bad := live & ~finite(x)).any():
            what = "infinite" if missing else wording.not_finite
            option = ', or pass missing="integrate"' * bool(
                np.isnan(x[bad]).any() and len(labels) > 1
            )
            raise ValueError(
                f"{label} holds {what} values in {_rows(bad, x)}; {wording.remedy}{option}"
            )
    for label, family, x, live in columns:
        if (bad := live & outside_support(family, x)).any():
            raise ValueError(
                f"{label} is outside the support ({family.support[0]:g}, {family.support[1]:g}) of "
                f"the {family.name} family in {_rows(bad, x)}; {wording.remedy}, or choose another "
                "family"
            )
    for label, family, x, live in columns:
        if not varies(family, x[live], x[live.argmax()]).any():
            raise ValueError(f"{label} is constant: every value is {x[live.argmax()]:g}")


def _rows(bad: np.ndarray, values: np.ndarray) -> str:
    rows = np.flatnonzero(bad)
    listed = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
    return f"row{'s' * (len(rows) > 1)} {listed} (counted from 0; the first is {values[rows[0]]:g})"
