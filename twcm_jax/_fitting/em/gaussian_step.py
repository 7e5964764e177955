"""A quick M-step for Gaussian copulas with von Mises, normal and log-normal marginals.

It is IFM from sums, for the many components of `fit_density`. An angle's normal score comes from
a short polynomial, because the exact one costs several times all the rest of an iteration. Its mean
error is about 10⁻⁴. The fitted models themselves use the exact score.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from twcm_jax._copulas.gaussian import GaussianCopula
from twcm_jax._core.module import by_kind
from twcm_jax._core.observations import Rows, only_seen
from twcm_jax._fitting.em import prior
from twcm_jax._fitting.em.summed import Pull, Summed, complete, factor_above
from twcm_jax._models.stereographic import half_offset
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics import von_mises_integrals
from twcm_jax._numerics.circle import LOG_TAU, Point
from twcm_jax._numerics.elementary import log, polynomial
from twcm_jax._numerics.fusion import divide, stored
from twcm_jax._numerics.quadratic import quadratic_form

# For an offset δ, z / sin(δ/2) is smooth in 1 / (2 - log cos(δ/2)), which is mapped onto [-1, 1] as
# far as a cosine of e⁻⁸. The polynomial interpolates it at Chebyshev's points.
_DEEPEST = 8.0
_POINTS = np.polynomial.chebyshev.chebpts1(8)
_OFFSETS = 2 * np.arccos(np.exp(2 - 5 / (_POINTS + 1.5)))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True)) / np.sin(_OFFSETS / 2)


class _Column(NamedTuple):
    loc: Array
    precision: Array  # an angle's concentration, or one over a variance
    log_peak: Array
    powers: Array | None  # the polynomial's coefficients, for an angle


class _Prepared(NamedTuple):
    columns: list[_Column]
    tril: Array


class _Sums(NamedTuple):
    moments: Array  # (3, d): of 1, δ and δ² where seen; for an angle, sin δ and 2(1 - cos δ)
    products: Array  # (d + 1, d + 1): of (z, 1)(z, 1)ᵀ
    unknown: Array  # of the covariances of the cells that were not seen


@dataclass(frozen=True)
class GaussianStep(Summed):
    label = "Gaussian copula"

    @property
    def num_params(self) -> int:
        size = len(self.families)
        return size * (size + 3) // 2

    def first(self, centres: Array, variances: Array) -> TWCM:
        # Each family's own estimator turns moments into parameters, from rows that have them.
        def fitted(estimate: Partial, x: Array) -> object:
            return estimate(x, jnp.full_like(x, 1 / len(x)))[0]

        columns = prior.pseudo_rows(self.families, centres, variances)
        marginals = by_kind(
            fitted, [Partial(family._estimate) for family in self.families], columns
        )
        return TWCM._new(
            copula=GaussianCopula._blank(len(columns), "standard", centres[0]),
            marginals=tuple(marginals),
            _origins=(None,) * len(columns),
            _fold=(),
        )

    def shape(self, model: TWCM) -> tuple[Array, Array, Array]:
        def variance(m: Any) -> Array:
            return 2 * von_mises_integrals.moments(m.concentration)[1] if m.circular else m.scale**2

        variances = by_kind(variance, model.marginals)
        centres = jnp.stack([m.loc for m in model.marginals])
        return centres, jnp.stack(variances), model.copula.correlation

    def reshaped(self, model: TWCM, variances: Array, correlation: Array) -> TWCM:
        copula = model.copula._replace(_factor=jnp.linalg.cholesky(correlation))
        return self.first(self.shape(model)[0], variances)._replace(copula=copula)

    def prepared(self, model: TWCM) -> _Prepared:
        def column(m: Any) -> _Column:
            if not m.circular:
                return _Column(m.loc, m.scale**-2, -LOG_TAU / 2 - jnp.log(m.scale), None)
            scores = m._probit(jnp.asarray(_OFFSETS, m.dtype))
            powers = (jnp.asarray(_TO_POWERS, m.dtype) * scores[None]).sum(1)
            return _Column(m.loc, m.concentration, m._log_density(0 * m.loc), powers)

        return _Prepared(by_kind(column, model.marginals), model.copula._tril())

    def _offsets(self, prepared: _Prepared, rows: Rows) -> list[list[Array]]:
        """For each column δ and δ², as `_Sums` has them, and z. All are 0 where it was not seen."""

        def one(column: _Column, y: Array) -> tuple[Array, Array, Array]:
            if column.powers is None:
                offset = y - column.loc
                return offset, offset * offset, offset * jnp.sqrt(column.precision)
            half = half_offset(y, column.loc)
            place = divide(5, 2 + jnp.minimum(-log(abs(half.x)), _DEEPEST)) - 1.5
            z = jnp.where(half.x < 0, -half.y, half.y) * polynomial(list(column.powers), place)
            return 2 * half.x * half.y, 4 * half.y * half.y, stored(z)

        lines = stored(list(map(prior.to_line, self.families, rows.columns)))
        found = by_kind(one, prepared.columns, lines)
        return [only_seen(each, rows.seen) for each in zip(*found, strict=True)]

    def _margins(self, prepared: _Prepared, rows: Rows, squares: list[Array]) -> list[Array]:
        columns = zip(self.families, prepared.columns, rows.columns, squares, strict=True)
        return [
            c.log_peak
            - c.precision * square / 2
            - (stored(jnp.log(x)) if prior.is_positive(family) else 0)
            for family, c, x, square in columns
        ]

    def log_margins(self, prepared: _Prepared, rows: Rows) -> Array:
        return jnp.stack(self._margins(prepared, rows, self._offsets(prepared, rows)[1]))

    def log_density(self, prepared: _Prepared, rows: Rows) -> Array:
        _, squares, z = self._offsets(prepared, rows)
        form, log_det = quadratic_form(prepared.tril, z, rows.seen)
        margins = only_seen(self._margins(prepared, rows, squares), rows.seen)
        return sum((m + y * y / 2 for m, y in zip(margins, z, strict=True)), -(form + log_det) / 2)

    def sums(self, prepared: _Prepared, rows: Rows) -> _Sums:
        offsets, squares, scores = self._offsets(prepared, rows)
        weights, one = stored(rows.weights)[None], jnp.ones_like(rows.weights)
        terms = jnp.stack([*only_seen([one] * len(scores), rows.seen), *offsets, *squares])
        z, unknown = jnp.stack(scores), jnp.zeros_like(prepared.tril)
        if rows.seen is not None:
            z, _, unknown = complete(prepared.tril, scores, rows)
        z = jnp.concatenate([z, one[None]])
        products = jnp.matmul(z, (z * weights).T, precision="highest")
        return _Sums((terms * weights).sum(1).reshape(3, -1), products, unknown)

    def maximise(
        self, model: TWCM, sums: _Sums, mass: Array, pull: Pull, total: Array | float
    ) -> TWCM:
        circular = np.array([family.circular for family in self.families])
        seen = jnp.maximum(sums.moments[0], 1e-6 * pull.weight)
        mean, square = sums.moments[1:] / seen[None]
        length, turn = Point(1 - square / 2, mean).polar()
        # 1 - R² is written out, since R itself rounds to 1 for a concentrated angle.
        around = 2 * (square * (1 - square / 4) - mean * mean) / (1 + length)
        variances = jnp.maximum(jnp.where(circular, around, square - mean * mean), 0)
        variances = (seen * variances + pull.weight * pull.variances) / (seen + pull.weight)
        centres = self.shape(model)[0] + jnp.where(circular, turn, mean)
        positive = np.array(list(map(prior.is_positive, self.families)))
        floors = pull.floors * jnp.exp(-jnp.where(positive, centres, 0))
        variances = jnp.maximum(variances, floors**2)

        middle = sums.products[:-1, -1]
        scatter = sums.products[:-1, :-1] - jnp.outer(middle, middle / mass) + sums.unknown
        scatter += pull.weight * pull.correlation
        tril = factor_above(scatter, floors * jnp.sqrt(jnp.diag(scatter) / variances))
        return self.first(centres, variances)._replace(copula=model.copula._replace(_factor=tril))
