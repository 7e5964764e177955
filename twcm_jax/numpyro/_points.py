"""Priors on points of a segment, a disk or a ball, written as laws of unbounded coordinates."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from twcm_jax._core.arrays import Shape
from twcm_jax._numerics.precision import eps
from twcm_jax.numpyro._support import ends_of


class Tanh(dist.Distribution):
    """The law of real coordinates y for the point whose length is the tanh of theirs.

    Args:
        prior: the law of the point on a segment. Otherwise that of its length, and its direction
            is uniform.
        shape: (1,) for a segment, (2,) for a disk, or (count, 1 or 2) for several points whose
            length is the sum of their moduli.
    """

    pytree_data_fields = ("prior",)

    def __init__(self, prior: dist.Distribution, shape: Shape) -> None:
        self.prior = prior
        super().__init__((), shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def _frame(self) -> tuple[Array | float, Array | float]:
        """The centre and the radius."""
        lower, upper = ends_of(self.prior.support)
        on_segment = self.event_shape == (1,)
        return ((lower + upper) / 2, (upper - lower) / 2) if on_segment else (0.0, upper)

    def _length(self, y: Array) -> Array:
        """It keeps the event's axes, and on a segment its sign."""
        if self.event_shape == (1,):
            return y
        moduli = jnp.sqrt((y * y).sum(-1, keepdims=True) + eps(y) ** self.event_dim)
        return moduli.sum(-self.event_dim, keepdims=True)

    def _along(self, y: Array) -> Array:
        centre, radius = self._frame()
        return centre + radius * (1 - 2 * eps(y)) * jnp.tanh(self._length(y))

    def point(self, y: Array) -> Array:
        along = self._along(y)
        return along if self.event_shape == (1,) else y * (along / self._length(y))

    def coordinates(self, point: Array, largest: float) -> Array:
        """The inverse of `point`, once that is pulled in to this share of the radius."""
        (centre, radius), size = self._frame(), self._length(point)
        length = jnp.arctanh(jnp.clip((size - centre) / radius, -largest, largest))
        return length if self.event_shape == (1,) else point * (length / size)

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        length, size = self._length(value), math.prod(self.event_shape)
        slope = jnp.log(4 * self._frame()[1]) - 2 * jnp.logaddexp(length, -length)
        if size > 1:
            # The mass at each length is spread over a surface, which grows as a power of it.
            count = size // self.event_shape[-1]
            unit = count * math.log(2 if count == size else 2 * math.pi) - math.lgamma(size)
            slope -= unit + (size - 1) * jnp.log(length)
        with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
            density = self.prior.log_prob(self._along(value)) + slope
        return density.reshape(value.shape[: -self.event_dim])

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        length_key, share_key, turn_key = jax.random.split(key, 3)
        shape = sample_shape + self.event_shape
        with jax.numpy_rank_promotion("allow"):
            point = self.prior.sample(length_key, sample_shape + (1,) * self.event_dim)
        if self.event_shape != (1,):
            way = jax.random.normal(turn_key, shape, point.dtype)
            way /= jnp.linalg.norm(way, axis=-1, keepdims=True)
            # The moduli of a uniform direction have a Dirichlet law.
            way *= jax.random.gamma(share_key, shape[-1], (*shape[:-1], 1), point.dtype)
            point *= way / self._length(way)
        return self.coordinates(point, 1 - eps(point))
