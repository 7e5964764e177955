"""Draws in ArviZ's form. Its two versions agree on the groups, and not on their converters."""

from collections.abc import Mapping

import numpy as np

from twcm_jax._io.extras import require


def to_arviz(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    dims: Mapping[str, list[str]],
    coords: Mapping[str, object],
    attributes: Mapping[str, object],
) -> object:
    """An `InferenceData` or a `DataTree`, whichever the installed ArviZ reads."""
    arviz, xarray = (require(name, "arviz", "a posterior in ArviZ") for name in ("arviz", "xarray"))
    parts = {}
    for group, values in groups.items():
        lead = [] if group == "observed_data" else ["chain", "draw"]
        axes = {**dims, "x": ["row"] if group == "log_likelihood" else ["row", "column"]}
        part = xarray.Dataset({name: (lead + axes.get(name, []), a) for name, a in values.items()})
        labels = {d: coords.get(d, np.arange(n)) for d, n in part.sizes.items()}
        parts[group] = part.assign_coords(labels)
    parts["posterior"].attrs.update(attributes)
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(**parts)
    return xarray.DataTree.from_dict(parts)
