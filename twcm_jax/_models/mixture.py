"""A finite mixture."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._numerics import arrays
from twcm_jax._numerics.arrays import ArrayLike, Shape
from twcm_jax._numerics.distribution import Distribution, show
from twcm_jax._numerics.module import stack_modules


class Mixture(Distribution):
    """The density Σ wₖ fₖ(x).

    Args:
        weights: shape (..., K). They are not negative, and are scaled to sum to 1.
        components: a list of K models of one structure, or one model whose last batch axis is K.
    """

    _fields = ("log_weights", "components")
    log_weights: Array
    components: Any

    def __init__(
        self, weights: ArrayLike, components: Distribution | Sequence[Distribution]
    ) -> None:
        if isinstance(components, Sequence):
            components = stack_modules(components, "components")
        if not isinstance(components, Distribution) or not components.batch_shape:
            raise ValueError(
                f"components must be a list of models, or a model with a batch axis; "
                f"got {components!r}"
            )
        weights = arrays.cast(arrays.as_numbers(weights, "weights"), components.dtype)
        arrays.require_last_axis(weights, components.batch_shape[-1:], "weights")
        weights = arrays.require(
            lambda w: arrays.finite(w) & (w >= 0) & (w.sum(-1, keepdims=True) > 0),
            "weights must be finite, not negative, and not all zero",
            weights,
        )
        shape = arrays.broadcast_shapes(weights=weights.shape, components=components.batch_shape)
        # The inner `where` keeps the gradient finite beside a weight of 0.
        share = weights / weights.sum(-1, keepdims=True)
        logs = jnp.where(share == 0, -jnp.inf, jnp.log(jnp.where(share == 0, 1, share)))
        self._set(
            log_weights=jnp.broadcast_to(logs, shape), components=components._broadcast(shape)
        )

    @property
    def batch_shape(self) -> Shape:
        return self.log_weights.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return self.components.event_shape

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def num_components(self) -> int:
        return self.log_weights.shape[-1]

    @property
    def circular(self) -> Any:
        """Which variables are angles."""
        return self._circular()

    def responsibilities(self, x: ArrayLike) -> Array:
        """The probability that each point came from each component, along a last axis."""
        return self._call(Mixture._responsibilities, self._points(x))

    def labels(self, x: ArrayLike) -> Array:
        """Each point's most probable component."""
        return self.responsibilities(x).argmax(-1)

    def __repr__(self) -> str:
        weights = show(self.weights if isinstance(self.log_weights, Array) else self.log_weights)
        return f"Mixture({weights}, {self.components!r})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        rows = []
        for k in range(self.num_components):
            rows.append([f"component {k}", f"weight {show(self.weights[k])}"])
            rows += [["  " + label, *rest] for label, *rest in self.components[k]._describe(names)]
        return rows

    def _circular(self) -> Any:
        return self.components._circular()

    def _terms(self, x: Array) -> Array:
        """log wₖ fₖ(x), along a first axis: a short last axis would not vectorise."""
        rank = len(self.batch_shape)
        return jax.vmap(lambda w, f: w + f._log_prob(x), rank)(self.log_weights, self.components)

    def _log_prob(self, x: Array) -> Array:
        return jax.nn.logsumexp(self._terms(x), axis=0)

    def _responsibilities(self, x: Array) -> Array:
        return jnp.moveaxis(jax.nn.softmax(self._terms(x), axis=0), 0, -1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        # Each draw depends smoothly on its own component. The choice of component has no gradient.
        choice_key, key = jax.random.split(key)
        rank = len(self.batch_shape)
        labels = jax.random.categorical(choice_key, self.log_weights, shape=shape)
        chosen = jax.vmap(lambda f: f._with_rank(len(shape))._sample(key, shape), rank)(
            self.components
        )
        index = jnp.expand_dims(labels, (0, *range(-len(self.event_shape), 0)))
        return jnp.take_along_axis(chosen, index, axis=0)[0]

    def _to_free(self) -> Array:
        each = jax.vmap(lambda component: component._to_free())(self.components)
        return jnp.concatenate([self.log_weights[1:] - self.log_weights[0], each.ravel()])

    def _with_free(self, free: Array) -> Self:
        count = self.num_components
        each = free[count - 1 :].reshape(count, -1 if free.size >= count else 0)
        return self._replace(
            log_weights=jax.nn.log_softmax(jnp.pad(free[: count - 1], (1, 0))),
            components=jax.vmap(lambda f, v: f._with_free(v))(self.components, each),
        )

    def _escaped(self) -> Array:
        return self.components._escaped().any(-1)

    def _on_edge(self) -> Array:
        return self.components._on_edge().any(-1)
