"""A copula joined with marginals."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.joint import Given, Joint
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.tilted import Tilted, cdf_start
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.fusion import sealed


class TWCM(Joint):
    """The density f(x) = (2π)³ t(u) Π fᵢ(xᵢ), for a copula t and any circular or linear marginals.

    A linear variable has uᵢ = 2π Fᵢ(xᵢ), which joins its two ends: its lowest and highest values
    look alike to the other variables. An angle has uᵢ = 2π (Fᵢ(xᵢ) - Fᵢ(originᵢ)).

    Args:
        copula: the dependence.
        marginals: one for each variable, or a single one for all.
        origin: where each angle's CDF starts: "mean" (its `loc`), "zero", or a sequence with one
            of those or an angle for each variable. Entries for linear variables are ignored.
    """

    _fields = ("copula", "marginals", "_origins")
    copula: Any
    marginals: tuple[Any, ...]
    _origins: tuple[Array | None, ...]  # None follows the marginal's `loc`, or has no meaning

    def __init__(
        self, copula: Copula, marginals: Marginal | Sequence[Marginal], origin: Any = "mean"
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
        origins = parse_origin(origin, [marginal.circular for marginal in marginals])
        shape = arrays.broadcast_shapes(
            copula=copula.batch_shape,
            **{f"marginals[{i}]": marginal.batch_shape for i, marginal in enumerate(marginals)},
            **{f"origin[{i}]": o.shape for i, o in enumerate(origins) if o is not None},
        )
        dtype = arrays.float_dtype(copula, marginals)
        self._set(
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
    def origins(self) -> tuple[Array | None, ...]:
        """The angle at which each variable's copula coordinate is 0, or None if it is linear."""
        return tuple(
            marginal.loc if origin is None and marginal.circular else origin
            for marginal, origin in zip(self.marginals, self._origins, strict=True)
        )

    def __repr__(self) -> str:
        fixed = any(origin is not None for origin in self._origins)
        origin = f", origin={self.origins!r}" if fixed else ""
        return f"TWCM({self.copula!r}, {self.marginals!r}{origin})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        named = zip(self.marginals, names, strict=True)
        return [m._describe([name])[0] for m, name in named] + self.copula._describe(names)

    def _circular(self) -> tuple[bool, ...]:
        return self.circular

    def _to_copula(self, x: Sequence[Array]) -> list[Array]:
        columns = zip(self.marginals, x, self._origins, strict=True)
        return [marginal._to_copula(column, origin) for marginal, column, origin in columns]

    def _from_copula(self, u: Sequence[Array]) -> list[Array]:
        columns = zip(self.marginals, u, self._origins, strict=True)
        return [marginal._from_copula(column, origin) for marginal, column, origin in columns]

    def _log_density(self, x: Sequence[Array]) -> Array:
        """`_log_prob`, given one array per variable."""
        columns = zip(self.marginals, x, self._origins, strict=True)
        margins, u = zip(*(m._evaluate(column, o) for m, column, o in columns), strict=True)
        return sealed(sum(margins, self.copula._log_ratio(u)))

    def _log_prob(self, x: Array) -> Array:
        return self._log_density(unstack(x))

    def _sample(self, key: Array, shape: Shape) -> Array:
        cuts = list(map(cdf_start, self.marginals, self._origins))
        return stack(self._from_copula(self.copula._draw_from(key, shape, cuts)))

    def _obstacle(self) -> str | None:
        return self.copula._obstacle()

    def _support(self, variable: int) -> tuple[float, float]:
        return self.marginals[variable].support

    def _univariate(self, variable: int, given: Given) -> Tilted:
        marginal, origin, kernel = self.marginals[variable], self._origins[variable], None
        if given:
            u = {i: self.marginals[i]._to_copula(x, self._origins[i]) for i, x in given.items()}
            kernel = self.copula._univariate(variable, u)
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
    x: ArrayLike, rho: ArrayLike, marginals: Marginal | Sequence[Marginal], origin: Any = "mean"
) -> Array:
    """The log-density of the paper's model at `x` (..., 3), for ρ = (ρ₁₂, ρ₁₃, ρ₂₃)."""
    return TWCM(TWCC.from_rho(rho), marginals, origin).log_prob(x)
