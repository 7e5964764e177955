"""The M-step of a stereographic t."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import solve_positive
from twcm_jax._fitting.em.summed import Pull, Summed, complete, factor_above
from twcm_jax._models.stereographic import (
    MAX_DF,
    ProjectedT,
    StereographicT,
    for_count,
    project,
    seen_count,
)
from twcm_jax._numerics import student
from twcm_jax._numerics.circle import wrap
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.quadratic import quadratic_form

# Where the degrees of freedom start. A prior holds their logarithm to within about 1 of this.
_USUAL_DF = 10.0


class _Sums(NamedTuple):
    """Weighted sums. u is a row's expected precision, and J = (1 + z²)/2 is -dz/dloc."""

    products: Array  # (2d + 1, d + 1): of u (z, J, 1) (z, 1)ᵀ
    unknown: Array  # of the scale matrices of the cells that were not seen
    singles: Array  # of z where it was seen, of u J², and of the score in df


@dataclass(frozen=True)
class StereographicStep(Summed):
    """The scale has a closed form, loc a Gauss-Newton step, and df a step of Fisher scoring."""

    label = "stereographic t"

    @property
    def num_params(self) -> int:
        size = len(self.families)
        return size * (size + 3) // 2 + 1

    def first(self, centres: Array, variances: Array) -> StereographicT:
        df = jnp.full_like(centres[0], _USUAL_DF)
        tril = jnp.diag(jnp.sqrt(variances) / 2)
        return self.confined(StereographicT._new(loc=wrap(centres), scale_tril=tril, df=df))

    def shape(self, model: StereographicT) -> tuple[Array, Array, Array]:
        return model.loc, 4 * model.scale**2, model.correlation

    def reshaped(
        self, model: StereographicT, variances: Array, correlation: Array
    ) -> StereographicT:
        tril = jnp.sqrt(variances)[:, None] / 2 * jnp.linalg.cholesky(correlation)
        return model._replace(scale_tril=tril)

    def confined(self, model: StereographicT) -> StereographicT:
        # With fewer degrees of freedom than angles, the density is unbounded opposite loc.
        return model._replace(df=jnp.clip(model.df, len(self.families), MAX_DF))

    def log_margins(self, prepared: StereographicT, rows: Rows) -> Array:
        def one(x: Array, loc: Array, scale: Array) -> Array:
            return ProjectedT._new(centre=0, scale=scale, loc=loc, df=prepared.df)._log_prob(x)

        return jax.vmap(one)(jnp.stack(rows.columns), prepared.loc, prepared.scale)

    def sums(self, prepared: StereographicT, rows: Rows) -> _Sums:
        tril, df, size = prepared.scale_tril, prepared.df, len(self.families)
        known = project(jnp.stack(rows.columns), prepared.loc[:, None])[0]
        known = stored(known if rows.seen is None else jnp.where(jnp.stack(rows.seen), known, 0))

        def peak_slope(count: Array | int) -> Array:
            return jax.jvp(lambda df: student.log_peak(df, count), (df,), (jnp.ones_like(df),))[1]

        count: Array | int
        if rows.seen is None:
            z, count, slope = known, size, stored(peak_slope(size))
            form, unknown = stored(quadratic_form(tril, list(z))[0]), jnp.zeros_like(tril)
        else:
            count = seen_count(rows.seen, df)
            slope = for_count(peak_slope, df, size, count)
            z, form, unknown = complete(tril, list(known), rows)
        precision = (df + count) / (df + form)
        score = slope + (precision * form / df - student.log1p(form / df)) / 2
        weights, stretch = stored(rows.weights * precision)[None], (1 + known * known) / 2
        one = jnp.ones_like(weights)
        products = jnp.matmul(
            jnp.concatenate([z, stretch, one]),
            (jnp.concatenate([z, one]) * weights).T,
            precision="highest",
        )
        plain = rows.weights[None]
        singles = jnp.concatenate([plain * known, weights * stretch * stretch, plain * score[None]])
        return _Sums(products, unknown, singles.sum(1))

    def maximise(
        self, model: StereographicT, sums: _Sums, mass: Array, pull: Pull, total: Array | float
    ) -> StereographicT:
        size, tril = len(self.families), model.scale_tril
        scatter, mean = sums.products[:size, :size], sums.products[:size, size]
        turning, stretch = sums.products[size:-1, :size], sums.products[size:-1, size]
        weight = jnp.maximum(sums.products[-1, -1], 1e-6 * mass)
        drift, squares, (score,) = jnp.split(sums.singles, [size, 2 * size])

        inverse = jax.scipy.linalg.cho_solve((tril, True), jnp.eye(size, dtype=tril.dtype))
        # Off the diagonal, the sum of u Jᵢ Jⱼ is taken as if the two were independent.
        pairs = jnp.outer(stretch, stretch) / weight
        pairs += jnp.diag(jnp.maximum(squares - jnp.diag(pairs), 0) + pull.weight / 100)
        step = solve_positive(inverse * pairs, (inverse * turning).sum(1) - drift)

        shift = step * stretch / weight
        moved = jnp.outer(mean - weight * shift / 2, shift)
        spread = jnp.sqrt(pull.variances) / 2
        scatter += sums.unknown - moved - moved.T
        scatter += pull.weight * pull.correlation * jnp.outer(spread, spread)
        # Dividing by the sum of u, rather than by the rows, is faster, to the same fixed points.
        scatter /= weight + pull.weight
        tril = (
            factor_above(scatter, pull.floors / 2) if self.prior else jnp.linalg.cholesky(scatter)
        )

        # Scoring is done in 1/df, in which the normal limit is an ordinary point.
        df, hold = model.df, 1 / total if self.prior else 0.0
        slope = df * score - hold * jnp.log(df / _USUAL_DF)
        change = slope / (mass * _information(df, size) + hold)
        df = df / jnp.clip(1 - change, 0.5, 2)
        return self.confined(model._replace(loc=wrap(model.loc + step), scale_tril=tril, df=df))


def _information(df: Array, size: int) -> Array:
    """A row's information on log df, from a series for its trigamma terms that does not cancel."""
    both = df + size
    main = (4 * df + size * (both + 2)) / (2 * both**2 * (both + 2))
    return size * (main + (3 * df * both + size**2) / (3 * df * both**3))
