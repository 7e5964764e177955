"""Where a NumPyro distribution on the line really has mass.

Its declared support cannot be trusted. A transformed distribution declares the range of its last
transform, whatever went in, and a mixture declares whatever it was told.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import ComposeTransform, Transform

from twcm_jax._core.arrays import is_concrete
from twcm_jax.numpyro._support import ends_of

Ends = tuple[Array, Array]


def declared(support: Constraint) -> Ends:
    lower, upper = ends_of(support)
    return (
        jnp.asarray(-math.inf if lower is None else lower, float),
        jnp.asarray(math.inf if upper is None else upper, float),
    )


def true_ends(node: dist.Distribution, check: bool = False) -> Ends:
    """The ends of the support, which may be infinite, as differentiable arrays.

    Args:
        check: refuse a distribution whose formulas do not hold between them. It must be concrete.
    """
    if isinstance(node, dist.ExpandedDistribution):
        return true_ends(node.base_dist, check)
    if isinstance(node, dist.TransformedDistribution):
        ends = true_ends(node.base_dist, check)
        for transform in _steps(node.transforms):
            if check:
                _require_domain(transform, ends)
            a, b = (_image(transform, end) for end in ends)
            ends = jnp.minimum(a, b), jnp.maximum(a, b)
        return ends
    if isinstance(node, dist.MixtureSameFamily):
        parts = [true_ends(node.component_distribution, check)]
        return _shared([jnp.atleast_1d(end) for end in jnp.broadcast_arrays(*parts[0])], check)
    if isinstance(node, dist.MixtureGeneral):
        each = [end for part in node.component_distributions for end in true_ends(part, check)]
        each = jnp.broadcast_arrays(*each)
        return _shared([jnp.stack(each[side::2], -1) for side in (0, 1)], check)
    if getattr(node, "support", None) is None:
        # Some, such as Levy, keep their support where a pytree loses it.
        node = type(node)(**node.get_args(), validate_args=False)
    return declared(node.support)


def inspect(distribution: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Check a distribution, and give its ends on the host.

    Traced parameters are replaced by distinct positive numbers. That shows which ends are finite,
    given NumPyro's own assumption that a traced scale is positive.
    """
    rng = np.random.default_rng(0)

    def stand_in(leaf: Array) -> Array | np.ndarray:
        return leaf if is_concrete(leaf) else rng.uniform(1, 2, jnp.shape(leaf))

    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("allow"):
        concrete = jax.tree.map(stand_in, distribution)
        lower, upper = map(np.asarray, true_ends(concrete, check=True))
        if is_concrete(distribution) and not type(concrete).__module__.startswith("numpyro."):
            _probe(concrete, lower, upper)
    return lower, upper


def _steps(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        yield from (
            _steps(transform.parts) if isinstance(transform, ComposeTransform) else [transform]
        )


def _image(transform: Transform, end: Array) -> Array:
    """Where an end goes. An infinity on either side is kept out of the gradient."""
    limit = lax.stop_gradient(transform)(lax.stop_gradient(end))
    ordinary = jnp.isfinite(end) & jnp.isfinite(limit)
    return jnp.where(ordinary, transform(jnp.where(ordinary, end, 0.5)), limit)


def _require_domain(transform: Transform, ends: Ends) -> None:
    if isinstance(transform, dist.transforms.AffineTransform):
        return  # It holds everywhere, whatever domain it was given.
    lowest, highest = declared(transform.domain)
    if (ends[0] < lowest).any() or (ends[1] > highest).any():
        raise ValueError(
            f"a marginal's {type(transform).__name__} needs values in {transform.domain}, but the "
            "distribution that it transforms has mass outside that"
        )


def _shared(ends: list[Array], check: bool) -> Ends:
    """The ends of a mixture's components, which lie along the last axis."""
    if check and any((end != end[..., :1]).any() for end in ends):
        raise ValueError(
            "the components of a mixture that serves as a marginal must have one support, since "
            "NumPyro's formulas are wrong outside each one's own"
        )
    return ends[0][..., 0], ends[1][..., 0]


def _probe(distribution: dist.Distribution, lower: np.ndarray, upper: np.ndarray) -> None:
    """Check that a user's own class has the CDF's slope as its density, across its support."""
    reach = 1.1 * 10.0 ** np.arange(-2, 3).reshape(-1, *(1,) * len(distribution.batch_shape))
    bases = [np.where(np.isfinite(end), end, 0) for end in (lower, upper)]
    x = np.concatenate(
        [
            np.broadcast_to(b + side * reach, (5, *distribution.batch_shape))
            for b in bases
            for side in (1, -1)
        ]
    )
    points = jnp.asarray(x, float)
    mass, slope = jax.jvp(distribution.cdf, (points,), (jnp.ones_like(points),))
    density = np.exp(distribution.log_prob(points))
    # The slope may overflow far out in a tail, where both are 0.
    agree = np.isclose(np.nan_to_num(slope), density, 0.05, 1e-3) & (abs(mass - 0.5) < 0.501)
    if (wrong := (x > lower) & (x < upper) & ~np.asarray(agree)).any():
        raise ValueError(
            f"{type(distribution).__name__} declares the support {distribution.support}, but its "
            f"cdf and log_prob are not those of a distribution at {x[wrong][0]:g}"
        )
