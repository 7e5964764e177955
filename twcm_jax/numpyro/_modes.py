"""The mode of each chart's posterior, and its spread there."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import maximize, second_order
from twcm_jax._fitting.engine.step import Step
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.precision import eps
from twcm_jax.numpyro import _mirror
from twcm_jax.numpyro._posterior import Modes, build_margins, evaluate_margins, read_copula
from twcm_jax.numpyro._priors import Priors, Sites, kinds, unconstrain


def find_modes(step: Step, priors: Priors, rows: Rows, total: Array) -> Modes:
    """Climb each chart's posterior from its IFM fit, for rows whose weights summed to `total`.

    The scores' outer product stands in for the Hessian. The result sets where the chains start, the
    coordinates that they move in, and which charts are hopeless, so it need not be exact.
    """
    form = step.form
    margins, u = step.fit_marginals(rows)
    starts = margins.point.copula._starts(u, form.fold)[0]
    fits = lax.map(lambda start: start._climb(u, form.fold), starts)
    first = _unconstrain(step, priors, margins.point.marginals)
    _, unravel = ravel_pytree((jnp.zeros(form.num_params), first))

    def climb(chart: Copula) -> tuple[Array, Array, Array]:
        def read(theta: Array) -> tuple[Sites, Copula, Array]:
            y, free = unravel(theta)
            values, flips, log_prior = _mirror.read(priors, free, jnp.zeros(form.size, bool), first)
            moves = _mirror.moves(priors, values, flips, first)
            copula, log_density = read_copula(form, priors, chart, y, moves)
            return values, copula, log_prior + log_density

        def sums(theta: Array, rows: Rows) -> tuple[Array, ...]:
            def terms(theta: Array) -> tuple[Array, Array]:
                values, copula, _ = read(theta)
                own, u = evaluate_margins(build_margins(step, priors, values), rows)
                return (own + copula._log_link(u, rows.seen, form.fold),) * 2

            scores, values = jax.jacfwd(terms, has_aux=True)(theta)
            weighted = scores.T * rows.weights[None]
            products = jnp.matmul(weighted, scores, precision="highest")
            return (rows.weights * values).sum(), weighted.sum(1), products

        def evaluate(theta: Array) -> tuple[Array, Array, Array]:
            value, slope, matrix = rows.sum(lambda rows: sums(theta, rows))
            prior_value, prior_slope, bend = second_order(lambda at: read(at)[2] / total, theta)
            matrix += jnp.diag(abs(jnp.diag(bend)) + 100 * eps(theta) * jnp.diag(matrix))
            return value + prior_value, slope + prior_slope, matrix

        y = {n: unconstrain(priors.factors[n], *f) for n, f in chart._factors().items()}
        theta = maximize(evaluate, ravel_pytree((y, first))[0], max_steps=25).point
        value, _, matrix = evaluate(theta)
        return theta, value * total, _root(matrix * total)

    theta, value, root = lax.map(climb, fits.point)
    centre, free = jax.vmap(unravel)(theta)
    log_prior = jax.vmap(lambda chart: priors.log_chart(form, chart))(starts)
    log_mass = log_prior + value + jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1)
    log_mass = jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass)
    status = jnp.maximum(fits.status, margins.status)
    return Modes(starts, log_prior, free, centre, root, log_mass, status, first)


def _unconstrain(step: Step, priors: Priors, marginals: Sequence[Marginal]) -> Sites:
    """The sites' coordinates for fitted marginals."""
    signed = [m.concentration for m in priors.mirrors if m.signed]

    def site(marginal: Marginal, name: str, kind: str, key: str) -> Array:
        value = getattr(marginal, name) if kind != "disk" else jnp.stack(marginal._shape())  # type: ignore[attr-defined]
        if key in signed:
            return jnp.arctanh(jnp.minimum(value / priors.sites[key].high, 1 - 1e-5))
        return unconstrain(priors.sites[key], kind, value)

    return {
        f"{name}_{i}": site(marginal, name, kind, f"{name}_{i}")
        for i, marginal in enumerate(marginals)
        for name, kind in kinds(step.families[i]).items()
    }


def _root(precision: Array) -> Array:
    """The lower Cholesky factor of the inverse, whatever the parameters' units."""
    scale = lax.rsqrt(jnp.diag(precision))
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    # Reversing the order twice turns the inverse's factor from upper to lower.
    factor = jnp.linalg.cholesky((precision * jnp.outer(scale, scale))[::-1, ::-1])
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T[::-1, ::-1]
    root = scale[:, None] * root
    return jnp.where(jnp.isfinite(root).all(), root, identity)
