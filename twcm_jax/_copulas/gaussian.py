"""The Gaussian copula."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from twcm_jax._copulas.copula import Copula, Factor
from twcm_jax._copulas.folding import Fold
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.coordinates import Coordinate, Tilt
from twcm_jax._core.distribution import show
from twcm_jax._core.joint import Given
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows, only_seen
from twcm_jax._core.optimize import Solution, first_order, maximize
from twcm_jax._core.parameters import Parameters, pair_labels
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._numerics.precision import by_precision, eps
from twcm_jax._numerics.probit import probit
from twcm_jax._numerics.quadratic import quadratic_form, reordered, whiten
from twcm_jax._numerics.soft_limits import shrinkage


@saved_as("GaussianCopula")
class GaussianCopula(Copula, name="gaussian"):
    """The normal scores zᵢ = Φ⁻¹(Fᵢ(xᵢ)) are jointly normal, for any number of variables.

    An angle's F starts opposite its `loc`, so this suits angles with little mass there.

    Args:
        correlation: shape (..., d, d): symmetric and positive definite, with ones on its diagonal.
    """

    coordinate = Coordinate.NORMAL
    sizes = range(2, 10_000)
    _fields, _static = ("_factor",), ()
    _factor: Array  # its lower triangle, with each row scaled to length 1, is the Cholesky factor

    def __init__(self, correlation: ArrayLike) -> None:
        dtype = arrays.float_dtype(correlation)
        matrix = arrays.cast(arrays.as_numbers(correlation, "correlation"), dtype)
        if matrix.ndim < 2 or not 2 <= matrix.shape[-1] == matrix.shape[-2]:
            raise ValueError(
                f"correlation must have shape (..., d, d) with d ≥ 2, but has shape {matrix.shape}"
            )
        off_diagonal = ~np.eye(matrix.shape[-1], dtype=bool)[(None,) * (matrix.ndim - 2)]
        for valid, rule in (
            (arrays.finite, "be finite"),
            (lambda r: abs(r - r.swapaxes(-1, -2)) < 1e-5, "be symmetric"),
            (lambda r: off_diagonal | (abs(r - 1) < 1e-5), "have ones on its diagonal"),
        ):
            matrix = arrays.require(valid, f"correlation must {rule}", matrix)
        if arrays.is_concrete(matrix):
            least = np.linalg.eigvalsh(np.asarray(matrix))[..., 0]
            message = "correlation must be positive definite, with a least eigenvalue above 0"
            arrays.require(lambda value: value > eps(value), message, least)
        self._set(_factor=jnp.linalg.cholesky(matrix))

    @property
    def batch_shape(self) -> Shape:
        return self._factor.shape[:-2]

    @property
    def event_shape(self) -> Shape:
        return self._factor.shape[-1:]

    @property
    def correlation(self) -> Array:
        """The correlation matrix of the normal scores, of shape (..., d, d)."""
        tril = self._tril()
        return jnp.einsum("...ik,...jk->...ij", tril, tril, precision="highest")

    @property
    def mutual_information(self) -> Array:
        """-½ log det of `correlation`: the mean gain over independence, in nats."""
        return -jnp.log(jnp.diagonal(self._tril(), 0, -2, -1)).sum(-1)

    def __repr__(self) -> str:
        is_array = isinstance(self._factor, Array | np.ndarray)
        return f"GaussianCopula({show(self.correlation if is_array else self._factor)})"

    def _tril(self) -> Array:
        # Scaling here keeps the margins exact when an optimiser moves the leaf.
        tril = jnp.tril(self._factor)
        tril *= jnp.sign(jnp.diagonal(tril, 0, -2, -1))[..., None, :]
        return tril * jax.lax.rsqrt((tril * tril).sum(-1, keepdims=True))

    def _log_margin(self, u: Sequence[Array], seen: Sequence[Array] | None) -> Array:
        form, log_det = quadratic_form(self._tril(), u, seen)
        return (sum(z * z for z in only_seen(u, seen)) - form - log_det) / 2

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        return self._log_margin(u, None)

    def _draw(self, key: Array, shape: Shape) -> Sequence[Array]:
        noise = jax.random.normal(key, shape + self.event_shape, self.dtype)
        return arrays.unstack(
            jnp.einsum("...ij,...j->...i", self._tril(), noise, precision="highest")
        )

    def _tilt(self, variable: int, given: Given) -> "NormalTilt":
        tril = reordered(self._tril(), [*given, variable])
        white = whiten(tril[..., :-1, :-1], list(given.values())) if given else []
        scale = tril[..., -1, -1]
        mean = sum((tril[..., -1, i] * y for i, y in enumerate(white)), 0 * scale)
        return NormalTilt._new(_mean=mean, _scale=jnp.broadcast_to(scale, mean.shape))

    # Each row of the factor is (sinh z₁, ..., sinh zᵢ₋₁, 1), up to its length.

    def _to_free(self) -> Array:
        tril = self._tril()
        return jnp.arcsinh((tril / jnp.diag(tril)[:, None])[np.tril_indices(len(tril), -1)])

    def _with_free(self, free: Array) -> Self:
        (size,) = self.event_shape
        # Indexing would be shorter, but its gradient is a scatter, which is slow in a batch.
        rows = jnp.split(jnp.sinh(free), np.cumsum(np.arange(size - 1)))
        below = jnp.stack([jnp.pad(row, (0, size - len(row))) for row in rows])
        return self._replace(_factor=below + jnp.eye(size, dtype=free.dtype))

    def _bounded(self, outputs: Array) -> Array:
        # From independence, det R > exp(-radius²), so up to seven variables float32 can always
        # invert R.
        radius = max(12, 2 * self.event_shape[0] - 2) ** 0.5
        return outputs * shrinkage((outputs * outputs).sum(), radius)

    def _factors(self) -> dict[str, Factor]:
        return {"correlation": Factor("correlation", self._tril())}

    def _with_factors(self, values: Mapping[str, Array]) -> Self:
        return self._replace(_factor=values["correlation"])

    def _reported(self) -> dict[str, tuple[str, ...]]:
        return {"correlation": ("column", "other_column")}

    def _escaped(self) -> Array:
        least = jnp.diagonal(self._tril(), 0, -2, -1).min(-1)
        return least < by_precision(least, 2e-3, 1e-6)

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        return cls._new(_factor=jnp.zeros_like(like) + jnp.eye(size, dtype=like.dtype))

    @classmethod
    def _count_params(cls, size: int, dependence: str) -> int:
        return size * (size - 1) // 2

    def _starts(self, rows: Rows, fold: Fold) -> tuple[Self, Array]:
        # A cell that was not seen counts as 0, which only shrinks the correlations.
        scatter = _scatter(rows)
        ridge = jnp.diag(jnp.diag(scatter)) * by_precision(scatter, 1e-4, 1e-9)
        start = self._replace(_factor=jnp.linalg.cholesky(scatter + ridge))
        return take(start, None), jnp.zeros_like(rows.weights[:1])

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        if rows.seen is None:
            # Only the scatter matters, so d rows with the same scatter stand in for them all.
            variances, axes = jnp.linalg.eigh(_scatter(rows))
            points = axes * jnp.sqrt(jnp.maximum(variances, 0) * len(axes))[None]
            rows = Rows(list(points), jnp.full_like(variances, 1 / len(axes)))
        found = maximize(
            self._objective(rows, fold, first_order),
            self._to_free(),
            curvature=self._curvature(),
            escaped=self._escapes,
            max_steps=300,
        )
        return self._outcome(found._replace(point=self._with_free(found.point)))

    def _curvature(self) -> Array:
        """Fisher's information, ½ tr(R⁻¹ dR R⁻¹ dR)."""
        slopes = jax.jacfwd(lambda free: self._with_free(free)._tril())(self._to_free())
        turns = jnp.stack(whiten(self._tril(), list(slopes)))
        turns = turns + turns.swapaxes(0, 1)
        return jnp.einsum("ijp,ijq->pq", turns, turns, precision="highest") / 2

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        (size,) = self.event_shape
        values = self.correlation[np.triu_indices(size, 1)]
        labels = pair_labels("correlation", "signed_unit", size)
        return Parameters.of(labels, values, self._on_edge())

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        pairs = zip(combinations(names, 2), np.asarray(self._named(self).values), strict=True)
        listed = [["", f"{a} ~ {b}", f"correlation {r:.4f}"] for (a, b), r in pairs]
        return [["copula", self.name], *listed]

    def _saved(self) -> dict[str, Any]:
        return {"factor": self._factor}

    @classmethod
    def _load(cls, node: Node) -> Self:
        factor = node.array("factor", None, None)
        if not 2 <= factor.shape[-1] == factor.shape[-2] or (factor.diagonal(0, -2, -1) == 0).any():
            node.fail("factor", "must be a square of two rows or more, with no 0 on its diagonal")
        return cls._new(_factor=factor)


def _scatter(rows: Rows) -> Array:
    def total(rows: Rows) -> Array:
        z = jnp.stack(only_seen(rows.columns, rows.seen))
        return jnp.matmul(z * rows.weights[None], z.T, precision="highest")

    return rows.sum(total)


@saved_as("NormalTilt")
class NormalTilt(Tilt):
    """The law of one normal score given others."""

    coordinate = Coordinate.NORMAL
    _fields = ("_mean", "_scale")
    _ranges: ClassVar = {"_mean": "real", "_scale": "positive"}
    _mean: Array
    _scale: Array

    def __repr__(self) -> str:
        return f"<a normal score with mean {show(self._mean)} and scale {show(self._scale)}>"

    def _log_ratio(self, u: Array) -> Array:
        return (u * u - ((u - self._mean) / self._scale) ** 2) / 2 - jnp.log(self._scale)

    def _mass(self, turns: Array) -> Array:
        whole = jnp.floor(turns)
        part = ndtr((probit(turns - whole) - self._mean) / self._scale)
        return whole + jnp.where(turns == whole, 0, part)

    def _turns(self, mass: Array) -> Array:
        inner = ndtr(self._mean + self._scale * probit(mass))
        return jnp.where((mass == 0) | (mass == 1), mass + 0 * inner, inner)

    @classmethod
    def _load(cls, node: Node) -> Self:
        scale = node.array("scale", valid=lambda s: (s > 0) & arrays.finite(s), rule="positive")
        return cls._new(_mean=node.array("mean"), _scale=scale)
