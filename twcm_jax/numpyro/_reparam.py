"""Lets NumPyro's `CircularReparam` be drawn from, at this package's sites alone.

NumPyro's version replaces the angle by a site that has no sampler, so a prior `Predictive` raises a
bare `NotImplementedError`. Its warnings send users to it, and it gives a distribution no hook. So
its method is wrapped: a site with one of our distributions gets the same names and density, with a
sampler, and every other site goes to NumPyro's own code.
"""

from functools import wraps

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam

from twcm_jax._core.arrays import Shape
from twcm_jax._numerics.circle import wrap
from twcm_jax.numpyro._adapter import Adapter
from twcm_jax.numpyro._support import is_circular

SUFFIX = "_unwrapped"
_theirs = CircularReparam.__call__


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


def _is_ours(node: object) -> bool:
    return isinstance(node, Adapter)


@wraps(_theirs)
def _reparameterise(
    self: CircularReparam, name: str, fn: dist.Distribution, obs: Array | None
) -> tuple[None, Array]:
    # Ours may lie inside one of NumPyro's, such as a mixture or a masked distribution.
    if not any(map(_is_ours, jax.tree.leaves(fn, is_leaf=_is_ours))):
        return _theirs(self, name, fn, obs)
    if obs is not None or not is_circular(fn.support):
        raise ValueError(
            f"CircularReparam is for a latent site whose variables are all angles, and {name} is "
            "not one. Leave it as it is: its angles need no reparameteriser"
        )
    value = wrap(jnp.asarray(numpyro.sample(name + SUFFIX, _Flat(fn))))
    numpyro.factor(f"{name}_factor", fn.log_prob(value))
    return None, value


CircularReparam.__call__ = _reparameterise
