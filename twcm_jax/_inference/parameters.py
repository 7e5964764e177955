"""The named parameters of a model, as users read them."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.sine_skewed.skewed import SineSkewed
from twcm_jax._copulas.wrapped_cauchy.mwcc import MWCC
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import TWCM

ANGLES = ("angle", "phase")


class Parameters(NamedTuple):
    """One entry in each field for every parameter."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]  # a marginal's range in `DOMAINS`, or one of the kinds named below
    values: Array
    on_edge: Array  # whether the marginal or copula that owns it lies on an edge of its family

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.isin(self.kinds, kinds)


def parameters(model: Any, columns: Sequence[str] | None, like: Any = None) -> Parameters:
    """The parameters of an unbatched model. Each φ is given for the signs of the model `like`."""
    like = model if like is None else like
    if isinstance(model, Marginal):
        values = [getattr(model, name) for name in model.parameters]
        return _part(model, list(model.parameters), list(model.parameters.values()), values)
    if isinstance(model, Mixture):
        return _of_mixture(model, columns, like)
    if not isinstance(model, TWCM):
        return _of_copula(model, like, "skewness")
    if columns is None or len(set(columns)) < len(columns):
        columns = [f"x{i + 1}" for i in range(len(model.marginals))]
    parts = [parameters(marginal, None) for marginal in model.marginals]
    # With its margins taken out, a skewed copula shows its skewness only through the dependence.
    copula = _of_copula(model.copula, like.copula, "hidden_skewness")
    return _join([*map(_prefixed, columns, parts), copula])


def dependence_of(model: Any) -> Any:
    """The copula that holds a model's hub and φ, or None if it has neither."""
    if isinstance(model, Mixture):
        return dependence_of(model.components)
    if isinstance(model, TWCM | SineSkewed):
        return dependence_of(model.copula)
    is_flat = isinstance(model, TWCC) and model.dependence == "independent"
    return None if is_flat or isinstance(model, Marginal) else model


def kind_of(copula: TWCC | MWCC) -> str:
    return copula.dependence if isinstance(copula, TWCC) else "standard"


def _part(owner: Any, names: Sequence[str], kinds: Sequence[str], values: Any) -> Parameters:
    values = jnp.asarray(values, owner.dtype)
    return Parameters(tuple(names), tuple(kinds), values, owner._on_edge().repeat(len(names)))


def _prefixed(prefix: str, part: Parameters) -> Parameters:
    return part._replace(names=tuple(f"{prefix}.{name}" for name in part.names))


def _join(parts: Sequence[Parameters]) -> Parameters:
    names, kinds, values, on_edge = zip(*parts, strict=True)
    return Parameters(sum(names, ()), sum(kinds, ()), *map(jnp.concatenate, (values, on_edge)))


def _of_copula(owner: Any, like: Any, skewness: str) -> Parameters:
    copula = dependence_of(owner)
    size = owner.event_shape[0]
    gap = "_" if size > 9 else ""
    pairs = [f"{i + 1}{gap}{j + 1}" for i, j in combinations(range(size), 2)]
    parts = [_part(owner, (), (), ())]

    def add(name: str, kind: str, values: Array, labels: Sequence[str] = pairs) -> None:
        parts.append(_part(owner, [name + label for label in labels], [kind] * len(labels), values))

    if isinstance(copula, MWCC):
        add("phi", "phi", copula.phi)
    elif copula is not None:
        # Under other signs a pair's mean is the conjugate if both have changed, and 0 if one has.
        first, second = (
            (copula.signs == dependence_of(like).signs)[i] for i in np.triu_indices(3, 1)
        )
        phi = jnp.where(first == second, jnp.where(first, copula.phi, copula.phi.conj()), 0)
        if copula.dependence == "rotated":
            add("phi", "modulus", abs(phi))
            add("phase", "phase", jnp.where(first == second, jnp.angle(phi), jnp.nan))
        else:
            add("phi", "phi", phi)
        add("rho", "rho", copula.rho)
    if isinstance(owner, SineSkewed):
        add("skewness", skewness, owner.skewness, "123")
    return _join(parts)


def _of_mixture(model: Mixture, columns: Sequence[str] | None, like: Mixture) -> Parameters:
    labels = []

    def one(weight: Array, component: Any, like: Any) -> tuple[Array, Array]:
        own = parameters(component, columns, like)
        if model.num_components > 1:
            own = _join([_part(component, ["weight"], ["weight"], weight[None]), own])
        labels.append(own[:2])
        return own.values, own.on_edge

    values, on_edge = jax.vmap(one)(model.weights, model.components, like.components)
    each = (Parameters(*labels[0], *arrays) for arrays in zip(values, on_edge, strict=True))
    return _join([_prefixed(f"component{k}", part) for k, part in enumerate(each)])
