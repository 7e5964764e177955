"""The default priors, a user's replacements, and the sites that they give a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from twcm_jax._core import arrays
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.kato_jones import KatoJones
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import LOG_TAU, PI, Point, unit
from twcm_jax._numerics.precision import eps
from twcm_jax.numpyro._adapter import Adapter
from twcm_jax.numpyro._named import Uniform, as_marginal
from twcm_jax.numpyro._support import Angle, ends_of

# For each kind of parameter: its ends, and its default prior. None of these depends on the data.
_KINDS: dict[str, tuple[float, float, Any]] = {
    "angle": (-math.inf, math.inf, Uniform),
    "real": (-math.inf, math.inf, lambda: dist.Cauchy(0.0, 10.0)),
    "positive": (0.0, math.inf, lambda: dist.LogNormal(0.0, 4.0)),
    "non_negative": (0.0, math.inf, lambda: dist.LogNormal(1.0, 3.0)),
    "unit": (0.0, 1.0, lambda: dist.Uniform(0.0, 1.0)),
    "half": (0.0, 0.5, lambda: dist.Uniform(0.0, 0.5)),
    "segment": (-1.0, 1.0, lambda: dist.Uniform(-1.0, 1.0)),
    "disk": (0.0, 1.0, lambda: dist.Beta(2.0, 1.0)),  # the modulus of a uniform point
}


class AnglePrior(Adapter):
    """A circular prior without NumPyro's warning that it needs `CircularReparam`."""

    @property
    def support(self) -> Any:
        return Angle()


class Tanh(dist.Distribution):
    """The law of real coordinates y for a point of a segment or of a disk, which is at tanh y.

    Args:
        prior: the law of the point on the segment, or of its modulus in the disk.
        size: the number of coordinates, 1 or 2.
    """

    pytree_data_fields = ("prior",)
    support = constraints.real_vector

    def __init__(self, prior: dist.Distribution, size: int) -> None:
        self.prior = prior
        super().__init__((), (size,))

    def _frame(self) -> tuple[Any, Any]:
        """The centre and the radius."""
        lower, upper = ends_of(self.prior.support)
        return (
            (0, upper) if self.event_shape == (2,) else ((lower + upper) / 2, (upper - lower) / 2)
        )

    def _length(self, y: Array) -> Array:
        if self.event_shape == (1,):
            return y[..., 0]
        return jnp.sqrt((y * y).sum(-1) + eps(y))

    def _along(self, y: Array) -> Array:
        centre, radius = self._frame()
        return centre + radius * (1 - 2 * eps(y)) * jnp.tanh(self._length(y))

    def point(self, y: Array) -> Point:
        if self.event_shape == (1,):
            return Point(self._along(y), jnp.zeros_like(y[..., 0]))
        return Point(y[..., 0], y[..., 1]).scaled(self._along(y) / self._length(y))

    def coordinates(self, point: Point, largest: float) -> Array:
        """The inverse of `point`, once that is pulled in to this share of the radius."""
        centre, radius = self._frame()
        size, angle = point.polar() if self.event_shape == (2,) else (point.x, None)
        length = jnp.arctanh(jnp.clip((size - centre) / radius, -largest, largest))
        return length[..., None] if angle is None else arrays.stack(unit(angle).scaled(length))

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        length = self._length(value)
        slope = jnp.log(4 * self._frame()[1]) - 2 * jnp.logaddexp(length, -length)
        spread = LOG_TAU + jnp.log(length) if self.event_shape == (2,) else 0
        with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
            return self.prior.log_prob(self._along(value)) + slope - spread

    def sample(self, key: Array, sample_shape: Any = ()) -> Array:
        key, turn = jax.random.split(key)
        with jax.numpy_rank_promotion("allow"):
            size = self.prior.sample(key, sample_shape)
        angle = jax.random.uniform(turn, size.shape, size.dtype, -PI, PI)
        point = unit(angle).scaled(size) if self.event_shape == (2,) else Point(size, 0 * size)
        return self.coordinates(point, 1 - eps(size))


class Mirror(NamedTuple):
    """How an angle's sites reach its mirror image. See `_mirror.py`."""

    column: int
    concentration: str | None  # the site that is 0 for a uniform angle, if that is known
    signed: bool  # whether chains can pass through its 0
    negated: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    sites: dict[str, Any]  # those of the marginals
    phi: Tanh  # for each of the hub's two pairs
    log_charts: Array  # for each choice of hub and signs
    mirrors: tuple[Mirror, ...] = field(metadata={"static": True})


def kinds(family: type[Marginal]) -> dict[str, str]:
    """The parameters that are given priors. No two of them constrain each other."""
    if issubclass(family, KatoJones):
        return {"loc": "angle", "gamma": "unit", "shape": "disk"}
    return family.parameters


def parse_priors(priors: Mapping[str, Any] | None, step: Step) -> Priors:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must map names to NumPyro distributions; got {priors!r}")
    entries = [(n, i, kind) for i, f in enumerate(step.families) for n, kind in kinds(f).items()]
    signed = step.form.dependence in ("reflected", "rotated")
    known = [key for name, i, _ in entries for key in (name, f"{name}_{i}")]
    known += ["phi", "hub", "signs"][: 3 if signed else step.form.num_params]
    if unknown := [name for name in priors if name not in known]:
        listed = ", ".join(sorted(set(known)))
        raise ValueError(f"there is no parameter {unknown[0]!r} to give a prior; use {listed}")

    def choose(kind: str, *names: str) -> Any:
        given = [name for name in names if name in priors]
        prior = _checked(priors[given[0]], kind, names[0]) if given else _KINDS[kind][2]()
        if kind in ("segment", "disk"):
            return Tanh(prior, 1 if kind == "segment" else 2)
        if kind == "angle" and isinstance(prior, dist.VonMises):
            return AnglePrior(as_marginal(prior))
        is_circular = isinstance(prior, Adapter) and prior.model._circular()
        return AnglePrior(prior.model) if is_circular else prior

    hub = _log_shares(priors.get("hub"), 3 if step.form.num_params else 1, "hub")
    signs = _log_shares(priors.get("signs"), 4 if signed else 1, "signs")
    return Priors(
        {f"{name}_{i}": choose(kind, f"{name}_{i}", name) for name, i, kind in entries},
        choose("disk" if step.form.dependence == "rotated" else "segment", "phi"),
        (hub[:, None] + signs[None]).ravel(),
        tuple(
            _mirror(i, family, priors)
            for i, (family, origin) in enumerate(zip(step.families, step.origins, strict=True))
            if step.form.num_params and family.circular and kinds(family) and origin is None
        ),
    )


def _mirror(i: int, family: type[Marginal], given: Mapping[str, Any]) -> Mirror:
    own = kinds(family)
    name = "gamma" if issubclass(family, KatoJones) else "concentration"
    # Only the default priors are known to be smooth through 0, and alike on both sides of it.
    plain = not {"loc", f"loc_{i}", name, f"{name}_{i}", "phi"} & set(given)
    signed = plain and own.get(name) in ("unit", "half")
    negated = tuple(f"{n}_{i}" for n, kind in own.items() if kind == "disk")
    return Mirror(i, f"{name}_{i}" if name in own else None, signed, negated)


def _checked(prior: Any, kind: str, name: str) -> Any:
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.support.is_discrete:
        raise ValueError(
            f"the prior of {name} must be a continuous scalar NumPyro distribution; got {prior!r}"
        )
    lowest, highest, _ = _KINDS[kind]
    lower, upper = ends_of(prior.support)
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if arrays.is_concrete(lower, upper):
        if lower < lowest or upper > highest:
            raise ValueError(
                f"the prior of {name} must lie within [{lowest:g}, {highest:g}], but its support "
                f"is {prior.support}"
            )
        if kind == "disk" and lower != 0:
            raise ValueError(f"the prior of {name} is for a modulus, and must reach down to 0")
    return prior


def _log_shares(value: Any, size: int, name: str) -> Any:
    shares = np.ones(size) if value is None else getattr(value, "probs", value)
    shares = arrays.as_numbers(shares, f"the prior of {name}")
    message = f"the prior of {name} must be {size} probabilities"
    if shares.shape != (size,):
        raise ValueError(f"{message}; got {value!r}")
    shares = arrays.cast(shares, arrays.float_dtype())
    shares = arrays.require(lambda p: arrays.finite(p) & (p >= 0) & (p.sum() > 0), message, shares)
    return jnp.log(shares / shares.sum())


def build_marginals(step: Step, priors: Priors, values: Mapping[str, Array]) -> tuple[Any, ...]:
    """The marginals that the values of their sites stand for."""

    def build(i: int, family: Any) -> Marginal:
        own = {name: values[f"{name}_{i}"] for name in kinds(family)}
        if issubclass(family, KatoJones):
            gamma, shape = own["gamma"], priors.sites[f"shape_{i}"].point(own["shape"])
            return family._from_parts(
                own["loc"], gamma, shape.scaled(1 - gamma).plus(Point(gamma, 0))
            )
        return family(**own)

    return tuple(build(i, family) for i, family in enumerate(step.families))
