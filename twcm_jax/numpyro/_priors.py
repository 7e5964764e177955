"""The default priors, a user's replacements, and the sites that they give a model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import biject_to

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.form import Form
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.kato_jones import KatoJones
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import TAU, Point
from twcm_jax.numpyro._adapter import Adapter
from twcm_jax.numpyro._named import Uniform, as_marginal
from twcm_jax.numpyro._points import Tanh
from twcm_jax.numpyro._support import Angle, ends_of

Given = Mapping[str, dist.Distribution | ArrayLike]
Sites = dict[str, Array]

# For each kind of parameter: its ends, and its default prior. None of these depends on the data.
_KINDS: dict[str, tuple[float, float, Callable[[], dist.Distribution]]] = {
    "angle": (-math.inf, math.inf, Uniform),
    "real": (-math.inf, math.inf, lambda: dist.Cauchy(0.0, 10.0)),
    "vector": (-math.inf, math.inf, lambda: dist.Normal(0.0, 2.0)),
    "positive": (0.0, math.inf, lambda: dist.LogNormal(0.0, 4.0)),
    "non_negative": (0.0, math.inf, lambda: dist.LogNormal(1.0, 3.0)),
    "unit": (0.0, 1.0, lambda: dist.Uniform(0.0, 1.0)),
    "half": (0.0, 0.5, lambda: dist.Uniform(0.0, 0.5)),
    "signed_unit": (-1.0, 1.0, lambda: dist.Uniform(-1.0, 1.0)),
}


class AnglePrior(Adapter):
    """A circular prior without NumPyro's warning that it needs `CircularReparam`."""

    @property
    def support(self) -> Constraint:
        return Angle()


class Mirror(NamedTuple):
    """How an angle's sites reach its mirror image. See `_mirror.py`."""

    column: int
    concentration: str | None  # the site that is 0 for a uniform angle, if that is known
    signed: bool  # whether chains can pass through its 0
    negated: tuple[str, ...]


class Layout(NamedTuple):
    """What a form of copula leaves to infer."""

    factors: dict[str, tuple[str, Shape]]  # the kind and the shape of each
    num_charts: int
    hubs: int  # how many there are to choose from
    signs: np.ndarray  # a row for each choice of them; one row if they are not inferred


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    sites: dict[str, dist.Distribution]  # those of the marginals
    factors: dict[str, dist.Distribution]  # those of the copula
    log_hubs: Array
    log_signs: Array
    mirrors: tuple[Mirror, ...] = field(metadata={"static": True})

    def log_chart(self, form: Form, copula: Copula) -> Array:
        """The log prior of this copula's discrete choices."""
        (hub, signs, _), table = copula._choices(), layout(form).signs
        row = (table == signs[None]).all(1).argmax() if len(table) > 1 else 0  # type: ignore[index]
        return self.log_hubs[hub if len(self.log_hubs) > 1 else 0] + self.log_signs[row]


@cache
def layout(form: Form) -> Layout:
    kinds: dict[str, tuple[str, Shape]] = {}

    def describe() -> tuple[Array, Array | None, Array | None]:
        blank = form.blank(jnp.zeros(()))
        kinds.update({name: (f.kind, f.value.shape) for name, f in blank._factors().items()})
        charts = blank._charts(form.fold)
        return jnp.zeros(charts.batch_shape), *charts._choices()[:2]

    # Compiled on its own, so that it gives numbers even while a caller is being traced.
    charts, hubs, signs = jax.device_get(jax.jit(describe).lower().compile()())
    table = np.ones((1, form.size)) if signs is None else signs[hubs == hubs[0]]
    return Layout(kinds, len(charts), 1 if hubs is None else len(set(hubs)), table)


def kinds(family: type[Marginal]) -> dict[str, str]:
    """The parameters that are given priors. No two of them constrain each other."""
    if issubclass(family, KatoJones):
        return {"loc": "angle", "gamma": "unit", "shape": "disk"}
    return family.parameters


def parse_priors(priors: Given | None, step: Step) -> Priors:
    given = {} if priors is None else priors
    if not isinstance(given, Mapping):
        raise ValueError(f"priors must map names to NumPyro distributions; got {priors!r}")
    entries = [(n, i, kind) for i, f in enumerate(step.families) for n, kind in kinds(f).items()]
    factors, _, hubs, signs = layout(step.form)
    known = [key for name, i, _ in entries for key in (name, f"{name}_{i}")]
    # A copula's parameter that shares its name with a marginal's is told apart by a suffix.
    keys = {name: f"{name}_copula" if name in known else name for name in factors}
    known += [*keys.values(), *["hub"] * (hubs > 1), *["signs"] * (len(signs) > 1)]
    if unknown := [name for name in given if name not in known]:
        listed = ", ".join(sorted(set(known)))
        raise ValueError(f"there is no parameter {unknown[0]!r} to give a prior; use {listed}")

    def choose(kind: str, shape: Shape, *names: str) -> dist.Distribution:
        prior = next((given[name] for name in names if name in given), None)
        if kind == "correlation":
            return _correlation(prior, shape[-1], names[0])
        if kind in ("disk", "points", "ball"):
            shape = {"disk": (2,), "points": shape[-1:], "ball": shape}[kind]
            if shape == (1,):
                return Tanh(_scalar(prior, "signed_unit", names[0]), shape)
            uniform = dist.Beta(float(math.prod(shape)), 1.0)
            return Tanh(uniform if prior is None else _length(prior, names[0]), shape)
        return _scalar(prior, kind, names[0])

    turnable = any(kind in ("points", "ball") for kind, _ in factors.values())
    columns = enumerate(zip(step.families, step.origins, step.form.coordinates, strict=True))
    return Priors(
        {f"{name}_{i}": choose(kind, (), f"{name}_{i}", name) for name, i, kind in entries},
        {name: choose(*factor, keys[name]) for name, factor in factors.items()},
        _log_shares(given.get("hub"), hubs, "hub"),
        _log_shares(given.get("signs"), len(signs), "signs"),
        tuple(
            _mirror(
                i, family, set(given), {keys[n] for n, f in factors.items() if f[1][-1:] == (1,)}
            )
            for i, (family, origin, coordinate) in columns
            if turnable and family.circular and kinds(family)
            if origin is None and coordinate == Coordinate.ANGLE
        ),
    )


def _mirror(i: int, family: type[Marginal], given: set[str], lopsided: set[str]) -> Mirror:
    """`lopsided` names the copula's priors that a user could have made uneven about 0."""
    own = kinds(family)
    name = "gamma" if issubclass(family, KatoJones) else "concentration"
    # Only the default priors are known to be smooth through 0, and alike on both sides of it.
    plain = not given & {"loc", f"loc_{i}", name, f"{name}_{i}", *lopsided}
    signed = plain and own.get(name) in ("unit", "half")
    negated = tuple(f"{n}_{i}" for n, kind in own.items() if kind == "disk")
    return Mirror(i, f"{name}_{i}" if name in own else None, signed, negated)


def _scalar(prior: object, kind: str, name: str) -> dist.Distribution:
    lowest, highest, default = _KINDS[kind]
    prior = default() if prior is None else prior
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.support.is_discrete:
        raise ValueError(
            f"the prior of {name} must be a continuous scalar NumPyro distribution; got {prior!r}"
        )
    lower, upper = ends_of(prior.support)
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if arrays.is_concrete(lower, upper) and (lower < lowest or upper > highest):
        raise ValueError(
            f"the prior of {name} must lie within [{lowest:g}, {highest:g}], but its support "
            f"is {prior.support}"
        )
    if kind == "angle" and isinstance(prior, dist.VonMises):
        return AnglePrior(as_marginal(prior))
    is_circular = isinstance(prior, Adapter) and prior.model._circular()
    return AnglePrior(prior.model) if is_circular else prior


def _length(given: object, name: str) -> dist.Distribution:
    prior = _scalar(given, "unit", name)
    lower = ends_of(prior.support)[0]
    if arrays.is_concrete(lower) and lower != 0:
        raise ValueError(f"the prior of {name} is for a modulus, and must reach down to 0")
    return prior


def _correlation(prior: object, size: int, name: str) -> dist.Distribution:
    """A law of Cholesky factors. The default makes all correlation matrices equally likely."""
    prior = dist.LKJCholesky(size, 1.0) if prior is None else prior
    prior = prior.base_dist if isinstance(prior, dist.LKJ) else prior
    if not isinstance(prior, dist.LKJCholesky) or prior.shape() != (size, size):
        raise ValueError(
            f"the prior of {name} must be NumPyro's LKJ or LKJCholesky, of dimension {size}; "
            f"got {prior!r}"
        )
    return prior


def _log_shares(value: object, size: int, name: str) -> Array:
    shares = np.ones(size) if value is None else getattr(value, "probs", value)
    shares = arrays.as_numbers(shares, f"the prior of {name}")
    message = f"the prior of {name} must be {size} probabilities"
    if shares.shape != (size,):
        raise ValueError(f"{message}; got {value!r}")
    shares = arrays.cast(shares, arrays.float_dtype())
    shares = arrays.require(lambda p: arrays.finite(p) & (p >= 0) & (p.sum() > 0), message, shares)
    return jnp.log(shares / shares.sum())


def constrain(prior: dist.Distribution, free: Array) -> tuple[Array, Array]:
    """The value at unconstrained coordinates, and the log prior of those coordinates."""
    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
        transform = biject_to(prior.support)
        value = transform(free)
        return value, prior.log_prob(value).sum() + transform.log_abs_det_jacobian(
            free, value
        ).sum()


def unconstrain(prior: dist.Distribution, kind: str, value: Array) -> Array:
    """The coordinates of an estimate, which is first moved inside the prior's support."""
    if isinstance(prior, Tanh):
        # Only a lone φ is likely to lie truly near its edge.
        return prior.coordinates(value, 1 - 1e-6 if kind == "points" else 0.95)
    if kind == "angle" and not isinstance(prior, AnglePrior):
        # A prior on the line favours one of the turns.
        turns = value + TAU * jnp.arange(-1, 2, dtype=value.dtype)
        value = turns[prior.log_prob(turns).argmax()]
    free = biject_to(prior.support).inv(value)
    if all(end is not None for end in ends_of(prior.support)):
        free = jnp.clip(free, -12, 12)
    return jnp.where(jnp.isfinite(free), free, 0)


def build_marginals(step: Step, priors: Priors, values: Mapping[str, Array]) -> list[Marginal]:
    """The marginals that the values of their sites stand for."""

    def build(i: int, family: type[Marginal]) -> Marginal:
        own = {name: values[f"{name}_{i}"] for name in kinds(family)}
        if issubclass(family, KatoJones):
            gamma, shape = own["gamma"], priors.sites[f"shape_{i}"].point(own["shape"])
            w = Point(*arrays.unstack(shape)).scaled(1 - gamma).plus(Point(gamma, 0))
            return family._from_parts(own["loc"], gamma, w)
        return family(**own)

    return [build(i, family) for i, family in enumerate(step.families)]
