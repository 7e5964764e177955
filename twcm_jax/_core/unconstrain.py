"""The way between any model and real numbers that an optimiser may move freely."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from twcm_jax._core import arrays
from twcm_jax._core.domains import DOMAINS
from twcm_jax._core.module import Module
from twcm_jax._numerics import shares

M = TypeVar("M", bound=Module)
Params = dict[str, Array]


def unconstrain(model: M) -> tuple[Params, Callable[[Mapping[str, Array]], M]]:
    """Split a model into unconstrained parameters, and a function that builds a model from them.

    Any values short of overflow give a valid model, so an optimiser needs no bounds. Hubs, signs,
    origins, probabilities of exactly 0 and the parameters of NumPyro marginals stay as they are in
    `model`. A parameter on the very edge of its range, such as a concentration of 0, moves just
    inside it.

    Args:
        model: any model, copula or marginal, or a batch of them.

    Returns:
        `(params, rebuild)`. `params` is a dict of arrays, each named by its place in the model, as
        in "components.marginals.0.loc", and each starting with the model's batch axes.
        `rebuild(params)` is differentiable, and `rebuild` is itself a pytree, so it can be passed
        through `jax.jit`.
    """
    require_model(model)
    return _to_params(model), Partial(_rebuild, model)


def require_model(model: object) -> None:
    if not isinstance(model, Module) or not hasattr(model, "log_prob"):
        hint = "; pass its .model" if hasattr(model, "model") else ""
        raise ValueError(
            f"model must be a model, such as a TWCM or a Mixture; got {type(model).__name__}{hint}"
        )


def _walk(model: Any, swap: Callable[[str, Array], Array], path: str = "") -> Any:
    """The model, with each of its unconstrained arrays replaced by `swap(name, array)`."""
    if isinstance(model, tuple):
        return tuple(_walk(part, swap, f"{path}{i}.") for i, part in enumerate(model))
    if not isinstance(model, Module):
        return model
    if model._has_chart:
        to_free, with_free = type(model)._to_free, type(model)._with_free  # type: ignore[attr-defined]
        for _ in model.batch_shape:
            to_free, with_free = jax.vmap(to_free), jax.vmap(with_free)
        free = to_free(model)
        return with_free(model, swap(path[:-1] or "free", free)) if free.shape[-1] else model
    fields = {}
    for field in model._fields:
        value, name = getattr(model, field), path + field.lstrip("_")
        if field in model._shares:
            zero = value == -jnp.inf
            free = swap(name, jnp.where(zero, 0, value))
            fields[field] = shares.normalised(jnp.where(zero, -jnp.inf, free))
        elif field in model._ranges:
            kind = model._ranges[field]
            # A location is measured in its law's own scale, so that one step size suits any unit.
            unit = model._unit() if kind == "real" else 1
            free = swap(name, DOMAINS[kind].to_free(value) / unit)
            fields[field] = DOMAINS[kind].from_free(free * unit)
        else:
            fields[field] = _walk(value, swap, name + ".")
    return model._replace(**fields)


@jax.jit
def _to_params(model: Module) -> Params:
    params: Params = {}
    _walk(model._for_use(model.dtype), params.setdefault)
    return params


def _rebuild(model: M, params: Mapping[str, Array]) -> M:
    if not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict, as unconstrain gave; got {type(params).__name__}")
    return _with_params(model, {name: jnp.asarray(value) for name, value in params.items()})


@jax.jit
def _with_params(model: M, params: Params) -> M:
    dtype, unused = arrays.float_dtype(params, default=model.dtype), set(params)
    rebuilt = _walk(model._for_use(dtype), partial(_take, params, unused))
    if unused:
        raise ValueError(f"this model has no parameter named {min(unused)!r}")
    return rebuilt


def _take(params: Params, unused: set[str], name: str, old: Array) -> Array:
    if name not in params or params[name].shape != old.shape:
        got = f"shape {params[name].shape}" if name in params else "no such entry"
        raise ValueError(f"params[{name!r}] must have shape {old.shape}; got {got}")
    unused.discard(name)
    return params[name].astype(old.dtype)
