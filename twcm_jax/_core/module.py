"""An immutable pytree whose arrays all start with the same batch axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from twcm_jax._core.arrays import Shape, broadcast_shapes, cast, float_dtype, is_concrete
from twcm_jax._core.domains import DOMAINS
from twcm_jax._numerics import shares


class Module:
    """Subclasses name their array (or pytree) attributes in `_fields`, and the hashable ones that
    select a code path in `_static`. Unflattening skips `__init__`, so checks there run only on what
    a user passes in.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    # An optimiser may put any number in any array, so a model says what its fields must hold:
    # which have a range in `DOMAINS`, and which are log-probabilities along their last axis.
    _ranges: ClassVar[Mapping[str, str]] = {}
    _shares: ClassVar[tuple[str, ...]] = ()
    # Whether its parameters are tied together, so that only `_with_free` can set them freely.
    _has_chart: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in cls._fields]
            return children, tuple(getattr(self, name) for name in cls._static)

        def unflatten(static: Any, children: Any) -> Module:
            names = cls._fields + cls._static
            return cls._new(**dict(zip(names, (*children, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _new(cls, **attributes: Any) -> Self:
        """Build from trusted attributes, with no check or conversion."""
        self = object.__new__(cls)
        self._set(**attributes)
        return self

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _replace(self, **changes: Any) -> Self:
        return self._new(**(vars(self) | changes))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes shared by every array. By default, those of the first field."""
        first = getattr(self, self._fields[0])
        return first.batch_shape if isinstance(first, Module) else jnp.shape(first)

    @property
    def dtype(self) -> Any:
        return float_dtype(self)

    def __getitem__(self, index: Any) -> Self:
        """Index the batch axes."""
        # JAX would clamp an index that is out of range, and never stop an iteration.
        index, shape = index if isinstance(index, tuple) else (index,), self.batch_shape
        sizes = iter(shape)
        for entry in index:
            if entry is Ellipsis or getattr(entry, "dtype", None) == np.bool_:
                break
            size = None if entry is None else next(sizes, 0)
            if size is not None and not isinstance(entry, slice) and is_concrete(entry):
                places = np.asarray(entry)
                if places.dtype.kind in "iu" and ((places < -size) | (places >= size)).any():
                    raise IndexError(f"index {entry} is out of range for batch shape {shape}")
        return jax.tree.map(lambda a: a[index + (slice(None),) * (a.ndim - len(shape))], self)

    def _saved(self) -> dict[str, Any]:
        """What a saved file holds: arrays, models, tuples of those, and plain values."""
        return {key.lstrip("_"): getattr(self, key) for key in self._static + self._fields}

    def _astype(self, dtype: Any) -> Self:
        return jax.tree.map(lambda a: cast(jnp.asarray(a), dtype), self)

    def _for_use(self, dtype: Any) -> Self:
        """The model as every public method sees it: in this dtype, and with each part `_tidied`."""
        return self._astype(dtype)._all_tidied()

    def _all_tidied(self) -> Self:
        def tidy(part: Any) -> Any:
            return part._all_tidied() if isinstance(part, Module) else part

        fields = {name: getattr(self, name) for name in self._fields}
        parts = jax.tree.map(tidy, fields, is_leaf=lambda part: isinstance(part, Module))
        return self._replace(**parts)._tidied()

    def _tidied(self) -> Self:
        """With probabilities that sum to 1, and NaN for parameters unless they are `_in_range`."""
        changes = {name: shares.normalised(getattr(self, name)) for name in self._shares}
        if (valid := self._in_range()) is not None:
            one = jnp.where(valid, 1, jnp.nan).astype(self.dtype)
            for name in self._continuous():
                value = getattr(self, name)
                changes[name] = value * jnp.expand_dims(one, range(one.ndim, value.ndim))
        return self._replace(**changes)

    def _in_range(self) -> jax.Array | None:
        """Whether each entry of the batch has valid parameters. None if any numbers are valid."""
        valid, rank = None, len(self.batch_shape)
        for name, kind in self._ranges.items():
            if kind not in ("angle", "real"):
                inside = DOMAINS[kind].contains(getattr(self, name))
                inside = inside.all(tuple(range(rank, inside.ndim)))
                valid = inside if valid is None else valid & inside
        return valid

    def _continuous(self) -> tuple[str, ...]:
        """The fields that `_in_range` speaks for."""
        return tuple(self._ranges)

    def _unit(self) -> jax.Array | float:
        """The size of a notable change in a field whose range is "real"."""
        return 1.0

    def _broadcast(self, shape: Shape) -> Self:
        rank = len(self.batch_shape)
        if shape == self.batch_shape:
            return self
        return jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape[rank:]), self)

    def _with_rank(self, rank: int) -> Self:
        """Pad the batch shape with leading ones, so that nothing relies on rank promotion."""
        shape = self.batch_shape
        return self._broadcast((1,) * (rank - len(shape)) + shape) if shape else self


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees, for a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def take(tree: Any, index: Any) -> Any:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(lambda a: a[index], tree)


def stack_modules(modules: Sequence[Any], name: str) -> Any:
    """Modules of one structure, joined along a new last batch axis."""
    if not modules or not all(isinstance(module, Module) for module in modules):
        raise ValueError(f"{name} must be one or more models; got {modules!r}")
    if len({jax.tree.structure(module) for module in modules}) > 1:
        raise ValueError(f"{name} must share their families, kind of dependence and kind of origin")
    shape = broadcast_shapes(**{f"{name}[{i}]": m.batch_shape for i, m in enumerate(modules)})
    return jax.tree.map(
        lambda *a: jnp.stack(a, len(shape)), *(m._broadcast(shape) for m in modules)
    )


def by_kind(function: Callable[..., Any], *args: Sequence[Any]) -> list[Any]:
    """`map(function, *args)`, where calls of one structure share their code, to compile sooner."""
    calls = list(zip(*args, strict=True))
    kinds: list[Any] = list(map(jax.tree.structure, calls))
    results: dict[int, Any] = {}
    for kind in dict.fromkeys(kinds):
        members = [i for i, other in enumerate(kinds) if other == kind]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(calls[i] for i in members))
        outputs = jax.vmap(function)(*stacked)
        results |= {i: take(outputs, place) for place, i in enumerate(members)}
    return [results[i] for i in range(len(calls))]
