"""The stereographic t: the wrapped Cauchy law carried to several angles, with adjustable tails."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.distribution import show
from twcm_jax._core.domains import DOMAINS
from twcm_jax._core.joint import Given, Joint
from twcm_jax._core.module import take
from twcm_jax._core.observations import Seen
from twcm_jax._core.parameters import Label, Parameters, pair_labels
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.univariate import Univariate
from twcm_jax._numerics import student
from twcm_jax._numerics.circle import PI, TAU, Point, offset, unit, wrap
from twcm_jax._numerics.elementary import arctan2, log
from twcm_jax._numerics.fusion import divide, stored
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.quadratic import quadratic_form, reordered, whiten

# Fits stop here: the normal limit is no member of the family, and is as good as reached.
MAX_DF = 1000.0


def _halved(angle: Array) -> Point:
    return stored(unit(wrap(angle) / 2))


def half_offset(x: Array, loc: Array) -> Point:
    """The cosine and sine of (x - loc)/2, up to a shared sign.

    They are built from those of `x` and `loc`, so that a mixture's components share those of `x`.
    """
    return _halved(x).times(_halved(loc).conj())


def _tangent(half: Point) -> tuple[Array, Array]:
    cosine = jnp.where(abs(half.x) < eps(half.x) / 4, eps(half.x) / 4, half.x)
    return divide(half.y, cosine), cosine


def project(x: Array, loc: Array) -> tuple[Array, Array]:
    """tan((x - loc)/2) and the matching cosine, which is kept off 0 so that both are finite."""
    return _tangent(half_offset(x, loc))


def _unproject(z: Array, loc: Array) -> Array:
    return loc + 2 * arctan2(z, jnp.ones_like(z))


def seen_count(seen: Sequence[Array], like: Array) -> Array:
    return sum((jnp.asarray(flag, like.dtype) for flag in seen), jnp.zeros((), like.dtype))


def for_count(function: Callable[[Array], Array], df: Array, size: int, count: Array) -> Array:
    """`function(m)` at each point's count m of seen cells, from a table of m = 0, ..., size."""
    table = stored(function(jnp.arange(size + 1, dtype=df.dtype).reshape(-1, *(1,) * df.ndim)))
    return sum((jnp.where(count == m, table[m], 0) for m in range(1, size + 1)), 0 * table[0])


@saved_as("StereographicT")
class StereographicT(Joint):
    """Angles whose zᵢ = tan((θᵢ - locᵢ)/2) follow a multivariate Student t, centred at 0.

    The density is t(z) Π (1 + zᵢ²)/2. It is bounded if `df` is at least the number of angles. One
    angle with `df` 1 is the wrapped Cauchy of concentration r, for a scale of (1 - r)/(1 + r).

    The pytree's leaves are the three arguments. If an optimiser moves `df` or the diagonal of
    `scale_tril` to 0 or below, the density and the draws are NaN. The upper triangle is never read.

    Args:
        loc: shape (..., d), in radians.
        scale_tril: shape (..., d, d): the lower triangular L, with a positive diagonal, for which
            LLᵀ is the scale matrix of z. A concentrated angle's spread is twice that of its z.
        df: shape (...): the degrees of freedom, above 0. Fewer give heavier tails.
    """

    name: ClassVar[str] = "stereographic_t"
    _fields = ("loc", "scale_tril", "df")
    _has_chart = True
    loc: Array
    scale_tril: Array
    df: Array

    def __init__(self, loc: ArrayLike, scale_tril: ArrayLike, df: ArrayLike) -> None:
        dtype = arrays.float_dtype(loc, scale_tril, df)
        given = {"loc": loc, "scale_tril": scale_tril, "df": df}
        loc, tril, df = (arrays.cast(arrays.as_numbers(v, n), dtype) for n, v in given.items())
        if loc.ndim < 1 or not loc.shape[-1] or tril.shape[-2:] != 2 * loc.shape[-1:]:
            raise ValueError(
                "loc and scale_tril must have shapes (..., d) and (..., d, d), but have shapes "
                f"{loc.shape} and {tril.shape}"
            )
        shape = arrays.broadcast_shapes(loc=loc.shape[:-1], scale_tril=tril.shape[:-2], df=df.shape)
        loc = arrays.require(arrays.finite, "loc must be finite", loc)
        tril = arrays.require(_is_factor, f"scale_tril must be {_FACTOR}", tril)
        df = arrays.require(DOMAINS["positive"].contains, "df must be positive and finite", df)
        self._set(
            loc=jnp.broadcast_to(jax.jit(wrap)(loc), shape + loc.shape[-1:]),
            scale_tril=jnp.broadcast_to(tril, shape + tril.shape[-2:]),
            df=jnp.broadcast_to(df, shape),
        )

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.df)

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    @property
    def circular(self) -> tuple[bool, ...]:
        """Which variables are angles: all of them."""
        return self._circular()

    @property
    def scale(self) -> Array:
        """The scale of each zᵢ on its own, of shape (..., d)."""
        return jnp.sqrt((self._valid()[0] ** 2).sum(-1))

    @property
    def correlation(self) -> Array:
        """The scale matrix with ones on its diagonal, of shape (..., d, d)."""
        rows = self._valid()[0] / self.scale[..., None]
        return jnp.einsum("...ik,...jk->...ij", rows, rows, precision="highest")

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={show(getattr(self, name))}" for name in self._fields)
        return f"StereographicT({listed})"

    def _circular(self) -> tuple[bool, ...]:
        return (True,) * self.event_shape[0]

    def _valid(self) -> tuple[Array, Array]:
        """The factor and the degrees of freedom, both NaN if either has left its range."""
        inside = (self.df > 0) & (jnp.diagonal(self.scale_tril, 0, -2, -1) > 0).all(-1)
        one = jnp.where(inside, 1, jnp.nan).astype(self.df.dtype)
        return stored((jnp.tril(self.scale_tril) * one[..., None, None], self.df * one))

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        (tril, df), size = self._valid(), len(columns)
        # This is `project`, with all the columns halved at once, which compiles faster.
        x, loc = _halved(jnp.stack(jnp.broadcast_arrays(*columns))), _halved(self.loc)
        halves = (take(x, i).times(take(loc, (..., i)).conj()) for i in range(size))
        z, cosines = zip(*map(_tangent, halves), strict=True)
        form, log_det = quadratic_form(tril, z, seen)

        def constant(count: Array | int) -> Array:
            return student.log_peak(df, count) - count * math.log(2)

        count: Array | int
        if seen is None:
            count, peak = size, stored(constant(size) - log_det / 2)
        else:
            count = seen_count(seen, df)
            peak = for_count(constant, df, size, count) - log_det / 2
            cosines = tuple(jnp.where(flag, c, 1) for flag, c in zip(seen, cosines, strict=True))
        # 1 + z² is 1/cos². The cosines share a logarithm, as many as cannot underflow.
        group = by_precision(df, 5, 16)
        squeeze = sum(log(abs(math.prod(cosines[i : i + group]))) for i in range(0, size, group))
        return peak - 2 * squeeze - (df + count) / 2 * student.log1p(form * (1 / df))

    def _sample(self, key: Array, shape: Shape) -> Array:
        tril, df = self._valid()
        normal_key, gamma_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, shape + self.event_shape, self.dtype)
        half = jnp.broadcast_to(jnp.where(df > 0, df / 2, 1), shape)
        log_ratio = jnp.log(half) - jax.random.loggamma(gamma_key, half, dtype=self.dtype)
        stretch = jnp.exp(jnp.minimum(log_ratio / 2, 40))
        z = jnp.einsum("...ij,...j->...i", tril, noise, precision="highest") * stretch[..., None]
        return wrap(_unproject(z, jnp.broadcast_to(self.loc, z.shape)))

    def _entropy(self, key: Array | None, count: int) -> Array:
        # That of z, less the mean log of the Jacobian, in which each zᵢ is a t on its own.
        (tril, df), (size,) = self._valid(), self.event_shape
        stretch = student.mean_log1p_square(self.scale, df).sum() - size * math.log(2)
        return student.entropy(df, size) + jnp.log(jnp.diag(tril)).sum() - stretch

    def _univariate(self, variable: int, given: Given) -> "ProjectedT":
        tril, df = self._valid()
        tril = reordered(tril, [*given, variable])
        z = [project(x, self.loc[..., i])[0] for i, x in given.items()]
        white = whiten(tril[..., :-1, :-1], z) if given else []
        centre = sum((tril[..., -1, i] * y for i, y in enumerate(white)), 0 * df)
        spread = sum((y * y for y in white), df) / (df + len(given))
        return ProjectedT._new(
            centre=centre,
            scale=tril[..., -1, -1] * jnp.sqrt(spread),
            loc=self.loc[..., variable],
            df=df + len(given),
        )

    # The chart is loc, the log of L's diagonal, its other entries over their row's, and log df.

    def _to_free(self) -> Array:
        diagonal = jnp.diag(self.scale_tril)
        slopes = (self.scale_tril / diagonal[:, None])[np.tril_indices(len(diagonal), -1)]
        return jnp.concatenate([self.loc, jnp.log(diagonal), slopes, jnp.log(self.df)[None]])

    def _with_free(self, free: Array) -> Self:
        (size,) = self.event_shape
        loc, logs, slopes = jnp.split(free[:-1], [size, 2 * size])
        places = np.eye(size, dtype=int)
        places[np.tril_indices(size, -1)] = 2 + np.arange(len(slopes))
        rows = jnp.concatenate([jnp.array([0, 1], free.dtype), slopes])[places]
        tril = jnp.exp(logs)[:, None] * rows
        return self._new(loc=wrap(loc), scale_tril=tril, df=jnp.exp(free[-1]))

    def _escaped(self) -> Array:
        diagonal = jnp.diagonal(self.scale_tril, 0, -2, -1)
        thin = diagonal < by_precision(diagonal, 2e-3, 1e-6) * self.scale
        return (thin | (diagonal < 4 * eps(diagonal))).any(-1)

    def _on_edge(self) -> Array:
        return (abs(self.df / self.event_shape[0] - 1) < 1e-5) | (abs(self.df / MAX_DF - 1) < 1e-5)

    def _held(self) -> Array:
        return jnp.pad(self._on_edge()[None], (self._to_free().size - 1, 0))

    def _named(self, like: Self) -> Parameters:
        (size,) = self.event_shape
        kinds = {"loc": "angle", "scale": "positive"}
        labels = [Label(*kind, (i,), True) for i in range(size) for kind in kinds.items()]
        labels += [*pair_labels("correlation", "signed_unit", size), Label("df", "positive")]
        columns = jnp.stack([self.loc, self.scale], axis=1).ravel()
        values = [columns, self.correlation[np.triu_indices(size, 1)], self.df[None]]
        return Parameters._new(
            labels=tuple(labels), values=jnp.concatenate(values), on_edge=self._held()
        )

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        columns = zip(names, np.asarray(self.loc), np.asarray(self.scale), strict=True)
        rows = [[name, "", f"loc {show(loc)}, scale {show(scale)}"] for name, loc, scale in columns]
        above = np.asarray(self.correlation)[np.triu_indices(len(names), 1)]
        pairs = zip(combinations(names, 2), above, strict=True)
        rows += [["", f"{a} ~ {b}", f"correlation {r:.4f}"] for (a, b), r in pairs]
        return [*rows, ["tails", "", f"df {show(self.df)}"]]

    @classmethod
    def _load(cls, node: Node) -> Self:
        loc = node.array("loc", None)
        return cls._new(
            loc=loc,
            scale_tril=node.array(
                "scale_tril", *2 * loc.shape[-1:], valid=_is_factor, rule=_FACTOR
            ),
            df=_positive(node, "df"),
        )


_FACTOR = "finite and lower triangular, with a positive diagonal"


def _is_factor(tril: Array) -> Array:
    row, column = np.indices(tril.shape[-2:]).reshape(2, *(1,) * (tril.ndim - 2), *tril.shape[-2:])
    return arrays.finite(tril) & ((row != column) | (tril > 0)) & ((row >= column) | (tril == 0))


def _positive(node: Node, key: str) -> np.ndarray:
    return node.array(key, valid=DOMAINS["positive"].contains, rule="positive and finite")


@saved_as("ProjectedT")
class ProjectedT(Univariate):
    """One angle of a `StereographicT`, perhaps given others: tan((θ - loc)/2) is a Student t with
    this `centre`, `scale` and `df`. Its CDF starts at loc - π.
    """

    _fields = ("centre", "scale", "loc", "df")
    _ranges: ClassVar = {"centre": "real", "scale": "positive", "loc": "angle", "df": "positive"}
    centre: Array
    scale: Array
    loc: Array
    df: Array

    def __repr__(self) -> str:
        listed = ", ".join(f"{name} {show(getattr(self, name))}" for name in self._fields)
        return f"<an angle whose tan((θ - loc)/2) is a Student t, with {listed}>"

    def _start(self) -> Array:
        return self.loc - PI

    def _log_prob(self, x: Array) -> Array:
        z, cosine = project(x, self.loc)
        inner = student.log_density((z - self.centre) / self.scale, self.df)
        return inner - log(2 * self.scale * cosine * cosine)

    def _mass(self, angle: Array) -> Array:
        """The CDF at an offset from `loc` in [-π, π]."""
        half = unit(angle / 2)
        z = half.y / jnp.maximum(half.x, eps(angle) / 4)
        return student.cdf((z - self.centre) / self.scale, self.df)

    def _cdf(self, x: Array) -> Array:
        return self._mass(offset(x, wrap(self.loc)))

    def _wound(self, x: Array) -> Array:
        angle = offset(x, wrap(self.loc))
        return self._mass(angle) + jnp.round((x - self.loc - angle) / TAU)

    def _icdf(self, p: Array) -> Array:
        angle = _unproject(self.centre + self.scale * student.quantile(p, self.df), self.loc)
        return jnp.where((p == 0) | (p == 1), self.loc + (2 * p - 1) * PI, angle)

    @classmethod
    def _load(cls, node: Node) -> Self:
        places = {key: node.array(key) for key in ("centre", "loc")}
        return cls._new(**places, **{key: _positive(node, key) for key in ("scale", "df")})
