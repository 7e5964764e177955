"""Where to start the latent locations of a hierarchical model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.infer import init_to_mean, init_to_median

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._numerics.circle import offset, wrap
from twcm_jax.numpyro._reparam import SUFFIX
from twcm_jax.numpyro._support import is_circular

Site = dict[str, Any]  # NumPyro's record of one statement of a model


def init_to_circular_mean(angles: Mapping[str, ArrayLike]) -> Callable[[Site], Array | None]:
    """An `init_strategy` that starts each location at the mean direction of its data.

    The likelihood of a location on the line has a peak on every turn. From NumPyro's random start,
    groups settle on different turns, and the spread between them comes out near π. Here each takes
    the turn nearest to its prior's centre, so groups start beside their common mean.

    Args:
        angles: by the name of a site, radians of shape (rows, ...). The mean over the rows, NaN
            left out, is broadcast to the site's shape. Other sites start at their prior's median.
    """
    if not isinstance(angles, Mapping):
        raise ValueError('angles must map the names of sites to their data, as in {"loc": x}')
    means = {}
    for name, given in angles.items():
        x = jnp.asarray(arrays.as_numbers(given, f"the angles of {name}"), float)
        if not x.size:
            raise ValueError(f"the angles of {name} have no rows")
        x = jnp.atleast_1d(x)
        means[name] = jnp.arctan2(jnp.nansum(jnp.sin(x), 0), jnp.nansum(jnp.cos(x), 0))
    return partial(_start, means=means)


def _start(site: Site, means: Mapping[str, Array]) -> Array | None:
    median = init_to_median(site)
    if median is None:
        return None
    name = site["name"] if site["name"] in means else site["name"].removesuffix(SUFFIX)
    if name not in means:
        return median
    try:
        mean = jnp.broadcast_to(means[name], median.shape)
    except ValueError:
        raise ValueError(
            f"the site {name} has shape {median.shape}, but the mean of its angles over the rows "
            f"has shape {means[name].shape}"
        ) from None
    prior = site["fn"]
    if is_circular(prior.support):
        # The sampler will wrap this value, so the sites that depend on it must see it wrapped.
        return wrap(mean)
    centre = init_to_mean(site)
    centre = jnp.where(jnp.isfinite(centre), centre, median)
    start = centre + offset(mean, centre)
    inside = jnp.expand_dims(prior.support(start), range(-prior.event_dim, 0))
    return jnp.where(inside, start, median)
