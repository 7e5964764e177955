"""Tidy pandas tables of a batch's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from twcm_jax._core.arrays import ArrayLike, Shape

if TYPE_CHECKING:
    import pandas as pd


def tidy_frame(
    shape: Shape, groups: object, names: Sequence[str], columns: Mapping[str, ArrayLike]
) -> "pd.DataFrame":
    """A row for each data set and parameter. The `columns` broadcast to `shape` + (len(names),)."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    own = {"parameter": np.array(names, object), **columns}
    labels = _labels(shape, groups)
    if taken := labels.keys() & own.keys():
        raise ValueError(f"the table has its own column {min(taken)!r}; rename that one of groups")
    cells = {name: values.reshape(*shape, 1) for name, values in labels.items()} | own
    full = (*shape, len(names))
    return pd.DataFrame({name: np.broadcast_to(a, full).ravel() for name, a in cells.items()})


def _labels(shape: Shape, groups: object) -> dict[str, np.ndarray]:
    """For each column of labels, one for each data set."""
    if groups is None:
        names = ["data_set"] if len(shape) == 1 else [f"data_set_{i}" for i in range(len(shape))]
        return dict(zip(names, np.indices(shape), strict=True))
    if hasattr(groups, "by") and hasattr(groups, "groups"):
        if not groups.by:
            raise ValueError("these data have no groups; read them with the by option")
        groups = dict(zip(groups.by, zip(*groups.groups, strict=True), strict=True))
    elif hasattr(groups, "columns"):
        groups = {name: groups[name] for name in groups.columns}  # type: ignore[index]
    named = groups if isinstance(groups, Mapping) else {"group": groups}
    labels = {name: np.asarray(values) for name, values in named.items()}
    for name, values in labels.items():
        if values.shape not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"groups must hold a label for each data set, in the batch shape {shape}, but "
                f"{name!r} has shape {values.shape}"
            )
    return labels
