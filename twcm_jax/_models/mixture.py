"""A finite mixture."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import log_shares, split_key
from twcm_jax._core.distribution import Distribution, show
from twcm_jax._core.joint import Given, Joint
from twcm_jax._core.module import stack_modules, take
from twcm_jax._core.observations import Seen, only_seen
from twcm_jax._core.parameters import Label, Parameters
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.univariate import Univariate, short_of_pi
from twcm_jax._models import tiles
from twcm_jax._models.transport import follow_weights
from twcm_jax._numerics import shares
from twcm_jax._numerics.circle import PI, TAU
from twcm_jax._numerics.fusion import is_zero
from twcm_jax._numerics.precision import eps, tiny
from twcm_jax._numerics.roots import find_root


@saved_as("Mixture")
class Mixture(Joint):
    """The density Σ wₖ fₖ(x).

    Args:
        weights: shape (..., K). They are not negative, and are scaled to sum to 1.
        components: a list of K models of one structure, or one model whose last batch axis is K.
    """

    _fields = ("log_weights", "components")
    _shares = ("log_weights",)
    log_weights: Array  # an optimiser may shift these, so every method normalises them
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
        logs = log_shares(weights, "weights")
        shape = arrays.broadcast_shapes(weights=weights.shape, components=components.batch_shape)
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
        """The components' probabilities, of shape (..., K)."""
        return shares.probabilities(self.log_weights)

    @property
    def num_components(self) -> int:
        """K, the number of components."""
        return self.log_weights.shape[-1]

    @property
    def circular(self) -> Any:
        """Which variables are angles."""
        return self._circular()

    def responsibilities(self, x: ArrayLike, observed: ArrayLike | None = None) -> Array:
        """The probability that each point came from each component, along a last axis.

        `observed` is as in `log_prob`.
        """
        cells = [self._points(x)] if observed is None else self._observed_points(x, observed)
        return self._call(Mixture._responsibilities, *cells)

    def labels(self, x: ArrayLike, observed: ArrayLike | None = None) -> Array:
        """Each point's most probable component, or -1 where no component can give it."""
        each = self.responsibilities(x, observed)
        return jnp.where(jnp.isnan(each[..., 0]), -1, each.argmax(-1))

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

    def _each(self, function: Callable[[Array, Any], Any], axis: int = 0) -> Any:
        """`function(log wₖ, fₖ)`, by default along a first axis: a last one would not vectorise."""
        return jax.vmap(function, len(self.batch_shape), axis)(self.log_weights, self.components)

    def _terms(self, log_density: Callable[[Any], Array]) -> tuple[Array, Array]:
        """log wₖ and `log_density(fₖ)`, along a first axis and with one rank."""
        logs, values = self._each(lambda w, f: (w, log_density(f)))
        rank = max(logs.ndim, values.ndim)
        logs, values = (jnp.expand_dims(a, range(1, 1 + rank - a.ndim)) for a in (logs, values))
        return logs, values

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        if self.num_components > tiles.FEW:
            parts = self.components, (columns, seen)
            value = _log_many(self.log_weights, *parts)
            return _with_slopes_at_zero(value, self.log_weights, lax.stop_gradient(parts))
        return shares.log_mean(*self._terms(lambda f: f._log_rows(columns, seen)))

    def _responsibilities(self, x: Array, observed: Array | None = None) -> Array:
        seen = None if observed is None else self._columns(observed)
        return jnp.moveaxis(self._by_component(only_seen(self._columns(x), seen), seen), 0, -1)

    def _by_component(self, columns: Sequence[Array], seen: Seen) -> Array:
        """The responsibilities, with the components along a first axis."""
        logs = shares.reweighted(*self._terms(lambda f: f._log_rows(columns, seen)))
        return shares.from_log(logs)

    def _sample(self, key: Array, shape: Shape) -> Array:
        if tiles.draws_one_each(self.log_weights, self.components, shape):
            x = tiles.draw(key, self.log_weights, self.components, shape)
        else:
            x = self._draw_from_all(key, shape)
        has_cdfs = isinstance(self, Univariate) or not self._chain_obstacle()
        return follow_weights(self, x) if has_cdfs else x

    def _draw_from_all(self, key: Array, shape: Shape) -> Array:
        choice_key, key = jax.random.split(key)
        labels = jax.random.categorical(choice_key, self.log_weights, shape=shape)
        chosen = self._each(lambda _, f: f._with_rank(len(shape))._sample(key, shape))
        axes = (0, *range(-len(self.event_shape), 0))
        broken = jnp.broadcast_to(jnp.isnan(self.log_weights).any(-1), shape)
        x = jnp.take_along_axis(chosen, jnp.expand_dims(labels, axes), axis=0)
        return jnp.where(jnp.expand_dims(broken, axes), jnp.nan, x)[0]

    def _draw_groups(self, key: Array, count: int, least: int) -> Array:
        share, keys = (
            math.ceil(count / self.num_components),
            jax.random.split(key, self.num_components),
        )
        x = jax.vmap(lambda f, key: f._draw_groups(key, share, least))(self.components, keys)
        return x.reshape(-1, *x.shape[2:])

    def _mean_over_components(
        self, key: Array | None, count: int, estimate: Callable[[Any, Array, int], Array]
    ) -> Array:
        """An unbiased estimate of Σ wₖ `estimate(fₖ, key, draws)`, from about `count` draws."""
        size, parts = self.num_components, self.components
        weights = shares.from_log(self.log_weights)
        key, choice_key = jax.random.split(self._needed(key))
        share = math.ceil(count / size)
        if share < 16:
            # Equal shares would starve the heavy components, so half the draws go by weight.
            chances = lax.stop_gradient(weights + 1 / size) / 2
            levels = arrays.stratified_uniform(choice_key, count, self.dtype)
            chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(chances), levels), size - 1)
            parts, weights, share = take(parts, chosen), (weights / chances)[chosen] / count, 1
        keys = jax.random.split(key, len(weights))
        each = jax.vmap(lambda f, key: estimate(f, key, share))(parts, keys)
        return (weights * jnp.where((weights == 0) & jnp.isinf(each), 0, each)).sum()

    def _expect(self, key: Array | None, count: int, function: Callable[[Array], Array]) -> Array:
        return self._mean_over_components(key, count, lambda f, *draws: f._expect(*draws, function))

    def _entropy(self, key: Array | None, count: int) -> Array:
        # Only the components' overlap is left to chance, so a few separate ones add no noise.
        def one(f: Distribution, key: Array, count: int) -> Array:
            first, second = split_key(key, 2)
            excess = f._expect(first, count, lambda x: f._log_prob(x) - self._log_prob(x))
            return f._entropy(second, count) + excess

        return self._mean_over_components(key, count, one)

    def _chain_obstacle(self) -> str | None:
        return super()._chain_obstacle() if self.event_shape else self._obstacle(0)

    def _obstacle(self, num_given: int) -> str | None:
        if isinstance(self.components, Joint):
            return self.components._obstacle(num_given)
        name = type(self.components).__name__
        return f"a mixture of {name} has no closed form for conditionals; one of TWCMs has"

    def _copula(self) -> Any:
        return self.components._copula()

    def _support(self, variable: int) -> tuple[float, float]:
        return self.components._support(variable)

    def _reweighted(self, given: Given) -> Array:
        """The log-probability of each component, once some values are known."""
        if not given:
            return self.log_weights
        prior, log = self._terms(lambda f: f._log_marginal(given))
        # A value outside the support favours no component.
        log = jnp.where(jnp.isneginf(log).all(0, keepdims=True), 0, log)
        return jnp.moveaxis(shares.reweighted(prior, log), 0, -1)

    def _univariate(self, variable: int, given: Given) -> "UnivariateMixture":
        laws = self._each(lambda _, f: f._univariate(variable, given), len(self.batch_shape))
        return UnivariateMixture._new(log_weights=self._reweighted(given), components=laws)

    def _subset(self, variables: tuple[int, ...], given: Given) -> "Mixture":
        laws = self._each(lambda _, f: f._subset(variables, given), len(self.batch_shape))
        return Mixture._new(log_weights=self._reweighted(given), components=laws)

    def _to_free(self) -> Array:
        each = jax.vmap(lambda component: component._to_free())(self.components)
        return jnp.concatenate([self.log_weights[1:] - self.log_weights[0], each.ravel()])

    def _with_free(self, free: Array) -> Self:
        count = self.num_components
        each = free[count - 1 :].reshape(count, -1 if free.size >= count else 0)
        return self._replace(
            log_weights=shares.normalised(jnp.pad(free[: count - 1], (1, 0))),
            components=jax.vmap(lambda f, v: f._with_free(v))(self.components, each),
        )

    def _escaped(self) -> Array:
        return self.components._escaped().any(-1)

    def _on_edge(self) -> Array:
        return self.components._on_edge().any(-1)

    def _held(self) -> Array:
        each = jax.vmap(lambda component: component._held())(self.components)
        return jnp.pad(each.ravel(), (self.num_components - 1, 0))

    def _named(self, like: Self) -> Parameters:
        def one(weight: Array, component: Distribution, like: Distribution) -> Parameters:
            upset = component._on_edge() & ~component._held().any()
            own = Parameters.of([Label("weight", "weight")], weight[None], upset)
            return Parameters.join([own] * (self.num_components > 1) + [component._named(like)])

        each = jax.vmap(one)(self.weights, self.components, like.components)
        parts = [take(each, k).relabelled(component=k) for k in range(self.num_components)]
        return Parameters.join(parts)

    @classmethod
    def _load(cls, node: Node) -> Self:
        log_weights = node.log_shares("log_weights", None)
        components = node.model("components", Distribution, log_weights.shape[-1])
        return cls._new(log_weights=log_weights, components=components)


def _log_many(log_weights: Array, components: Distribution, cells: tuple[Any, Seen]) -> Array:
    return tiles.log_mixture(lambda f, cells: f._log_rows(*cells), log_weights, components, cells)


@jax.custom_jvp
def _with_slopes_at_zero(value: Array, log_weights: Array, parts: Any) -> Array:
    """The `value` of `_log_many`, given its derivatives in the weights that are 0 as well."""
    return value


@partial(_with_slopes_at_zero.defjvp, symbolic_zeros=True)
def _slopes_at_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, log_weights, parts = primals
    known = jnp.zeros_like(value) if is_zero(tangents[0]) else tangents[0]
    if is_zero(tangents[1]):
        return value, known

    def change(moves: Array) -> Array:
        # With every weight at 1, the derivative in each is fₖ / Σ f, and fₖ / Σ wf is wanted.
        total, slope = jax.jvp(
            lambda w: _log_many(w, *parts), (jnp.zeros_like(log_weights),), (moves,)
        )
        finite = jnp.isfinite(value)
        return jnp.where(finite, slope, 0) * jnp.where(finite, shares.bounded_exp(total - value), 0)

    zero = log_weights == -jnp.inf
    moves = jnp.where(zero, tangents[1], 0)
    return value, known + lax.cond(zero.any(), change, lambda _: jnp.zeros_like(value), moves)


@saved_as("UnivariateMixture")
class UnivariateMixture(Mixture, Univariate):
    """One variable of a mixture, perhaps given others. An angle's CDF starts at -π."""

    def _wound(self, x: Array) -> Array:
        def term(log_weight: Array, law: Univariate) -> Array:
            start = law._wound(jnp.full_like(log_weight, -PI)) if self.circular else 0
            return shares.from_log(log_weight) * (law._wound(x) - start)

        return self._each(term).sum(0)

    def _cdf(self, x: Array) -> Array:
        return super()._cdf(x) if self.circular else jnp.minimum(self._wound(x), 1)

    def _icdf(self, p: Array) -> Array:
        p = p + jnp.zeros_like(self.log_weights[..., 0])
        end = (p == 0) | (p == 1)
        if self.circular:
            guess, lower, upper, noise = TAU * p - PI, -PI, PI, 2 * eps(p)
        else:
            # The quantile lies among the components' own, which agree at the support's ends.
            each = lax.stop_gradient(self)._each(lambda _, f: f._icdf(lax.stop_gradient(p)))
            guess, lower, upper, noise = each.mean(0), each.min(0), each.max(0), 0.0
        guess = lax.stop_gradient(guess)

        def solve(residual: Callable[[Array], Array], first: Array) -> Array:
            def evaluate(x: Array) -> tuple[Array, Array]:
                return jnp.where(end, 0, residual(x)), jnp.exp(self._log_prob(x))

            return find_root(evaluate, first, lower, upper, close=4 * eps(p) * p, noise=noise)

        def divide(linear: Callable[[Array], Array], y: Array) -> Array:
            return y / jnp.maximum(linear(jnp.ones_like(y)), tiny(y) ** 0.5)

        root = lax.custom_root(lambda x: self._wound(x) - p, guess, solve, divide)
        return short_of_pi(root) if self.circular else root
