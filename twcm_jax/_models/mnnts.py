"""Multivariate nonnegative trigonometric sums, the paper's competitor."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.observations import Seen
from twcm_jax._core.parameters import Label, Parameters
from twcm_jax._core.saving import Node, saved_as, sums_to_one
from twcm_jax._numerics.circle import LOG_TAU, PI, TAU, unit, wrap
from twcm_jax._numerics.precision import eps, tiny
from twcm_jax._numerics.roots import find_root


@saved_as("MNNTS")
class MNNTS(Distribution):
    """The density |Σ cₖ e^{ik·θ}|² / (2π)ᵈ of d angles, where each kᵢ runs from 0 to its degree Mᵢ.

    Args:
        coefficients: real or complex, of shape (..., M₁ + 1, ..., M_d + 1). They are scaled so that
            Σ |cₖ|² = 1.
        num_angles: d. Any axes before the last d are batch axes.
    """

    _fields = ("_real", "_imag")
    _static = ("degrees",)
    _has_chart = True
    _has_errors = False
    _real: Array  # the coefficients, flattened into one last axis
    _imag: Array
    degrees: tuple[int, ...]
    """The highest harmonic of each angle."""

    def __init__(self, coefficients: ArrayLike, *, num_angles: int = 3) -> None:
        if not isinstance(num_angles, int | np.integer) or num_angles < 1:
            raise ValueError(f"num_angles must be a whole number, at least 1; got {num_angles!r}")
        try:
            c = jnp.asarray(coefficients)
        except (TypeError, ValueError) as error:
            message = f"coefficients must be a rectangular array of numbers: {error}"
            raise ValueError(message) from None
        if c.ndim < num_angles or not c.size:
            raise ValueError(
                f"coefficients need an axis for each of {num_angles} angles, none of them empty, "
                f"but have shape {c.shape}; set num_angles for another number"
            )
        batch, sizes = c.shape[:-num_angles], c.shape[-num_angles:]
        c = c.reshape(*batch, -1)
        dtype = arrays.float_dtype(c.real)
        largest = arrays.require(
            lambda size: arrays.finite(size) & (size > 0),
            "coefficients must be finite, and not all zero",
            abs(c).max(-1).astype(dtype),
        )
        real, imag = (part.astype(dtype) / largest[..., None] for part in (c.real, c.imag))
        self._set(degrees=tuple(size - 1 for size in sizes))
        self._set(**vars(self._with(lax.complex(real, imag))))

    @property
    def batch_shape(self) -> Shape:
        return self._real.shape[:-1]

    @property
    def event_shape(self) -> Shape:
        return (len(self.degrees),)

    @property
    def circular(self) -> tuple[bool, ...]:
        """Which variables are angles: all of them."""
        return (True,) * len(self.degrees)

    @property
    def coefficients(self) -> Array:
        """Complex, of shape (..., M₁ + 1, ..., M_d + 1), with norm 1."""
        return self._flat().reshape(*self.batch_shape, *(m + 1 for m in self.degrees))

    def __repr__(self) -> str:
        shape = getattr(self._real, "shape", ())[:-1]
        return f"MNNTS(degrees={self.degrees}" + (f", batch_shape={shape})" if shape else ")")

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        return [[name, f"degree {m}"] for name, m in zip(names, self.degrees, strict=True)]

    def _circular(self) -> tuple[bool, ...]:
        return self.circular

    def _flat(self) -> Array:
        # Scaling here keeps the density's mass at 1 when an optimiser moves the leaves.
        norm = jnp.sqrt((self._real**2 + self._imag**2).sum(-1, keepdims=True))
        return lax.complex(self._real / norm, self._imag / norm)

    def _with(self, c: Array) -> Self:
        c = self._replace(_real=c.real, _imag=c.imag)._flat()
        return self._replace(_real=c.real, _imag=c.imag)

    def _tidied(self) -> Self:
        return self._with(lax.complex(self._real, self._imag))

    def _log_prob(self, x: Array) -> Array:
        return self._log_rows(unstack(x))

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        c, bases = self._flat(), list(map(waves, columns, self.degrees))
        if seen is None:
            square = power(amplitude(c, bases))
            return jnp.log(jnp.maximum(square, tiny(square))) - len(bases) * LOG_TAU
        # By Parseval's theorem, integrating an angle out sums |c|² over its axis. So an unseen
        # angle keeps its axis as it is. A seen angle's axis is summed at its value, and padded with
        # zeros so that both cases have one shape.
        for basis, flag in zip(bases, seen, strict=True):
            c = jnp.expand_dims(c, range(basis.ndim - c.ndim))
            value = _fix_first(c, basis)[..., None] * math.exp(-LOG_TAU / 2)
            value = jnp.pad(value, [(0, 0)] * (value.ndim - 1) + [(0, basis.shape[-1] - 1)])
            kept = c.reshape(*c.shape[:-1], basis.shape[-1], -1).swapaxes(-1, -2)
            c = jnp.where(flag[..., None, None], value, kept).reshape(*value.shape[:-2], -1)
        square = power(c).sum(-1)
        return jnp.log(jnp.maximum(square, tiny(square)))

    def _sample(self, key: Array, shape: Shape) -> Array:
        # Given the angles before it, each angle's density is again a trigonometric polynomial.
        shares = arrays.open_uniform(key, (len(self.degrees), *shape), self.dtype)
        c, angles = self._flat(), []
        c = jnp.expand_dims(c, range(len(shape) + 1 - c.ndim))
        for share, degree in zip(shares, self.degrees, strict=True):
            angles.append(_quantile(c.reshape(*c.shape[:-1], degree + 1, -1), share))
            c = _fix_first(c, waves(angles[-1], degree))
        return wrap(stack(angles))

    def _to_free(self) -> Array:
        # Scale and a common phase change nothing, so take ratios to the largest coefficient.
        c = self._flat()
        c = jnp.roll(c, -power(c).argmax())
        return jnp.concatenate([(c[1:] / c[0]).real, (c[1:] / c[0]).imag])

    def _with_free(self, free: Array) -> Self:
        c = jnp.pad(lax.complex(*jnp.split(free, 2)), (1, 0), constant_values=1)
        return self._with(jnp.roll(c, power(self._flat()).argmax()))

    def _named(self, like: Self) -> Parameters:
        orders = ["_".join(map(str, k)) for k in np.ndindex(*(m + 1 for m in self.degrees))]
        labels = [Label(f"c{k}.{part}", "real") for part in ("real", "imag") for k in orders]
        return Parameters.of(labels, jnp.concatenate([self._real, self._imag]), self._on_edge())

    @classmethod
    def _load(cls, node: Node) -> Self:
        degrees = node.integers("degrees")
        size = math.prod(degree + 1 for degree in degrees)
        real, rule = node.array("real", size), "of norm 1 with real"
        imag = node.array("imag", size, valid=lambda i: sums_to_one(real**2 + i**2), rule=rule)
        return cls._new(degrees=degrees, _real=real, _imag=imag)


def count_params(degrees: Sequence[int]) -> int:
    return 2 * (math.prod(m + 1 for m in degrees) - 1)


def power(z: Array) -> Array:
    return z.real**2 + z.imag**2


def waves(angle: Array, degree: int) -> Array:
    """e^{ik angle} for k from 0 to the degree, along a new last axis."""
    orders = jnp.expand_dims(jnp.arange(degree + 1, dtype=angle.dtype), range(angle.ndim))
    return lax.complex(*unit(wrap(angle)[..., None] * orders))


def amplitude(c: Array, bases: Sequence[Array]) -> Array:
    """Σ cₖ e^{ik·θ}, from each angle's `waves`. One angle at a time needs no table of products."""
    for basis in bases:
        c = _fix_first(c, basis)
    return c[..., 0]


def _fix_first(c: Array, basis: Array) -> Array:
    """The coefficients of the other angles, at a value of the first."""
    c = c.reshape(*c.shape[:-1], basis.shape[-1], -1)
    return jnp.einsum("...kr,...k->...r", c, basis, precision="highest")


def _quantile(c: Array, share: Array) -> Array:
    """The first angle's quantile on [-π, π], for coefficients of shape (..., M₁ + 1, rest)."""
    degree = c.shape[-2] - 1
    products = jnp.einsum("...jr,...kr->...jk", c, c.conj(), precision="highest")
    lags = stack([jnp.trace(products, -m, -2, -1) for m in range(degree + 1)])
    orders = np.arange(1, degree + 1, dtype=share.dtype).reshape(*(1,) * share.ndim, degree)

    def evaluate(x: Array, lags: Array, share: Array) -> tuple[Array, Array]:
        # The density is (1 + 2 Re Σ rₘ e^{imx}) / 2π, for the autocorrelations rₘ of c.
        r, e = lags[..., 1:] / lags[..., :1].real, waves(x, degree)[..., 1:]
        mass = x + PI + 2 * ((r * (e - (1 - 2 * (orders % 2)))).imag / orders).sum(-1)
        return mass / TAU - share, jnp.maximum(1 + 2 * (r * e).real.sum(-1), eps(x)) / TAU

    fixed: Any = lax.stop_gradient((lags, share))
    guess, close = TAU * fixed[1] - PI, 8 * eps(share)
    x = find_root(lambda x: evaluate(x, *fixed), guess, -PI, PI, close=close, noise=close)
    # This Newton step changes no value, but gives the root its implicit derivative.
    residual, density = evaluate(x, lags, share)
    return x - (residual - lax.stop_gradient(residual)) / density
