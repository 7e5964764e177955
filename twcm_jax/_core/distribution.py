"""The public face that every distribution shares. Batching and dtypes are handled here, once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import NeedsKey, require_count, require_key, require_mask
from twcm_jax._core.decoding import compiled
from twcm_jax._core.devices import tuned_jit, with_free_layout
from twcm_jax._core.module import Module
from twcm_jax._core.observations import Seen
from twcm_jax._core.padding import pointwise
from twcm_jax._core.parameters import Parameters
from twcm_jax._core.rows import each_row, working_set
from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.fusion import sealed


@partial(tuned_jit, static_argnums=(0, 1))
def _apply(
    method: Callable[..., Any], event_rank: int, module: Module, x: Array, *masks: Array
) -> Any:
    ranks = len(module.batch_shape), *(a.ndim - event_rank for a in (x, *masks))

    def apply(module: Module, *cells: Array) -> Any:
        padded = (jnp.expand_dims(a, range(max(ranks) + event_rank - a.ndim)) for a in cells)
        return method(module._for_use(x.dtype)._with_rank(max(ranks)), *padded)

    return with_free_layout(apply, (module, x, *masks), ranks, max(ranks))


def _log_prob(distribution: "Distribution", x: Array) -> Array:
    def evaluate(distribution: "Distribution", x: Array) -> Array:
        return sealed(distribution._log_prob(x))

    return _by_rows(evaluate, distribution, x)


def _log_observed(distribution: "Distribution", x: Array, observed: Array) -> Array:
    def evaluate(distribution: "Distribution", x: Array) -> Array:
        return sealed(distribution._log_rows(*distribution._cells(x)))

    # NaN marks the unobserved cells from here on, so an observed NaN is kept track of apart.
    event = tuple(range(-len(distribution.event_shape), 0))
    broken = (observed & jnp.isnan(x)).any(event)
    values = _by_rows(evaluate, distribution, jnp.where(observed, x, jnp.nan))
    return jnp.where(broken, jnp.nan, values)


def _by_rows(evaluate: Callable[..., Array], distribution: "Distribution", x: Array) -> Array:
    shape = x.shape[: x.ndim - len(distribution.event_shape)]
    if distribution.batch_shape or math.prod(shape) <= 2 * working_set():
        return evaluate(distribution, x)
    rows = x.reshape(-1, *distribution.event_shape)
    return each_row(evaluate, distribution, rows).reshape(shape)


@partial(tuned_jit, static_argnums=(2,))
def _draw(distribution: "Distribution", key: Array, sample_shape: Shape) -> Array:
    shape = sample_shape + distribution.batch_shape

    def draw(distribution: "Distribution", key: Array) -> Array:
        return distribution._for_use(distribution.dtype)._with_rank(len(shape))._sample(key, shape)

    return with_free_layout(
        draw, (distribution, key), (len(distribution.batch_shape), 0), len(shape)
    )


class Distribution(Module):
    """Subclasses write `_log_prob` and `_sample`. These see parameters of the same dtype and rank
    as the points, so they are plain elementwise formulas.
    """

    _is_uniform: ClassVar[bool] = False
    _has_errors: ClassVar[bool] = True  # false if many parameters give one density

    @property
    def event_shape(self) -> Shape:
        return ()

    @property
    def num_params(self) -> int:
        """The number of free continuous parameters."""
        return jax.eval_shape(lambda d: d[(0,) * len(d.batch_shape)]._to_free(), self).size

    def log_prob(self, x: ArrayLike, observed: ArrayLike | None = None) -> Array:
        """The log-density, per radian for angles. `x` broadcasts against the batch shape.

        Args:
            observed: bools that broadcast against `x`. The other cells are integrated out, and may
                hold anything, NaN included. A point with nothing observed gives 0.
        """
        if observed is None:
            return self._call(_log_prob, self._points(x))
        return self._call(_log_observed, *self._observed_points(x, observed))

    def sample(
        self, key: Array, sample_shape: int | Sequence[int] = (), temperature: ArrayLike = 1.0
    ) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`, with angles in [-π, π).

        Args:
            key: a JAX random key.
            sample_shape: how many draws to make of each model in the batch.
            temperature: a positive T, or one for each model. The draws follow the density
                proportional to this one raised to the power 1/T, so a T below 1 sharpens it and
                one above 1 flattens it. At the default they are exact and differentiable. Other
                values use sequential Monte Carlo: those draws are approximate, slightly
                dependent on each other, slower, and have no derivative.
        """
        key, shape = require_key(key), arrays.as_shape(sample_shape)
        if isinstance(temperature, int | float) and temperature == 1:
            return _draw(self, key, shape)
        temperature = arrays.require(
            lambda t: (t > 0) & arrays.finite(t),
            "temperature must be positive and finite (mode() gives the limit at 0)",
            arrays.cast(arrays.as_numbers(temperature, "temperature"), self.dtype),
        )
        batch = self.batch_shape
        if arrays.broadcast_shapes(temperature=temperature.shape, parameters=batch) != batch:
            raise ValueError(
                f"temperature must broadcast to the batch shape {batch}, but has shape "
                f"{temperature.shape}"
            )
        if arrays.is_concrete(temperature) and (np.asarray(temperature) == 1).all():
            return _draw(self, key, shape)
        return compiled.tempered(self, key, temperature, shape)

    def mode(self) -> Array:
        """The point of highest density, of shape `batch_shape + event_shape`.

        It is the best of up to 20 Newton climbs from a fixed set of the model's draws, in which
        every component of a mixture has a share. So it is deterministic, but can miss a spike that
        holds almost no probability. Of several equal modes it gives one.

        It is differentiable in the parameters. A mode at a jump of the density, or at an end of a
        variable's support, has NaN for its derivative.
        """
        return compiled.mode(self)

    def entropy(self, key: Array | None = None, num_samples: int = 1024) -> Array:
        """The mean of minus the log-density, in nats, with the batch shape. It is differentiable.

        It is exact for a stereographic t, for the parametric marginals but Kato-Jones, and for an
        unfolded TWCM of those with a Gaussian copula or a wrapped Cauchy one of up to three
        variables. Elsewhere, the part with no closed form has an unbiased Monte Carlo estimate.

        Args:
            key: a JAX random key. It may be left out where the answer is exact.
            num_samples: the number of draws for each model of the batch.
        """
        key = None if key is None else require_key(key)
        return compiled.entropy(self, key, require_count(num_samples, "num_samples"))

    def kl_divergence(
        self, other: "Distribution", key: Array | None = None, num_samples: int = 1024
    ) -> Array:
        """The mean of log p - log q under this model p, in nats. It is differentiable in both.

        It is exact between two von Mises, wrapped Cauchy, normal, log-normal, gamma or Weibull
        marginals, and from a TWCM of those to one of the same families with independent variables.
        Elsewhere it is an unbiased Monte Carlo estimate, which can fall a little below 0.

        Args:
            other: q, a model of the same variables. The two batch shapes broadcast.
            key: a JAX random key. It may be left out where the answer is exact.
            num_samples: the number of draws for each pair of models.
        """
        if not isinstance(other, Distribution):
            raise ValueError(f"other must be a distribution; got {type(other).__name__}")
        angles = [np.broadcast_to(m._circular(), m.event_shape).tolist() for m in (self, other)]
        if angles[0] != angles[1]:
            raise ValueError(
                "both models must have the same variables, but which are angles is "
                f"{angles[0]} for one and {angles[1]} for the other"
            )
        key = None if key is None else require_key(key)
        return compiled.divergence(self, other, key, require_count(num_samples, "num_samples"))

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        """`_log_prob` for one array per variable, with the cells that were not seen integrated out.

        Those cells hold finite values. A distribution of several variables writes its own.
        """
        value = self._log_prob(columns[0])
        return value if seen is None else jnp.where(seen[0], value, 0)

    def _columns(self, x: Array) -> Sequence[Array]:
        return arrays.unstack(x) if self.event_shape else (x,)

    def _cells(self, x: Array) -> tuple[Sequence[Array], Seen]:
        """The arguments of `_log_rows`, for points in which NaN marks a cell that was not seen."""
        columns = self._columns(x)
        return [jnp.where(jnp.isnan(c), 0, c) for c in columns], [~jnp.isnan(c) for c in columns]

    def _sample(self, key: Array, shape: Shape) -> Array:
        """Draws for `shape`, which already ends with the batch shape."""
        raise NotImplementedError

    # Expectations, for an unbatched distribution. A closed form ignores `key`, which may be None.

    def _entropy(self, key: Array | None, count: int) -> Array:
        return -self._expect(key, count, self._log_prob)

    def _divergence(self, other: "Distribution", key: Array | None, count: int) -> Array:
        if other._is_uniform:
            broken = 0 * jax.tree.leaves(other)[0].sum()
            return math.prod(self.event_shape) * LOG_TAU - self._entropy(key, count) + broken
        return self._expect(key, count, lambda x: self._log_prob(x) - other._log_prob(x))

    def _expect(self, key: Array | None, count: int, function: Callable[[Array], Array]) -> Array:
        """An unbiased estimate of the mean of `function`, from about `count` draws."""
        return function(self._even_draws(self._needed(key), count)).mean()

    def _needed(self, key: Array | None) -> Array:
        if key is None:
            raise NeedsKey(
                f"this has no closed form for such a {type(self).__name__}; pass a key, such as "
                "jax.random.key(0), for a Monte Carlo estimate"
            )
        return key

    def _draw_groups(self, key: Array, count: int, least: int) -> Array:
        """About `count` draws, along two first axes: a group of at least `least` from each
        component of a mixture, however small its weight. Any other distribution has one group.
        """
        return self._even_draws(key, max(count, least))[None]

    def _even_draws(self, key: Array, count: int) -> Array:
        """Draws that need not be independent, if that covers the distribution more evenly."""
        return self._sample(key, (count,))

    def _support(self, variable: int) -> tuple[float, float]:
        return -math.inf, math.inf

    def _to_free(self) -> Array:
        """The continuous parameters of an unbatched distribution, as an unconstrained vector."""
        raise NotImplementedError

    def _with_free(self, free: Array) -> Self:
        """The inverse of `_to_free`. Discrete choices, such as the hub, are kept from `self`."""
        raise NotImplementedError

    def _named(self, like: Self) -> Parameters:
        """The parameters of an unbatched distribution. Where several settings give one density,
        they are those nearest to the distribution `like`, so that they can be compared.
        """
        raise ValueError(f"a {type(self).__name__} has no named parameters")

    def _copula(self) -> Any:
        """The copula inside, if there is one. A mixture's has a last batch axis of components."""
        return None

    def _escaped(self) -> Array:
        """Whether the parameters have run towards a limit that is no member of the family."""
        return jnp.zeros(self.batch_shape, bool)

    def _on_edge(self) -> Array:
        """Whether the parameters lie on an edge that does belong to the family."""
        return jnp.zeros(self.batch_shape, bool)

    def _held(self) -> Array:
        """Which entries of `_to_free` a fit holds at a limit. The others keep their errors."""
        return jnp.zeros_like(self._to_free(), bool)

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        """The cells of a table of an unbatched distribution's parameters, given column names."""
        return [[repr(self)]]

    def _circular(self) -> Any:
        """Which coordinates are angles: a bool, or one for each entry of the event."""
        return True

    def _array(self, value: ArrayLike, name: str) -> Any:
        """`value` in its own float dtype, or in that of the parameters if it has none."""
        dtype = arrays.float_dtype(value, default=self.dtype)
        return arrays.cast(arrays.as_numbers(value, name), dtype)

    def _points(self, x: ArrayLike) -> Any:
        """Check the points that a user passed in."""
        x = self._array(x, "x")
        if self.event_shape:
            arrays.require_last_axis(x, self.event_shape, "x")
        # Traced NaN needs no help to come out as NaN.
        if arrays.is_concrete(x) and not np.isfinite(np.asarray(x)).all():
            linear = ~np.array(self._circular())
            arrays.require(
                lambda x: np.isfinite(x) | (linear & ~np.isnan(x)),
                "x must not hold NaN or an infinite angle (observed= can leave cells out)",
                x,
            )
        return x

    def _observed_points(self, x: ArrayLike, observed: ArrayLike) -> tuple[Any, Any]:
        """Check points and their mask. Only the observed cells need be numbers."""
        x, observed = self._array(x, "x"), require_mask(observed)
        if self.event_shape:
            arrays.require_last_axis(x, self.event_shape, "x")
            if observed.ndim:
                arrays.require_last_axis(observed, (*self.event_shape, 1), "observed")
        shape = arrays.broadcast_shapes(x=x.shape, observed=observed.shape)
        if arrays.is_concrete(x, observed):
            self._points(np.where(np.asarray(observed), np.asarray(x), 0))
        return arrays.broadcast_to(x, shape), arrays.broadcast_to(observed, shape)

    def _call(
        self, method: Callable[..., Any], x: Any, *masks: Any, event_rank: int | None = None
    ) -> Any:
        """Run `method(self, x, *masks)` compiled, with the dtype of `x` and with matching ranks."""
        event_rank = len(self.event_shape) if event_rank is None else event_rank
        points, batch = x.shape[: x.ndim - event_rank], self.batch_shape
        try:
            arrays.broadcast_shapes(points=points, parameters=batch)
        except ValueError as error:
            if len(points) <= len(batch):
                raise
            raise ValueError(
                f"{error}. A batch's axes come last, as in (rows, sets); to score data in the "
                "layout (sets, rows) that a fit takes, use result.score(data)"
            ) from None
        return pointwise(partial(_apply, method, event_rank), self, (x, *masks), event_rank)


def show(value: Any) -> str:
    """A parameter, for a `repr`."""
    if not (hasattr(value, "shape") and arrays.is_concrete(value)):
        return repr(value)
    if value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(
        np.asarray(value), separator=", ", formatter={"all": lambda v: f"{v:.5g}"}
    ).replace("\n", "")
