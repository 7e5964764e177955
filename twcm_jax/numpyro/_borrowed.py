"""A NumPyro distribution in the role of a linear marginal."""

import copy
import math
import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape
from twcm_jax._marginals.linear import LinearMarginal
from twcm_jax._numerics.precision import eps, tiny
from twcm_jax.numpyro._support import ends_of
from twcm_jax.numpyro._true_support import Ends, inspect, true_ends

# NumPyro's quantiles for these import TensorFlow Probability, which may be absent or broken.
_NEED_TFP = (dist.Beta, dist.Gamma, dist.StudentT)


class Borrowed(LinearMarginal):
    """Its distribution is held as if it were unbatched, with the batch axes in front of every
    array, so that it can be indexed, stacked and mapped like any other marginal.
    """

    _fields = ("_zero", "distribution")
    _static = ("support", "_bounded", "_has_quantile")
    _zero: Array  # it carries the batch shape and the dtype
    distribution: Any
    _bounded: tuple[bool, bool]  # which ends are finite, where `support` cannot say what they are
    _has_quantile: bool

    def __init__(self, distribution: dist.Distribution) -> None:
        shape = tuple(distribution.batch_shape)
        while isinstance(distribution, dist.ExpandedDistribution):
            distribution = distribution.base_dist
        name, support = type(distribution).__name__, distribution.support
        if distribution.event_shape or support.is_discrete:
            raise ValueError(f"a marginal must be continuous and scalar, and {name} is not")
        dtype = arrays.float_dtype(distribution)
        parts: list[Any] = []
        self._set(
            _zero=jnp.zeros(shape, dtype),
            distribution=_spread(distribution, shape, (), dtype, parts),
        )
        if not self._offers("cdf"):
            raise ValueError(f"a marginal needs a cdf, and NumPyro's {name} has none")
        ends, whole = inspect(distribution), (-math.inf, math.inf)
        stated = tuple(
            w if end is None else end for end, w in zip(ends_of(support), whole, strict=True)
        )
        fixed = isinstance(support, constraints.ParameterFreeConstraint) and all(
            np.allclose(end, value, 0, 1e-6) for end, value in zip(ends, stated, strict=True)
        )
        self._set(
            support=tuple(map(float, stated)) if fixed else whole,
            _bounded=tuple(bool(np.isfinite(end).all()) for end in ends),
        )
        plain = not any(isinstance(part, _NEED_TFP) for part in parts)
        self._set(_has_quantile=plain and self._offers("icdf"))

    def __repr__(self) -> str:
        return f"numpyro.{type(self.distribution).__name__}(batch_shape={self.batch_shape})"

    def _tidied(self) -> Self:
        valid = jnp.ones_like(self._zero, bool)
        for part in _parts(self.distribution):
            for name, constraint in part.arg_constraints.items():
                value = vars(part).get(name)
                if value is not None and not constraints.is_dependent(constraint):
                    with jax.numpy_rank_promotion("allow"):
                        inside = jnp.asarray(constraint(value))
                    valid &= inside.all(tuple(range(valid.ndim, inside.ndim)))
        # Every formula adds `_zero`, which is no parameter and so has no gradient.
        return self._replace(_zero=jnp.where(valid, 0 * self._zero, jnp.nan))

    def _offers(self, method: str) -> bool:
        try:
            with jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
                # NumPyro may import TFP here, whose deprecations a user cannot act on.
                warnings.simplefilter("ignore", DeprecationWarning)
                jax.eval_shape(lambda d, x: getattr(d, method)(x), self.distribution, self._zero)
        except NotImplementedError:
            return False
        return True

    def _ask(self, method: str, x: Array) -> Array:
        # A copy, because NumPyro caches what it computes, and that may belong to an inner trace.
        fresh = jax.tree.map(lambda leaf: leaf, self.distribution)
        with jax.numpy_rank_promotion("allow"):
            return getattr(fresh, method)(x + self._zero).astype(x.dtype)

    def _ends(self) -> Ends:
        """The ends of the support, which may depend on the parameters."""
        with jax.numpy_rank_promotion("allow"):
            lower, upper = true_ends(jax.tree.map(lambda leaf: leaf, self.distribution))
            return lower.astype(self._zero.dtype) + self._zero, upper.astype(
                self._zero.dtype
            ) + self._zero

    def _interior(self) -> Any:
        lower, upper = jax.lax.stop_gradient(self._ends())
        inside = jnp.clip(0, lower + 1 + abs(lower) / 2, None)
        inside = jnp.where(jnp.isfinite(lower), inside, jnp.minimum(0, upper - 1 - abs(upper) / 2))
        inside = jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), inside, 0)
        return jnp.where(jnp.isfinite(upper - lower), (lower + upper) / 2, inside)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        lower, upper = self._ends()
        below, above = x <= lower, x >= upper
        return below, above, jnp.where(below | above, self._interior(), x)

    def _log_density(self, x: Array) -> Array:
        return self._ask("log_prob", x)

    def _cumulative(self, x: Array) -> Array:
        return self._ask("cdf", x)

    def _quantile(self, p: Array) -> Array:
        return self._ask("icdf", p) if self._has_quantile else super()._quantile(p)

    def _icdf(self, p: Array) -> Array:
        lower, upper = self._ends()
        # A quantile that rounds to an end would have no density.
        low, high = jax.lax.stop_gradient((lower, upper))
        x = super()._icdf(p)
        x = jnp.where(x <= low, low + eps(p) * abs(low) + tiny(p), x)
        x = jnp.where(x >= high, high - eps(p) * abs(high) - tiny(p), x)
        return jnp.where(p == 0, lower, jnp.where(p == 1, upper, x))

    def _solve(self, p: Array) -> Array:
        return LinearMarginal._solve(self._replace(support=self._ends()), p)


def _parts(node: Any) -> list[dist.Distribution]:
    """A distribution, and every one that it is made of."""
    if isinstance(node, list | tuple):
        return [part for entry in node for part in _parts(entry)]
    if not isinstance(node, dist.Distribution):
        return []
    return [node, *_parts([vars(node).get(name) for name in node.gather_pytree_data_fields()])]


def _spread(node: Any, shape: Shape, own: Shape, dtype: Any, parts: list[Any]) -> Any:
    """A copy of a distribution whose every array starts with the batch axes `shape`.

    Args:
        own: the batch axes that stay its own, as those of a mixture's components do.
        parts: collects every distribution that it is made of.
    """

    def spread(value: Any, event: Shape = ()) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape + own + event)

    if isinstance(node, dist.ExpandedDistribution):
        return _spread(node.base_dist, shape, own, dtype, parts)
    if not isinstance(node, dist.Distribution):
        return jax.tree.map(spread, node)
    parts.append(node)
    node = copy.copy(node)
    node._batch_shape, node._validate_args = own, False
    for name in node.gather_pytree_data_fields():
        value, rank = vars(node).get(name), 0
        if name in node.arg_constraints and not constraints.is_dependent(
            node.arg_constraints[name]
        ):
            rank = node.arg_constraints[name].event_dim
        if rank and value is not None:
            value = spread(value, jnp.shape(value)[-rank:])
        elif isinstance(value, list | tuple):
            value = type(value)(_spread(entry, shape, own, dtype, parts) for entry in value)
        else:
            extra = (node.mixture_size,) if name == "_component_distribution" else ()
            value = _spread(value, shape, own + extra, dtype, parts)
        vars(node)[name] = value
    # Going through the pytree drops whatever the original had cached.
    return jax.tree.map(lambda leaf: leaf, node)
