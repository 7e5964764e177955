"""Help for models with latent angles: where to start them, and a reparameteriser."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.infer import init_to_mean, init_to_median, reparam

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._numerics.circle import offset, wrap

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
    if median is None or site["name"] not in means:
        return median
    try:
        mean = jnp.broadcast_to(means[site["name"]], median.shape)
    except ValueError:
        raise ValueError(
            f"the site {site['name']} has shape {median.shape}, but the mean of its angles over "
            f"the rows has shape {means[site['name']].shape}"
        ) from None
    centre = init_to_mean(site)
    centre = jnp.where(jnp.isfinite(centre), centre, median)
    start, prior = centre + offset(mean, centre), site["fn"]
    inside = jnp.reshape(
        prior.support(start), start.shape[: start.ndim - prior.event_dim] + (1,) * prior.event_dim
    )
    return jnp.where(inside, start, median)


class CircularReparam(reparam.CircularReparam):
    """NumPyro's `CircularReparam`, with the same sites, except that a model can be drawn from.

    NumPyro's own puts a site with no sampler in the angle's place, so a prior `Predictive` raises
    `NotImplementedError`.
    """

    def __call__(self, name: str, fn: dist.Distribution, obs: Array | None) -> tuple[None, Array]:
        support = fn.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if support is not constraints.circular or obs is not None:
            raise ValueError(f"CircularReparam is for a latent site of angles alone, unlike {name}")
        value = wrap(jnp.asarray(numpyro.sample(f"{name}_unwrapped", _Flat(fn))))
        numpyro.factor(f"{name}_factor", fn.log_prob(value))
        return None, value


class _Flat(dist.Distribution):
    """A flat density on the line, whose draws are those of `source`."""

    pytree_data_fields = ("source",)

    def __init__(self, source: dist.Distribution) -> None:
        self.source = source
        super().__init__(source.batch_shape, source.event_shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.source.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        shape = value.shape[: value.ndim - self.event_dim]
        return jnp.zeros(jnp.broadcast_shapes(shape, self.batch_shape), value.dtype)
