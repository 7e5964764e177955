"""A copula joined with marginals."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas import folding
from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.form import checked_fold
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.checks import split_key
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.joint import Given, Joint
from twcm_jax._core.observations import Seen, only_seen
from twcm_jax._core.parameters import Parameters
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.tilted import Tilted, cdf_start
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.fusion import sealed

# "mean", "zero", or one of those or an angle for each variable.
Origin = str | Sequence[str | ArrayLike | None] | Array | np.ndarray


@saved_as("TWCM")
class TWCM(Joint):
    """The density f(x) = (2π)ᵈ t(u) Π fᵢ(xᵢ), for a copula t and any circular or linear marginals.

    An angle has uᵢ = 2π (Fᵢ(xᵢ) - Fᵢ(originᵢ)), and a linear variable has uᵢ = 2π Fᵢ(xᵢ). That
    joins a variable's two ends, so that its lowest and highest values look alike to the others. A
    *folded* variable has uᵢ = ±π Fᵢ(xᵢ), with either sign equally likely, which keeps them apart.

    Args:
        copula: the dependence.
        marginals: one for each variable, or a single one for all.
        origin: where each angle's CDF starts: "mean" (its `loc`), "zero", or a sequence with one
            of those or an angle for each variable. It has no effect on a variable that is linear,
            is folded, or has a Gaussian copula.
        fold: False, True (all), "linear", or a bool for each variable; for the wrapped Cauchy
            copula of two or three variables. A folded angle's density jumps opposite its `loc`,
            so fold only angles that have no mass there.
    """

    _fields = ("copula", "marginals", "_origins")
    _static = ("_fold",)
    copula: Any
    """The dependence between the variables."""
    marginals: tuple[Any, ...]
    """Each variable's own distribution."""
    _origins: tuple[Array | None, ...]  # None where it is the marginal's `loc`, or is not used
    _fold: Fold = ()

    def __init__(
        self,
        copula: Copula,
        marginals: Marginal | Sequence[Marginal],
        origin: Origin = "mean",
        fold: bool | str | Sequence[bool] = False,
    ) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula must be a copula, such as TWCC.from_rho(rho); got {copula!r}")
        (size,) = copula.event_shape
        marginals = (marginals,) * size if isinstance(marginals, Marginal) else marginals
        if not isinstance(marginals, Sequence) or not all(
            isinstance(marginal, Marginal) for marginal in marginals
        ):
            raise ValueError(
                f"marginals must be distributions, such as VonMises(0.0, 2.0); got {marginals!r}"
            )
        if len(marginals) != size:
            raise ValueError(f"the copula needs {size} marginals, but got {len(marginals)}")
        flags = checked_fold(type(copula), fold, [marginal.circular for marginal in marginals])
        origins = parse_origin(origin, has_origin(marginals, copula._coordinates(size, flags)))
        shape = arrays.broadcast_shapes(
            copula=copula.batch_shape,
            **{f"marginals[{i}]": marginal.batch_shape for i, marginal in enumerate(marginals)},
            **{f"origin[{i}]": o.shape for i, o in enumerate(origins) if o is not None},
        )
        dtype = arrays.float_dtype(copula, marginals)
        self._set(
            _fold=flags,
            copula=copula._broadcast(shape),
            marginals=tuple(marginal._broadcast(shape) for marginal in marginals),
            _origins=jax.tree.map(
                lambda o: jnp.broadcast_to(wrap(jnp.asarray(o, dtype)), shape), origins
            ),
        )

    @property
    def event_shape(self) -> Shape:
        return (len(self.marginals),)

    @property
    def circular(self) -> tuple[bool, ...]:
        """Which variables are angles."""
        return tuple(marginal.circular for marginal in self.marginals)

    @property
    def fold(self) -> tuple[bool, ...]:
        """Which variables are folded."""
        return self._fold or (False,) * len(self.marginals)

    @property
    def origins(self) -> tuple[Array | None, ...]:
        """The angle at which each variable's copula coordinate is 0, or None if it is linear."""
        return tuple(
            marginal.loc if origin is None and marginal.circular else origin
            for marginal, origin in zip(self.marginals, self._origins, strict=True)
        )

    def __repr__(self) -> str:
        fixed = any(origin is not None for origin in self._origins)
        origin = f", origin={self.origins!r}" if fixed else ""
        fold = f", fold={self._fold}" if self._fold else ""
        return f"TWCM({self.copula!r}, {self.marginals!r}{origin}{fold})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        named = zip(self.marginals, names, strict=True)
        rows = [m._describe([name])[0] for m, name in named] + self.copula._describe(names)
        folded = ", ".join(name for name, flag in zip(names, self.fold, strict=True) if flag)
        return rows + [["", "folded", folded]] * bool(folded)

    def _circular(self) -> tuple[bool, ...]:
        return self.circular

    def _copula(self) -> Copula:
        return self.copula

    @property
    def _coordinates(self) -> tuple[Coordinate, ...]:
        return self.copula._coordinates(len(self.marginals), self._fold)

    def _evaluate(self, x: Sequence[Array]) -> tuple[Sequence[Array], Sequence[Array]]:
        """Each variable's marginal log-density, and its coordinate for the copula."""
        columns = zip(self.marginals, x, self._coordinates, self._origins, strict=True)
        margins, u = zip(*(marginal._evaluate(*rest) for marginal, *rest in columns), strict=True)
        return margins, u

    def _combine(self, margins: Sequence[Array], u: Sequence[Array], seen: Seen) -> Array:
        """The log-density, from the marginal log-densities and coordinates of `_evaluate`."""
        return sum(only_seen(margins, seen), self.copula._log_link(u, seen, self._fold))

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        return sealed(self._combine(*self._evaluate(columns), seen))

    def _sample(self, key: Array, shape: Shape) -> Array:
        starts = map(cdf_start, self.marginals, self._origins)
        cuts = [0.0 if flag else start for flag, start in zip(self.fold, starts, strict=True)]
        u = folding.fold_draws(self.copula._draw_from(key, shape, cuts), self.fold)
        columns = zip(self.marginals, u, self._coordinates, self._origins, strict=True)
        x = [marginal._from_coordinate(*rest) for marginal, *rest in columns]
        # Otherwise JAX 0.12 draws within the loop that joins the columns, one value at a time.
        return stack(jax.lax.optimization_barrier(x))

    def _entropy(self, key: Array | None, count: int) -> Array:
        *keys, last = split_key(key, len(self.marginals) + 1)
        each = (m._entropy(key, count) for m, key in zip(self.marginals, keys, strict=True))
        return sum(each, -self.copula._information(last, count, self._fold))

    def _divergence(self, other: Distribution, key: Array | None, count: int) -> Array:
        if not (isinstance(other, TWCM) and other.copula._is_uniform):
            return super()._divergence(other, key, count)
        *keys, last = split_key(key, len(self.marginals) + 1)
        pairs = zip(self.marginals, other.marginals, keys, strict=True)
        each = (p._divergence(q, key, count) for p, q, key in pairs)
        return sum(each, self.copula._information(last, count, self._fold))

    def _obstacle(self, num_given: int) -> str | None:
        return self.copula._obstacle(num_given) if num_given else None

    def _support(self, variable: int) -> tuple[float, float]:
        return self.marginals[variable].support

    def _univariate(self, variable: int, given: Given) -> Tilted:
        marginal, origin, kernel = self.marginals[variable], self._origins[variable], None
        if given:
            u = {
                i: self.marginals[i]._coordinate(x, self._coordinates[i], self._origins[i])
                for i, x in given.items()
            }
            kernel = folding.tilt(self.copula, variable, u, self.fold)
            if origin is not None:
                kernel = kernel._turned(marginal._to_copula(origin))
        return Tilted._new(_marginal=marginal, _kernel=kernel)

    def _parts(self) -> tuple[Distribution, ...]:
        return (*self.marginals, self.copula)

    def _to_free(self) -> Array:
        return jnp.concatenate([part._to_free() for part in self._parts()])

    def _with_free(self, free: Array) -> Self:
        ends = np.cumsum([part.num_params for part in self.marginals])
        pieces = zip(self._parts(), jnp.split(free, ends), strict=True)
        *marginals, copula = (part._with_free(piece) for part, piece in pieces)
        return self._replace(copula=copula, marginals=tuple(marginals))

    def _escaped(self) -> Array:
        return stack([part._escaped() for part in self._parts()]).any(-1)

    def _on_edge(self) -> Array:
        return stack([part._on_edge() for part in self._parts()]).any(-1)

    def _named(self, like: Self) -> Parameters:
        parts = [
            marginal._named(marginal).relabelled(variables=(i,), of_column=True)
            for i, marginal in enumerate(self.marginals)
        ]
        return Parameters.join([*parts, self.copula._named(like.copula, self._fold)])

    @classmethod
    def _load(cls, node: Node) -> Self:
        copula = node.model("copula", Copula)
        (listed, keys), (origins, others) = node.items("marginals"), node.items("origins")
        if keys != others or (len(keys),) != copula.event_shape:
            node.fail("marginals", f"and origins must each have {copula.event_shape[0]} entries")
        marginals = tuple(listed.model(key, Marginal) for key in keys)
        fold = node.get("fold", list) if node.version > 1 else []
        return cls._new(
            copula=copula,
            marginals=marginals,
            _origins=tuple(None if origins.get(k) is None else origins.array(k) for k in keys),
            _fold=checked_fold(type(copula), fold or False, [m.circular for m in marginals]),
        )


def has_origin(
    marginals: Sequence[Marginal | type[Marginal]], coordinates: Sequence[Coordinate]
) -> list[bool]:
    """Which variables `origin` affects: the angles that the copula also takes as angles."""
    pairs = zip(marginals, coordinates, strict=True)
    return [marginal.circular and kind == Coordinate.ANGLE for marginal, kind in pairs]


def parse_origin(origin: Any, circular: Sequence[bool]) -> tuple[Any, ...]:
    """For each variable, its fixed origin as an array, or None where it has none."""
    advice = f'origin must be "mean", "zero", or {len(circular)} of those or of angles'
    if isinstance(origin, str):
        origin = [origin] * len(circular)
    elif getattr(origin, "ndim", 0) > 0:
        origin = unstack(origin)
    if not isinstance(origin, Sequence) or len(origin) != len(circular):
        raise ValueError(f"{advice}; got {origin!r}")

    def parse(entry: Any) -> Any:
        if isinstance(entry, str):
            if entry not in ("mean", "zero"):
                raise ValueError(f"{advice}; got {entry!r}")
            entry = None if entry == "mean" else 0.0
        if entry is None:
            return None
        angle = arrays.cast(arrays.as_numbers(entry, "origin"), arrays.float_dtype(entry))
        return arrays.require(arrays.finite, "an origin must be finite", angle)

    parsed = zip(map(parse, origin), circular, strict=True)
    return tuple(entry if is_angle else None for entry, is_angle in parsed)


def twcm_log_prob(
    x: ArrayLike, rho: ArrayLike, marginals: Marginal | Sequence[Marginal], origin: Origin = "mean"
) -> Array:
    """The log-density of the paper's model at `x` (..., 3), for ρ = (ρ₁₂, ρ₁₃, ρ₂₃)."""
    return TWCM(TWCC.from_rho(rho), marginals, origin).log_prob(x)
