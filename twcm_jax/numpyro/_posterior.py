"""The posterior's terms for each chart (a choice of hub and signs), and each chart's mode."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to

from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._copulas.wrapped_cauchy.hub import to_hub_order
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import maximize, second_order
from twcm_jax._core.rows import sum_blocks
from twcm_jax._fitting.engine.step import Step
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import PI, TAU, Point, unit
from twcm_jax._numerics.precision import eps
from twcm_jax.numpyro import _mirror
from twcm_jax.numpyro._priors import AnglePrior, Priors, Tanh, build_marginals, kinds


class Modes(NamedTuple):
    """A normal approximation to each chart's posterior, along a leading axis."""

    sites: dict[str, Array]  # the marginals' sites, in the coordinates of `_mirror.read`
    centre: Array  # the spokes' coordinates
    root: Array  # the lower Cholesky factor of the covariance of the spokes, then the sites
    log_mass: Array  # Laplace's approximation
    status: Array  # that of the IFM fit
    first: dict[str, Array]  # the sites' coordinates at the IFM fit, which all charts share


def charts(dependence: str) -> Any:
    blank: Any = Form.parse(DEFAULT, dependence, False, [True] * 3).blank(jnp.zeros(()))
    each = blank._charts(())
    return jnp.column_stack([each.hub, each.signs]).astype(int)


def build_copula(dependence: str, prior: Tanh, chart: Array, y: Array) -> TWCC:
    """The copula of one chart whose spokes have the coordinates `y`, a flat vector."""
    if dependence == "independent":
        xi = jnp.zeros(2, y.dtype)
    else:
        x, across = poisson.from_disk(prior.point(y.reshape(2, -1)), 1.0)
        xi = jnp.concatenate([x, across]) if dependence == "rotated" else x
    chart = chart.astype(y.dtype)
    blank: Any = Form.parse(DEFAULT, dependence, False, [True] * 3).blank(xi[0])
    return blank._with_choices(chart[0], chart[1:])._replace(_xi=xi)


def build_margins(step: Step, priors: Priors, values: Mapping[str, Array]) -> TWCM:
    """A model that still lacks its copula."""
    origins = tuple(None if o is None else jnp.asarray(o, float) for o in step.origins)
    return TWCM._new(
        copula=step.form.blank(jnp.zeros(())),
        marginals=build_marginals(step, priors, values),
        _origins=origins,
    )


def log_prior_of_spokes(prior: Tanh, y: Array) -> Array:
    return prior.log_prob(y.reshape(2, -1)).sum() if y.size else y.sum()


def turned(
    priors: Priors, chart: Array, y: Array, values: Mapping[str, Array], flips: Array, first: Any
) -> Array:
    """The spokes' coordinates, turned so as to undo the moves of the angles' locations.

    A rotated copula can follow any move. The others can follow only the flips.
    """
    if not priors.mirrors:
        return y
    moves = list(PI * flips)
    if y.size == 4:
        for i, *_ in priors.mirrors:
            name = f"loc_{i}"
            moves[i] = values[name] - biject_to(priors.sites[name].support)(first[name])
    h, j, k = to_hub_order(chart[0], [s * move for s, move in zip(chart[1:], moves, strict=True)])
    turn = unit(jnp.stack([h - j, h - k]))
    if y.size == 4:
        return jnp.stack(Point(*y.reshape(2, 2).T).times(turn), -1).ravel()
    zero = priors.phi.coordinates(Point(jnp.zeros(()), 0), 0.95)
    return jnp.where(turn.x < 0, 2 * zero - y, y)


def _unconstrain(step: Step, priors: Priors, marginals: Sequence[Any]) -> dict[str, Array]:
    """The sites' values for fitted marginals, moved inside their priors' supports."""

    signed = [m.concentration for m in priors.mirrors if m.signed]

    def site(marginal: Any, name: str, kind: str, key: str) -> Array:
        prior = priors.sites[key]
        if isinstance(prior, Tanh):
            return prior.coordinates(marginal._shape(), 0.95)
        value = getattr(marginal, name)
        if key in signed:
            return jnp.arctanh(jnp.minimum(value / prior.high, 1 - 1e-5))
        if kind == "angle" and not isinstance(prior, AnglePrior):
            # A prior on the line favours one of the turns.
            turns = value + TAU * jnp.arange(-1, 2, dtype=value.dtype)
            value = turns[prior.log_prob(turns).argmax()]
        free = biject_to(prior.support).inv(value)
        if hasattr(prior.support, "upper_bound") and hasattr(prior.support, "lower_bound"):
            free = jnp.clip(free, -12, 12)
        return jnp.where(jnp.isfinite(free), free, 0)

    return {
        f"{name}_{i}": site(marginal, name, kind, f"{name}_{i}")
        for i, marginal in enumerate(marginals)
        for name, kind in kinds(step.families[i]).items()
    }


def find_modes(step: Step, priors: Priors, columns: Sequence[Array], weights: Array) -> Modes:
    """Climb each chart's posterior from its IFM fit.

    The scores' outer product stands in for the Hessian. The result only sets where the chains start
    and the coordinates that they move in, so it need not be exact.
    """
    total, size = weights.sum(), step.form.num_params
    margins, u = step.fit_marginals(Rows(columns, weights / total))
    fits = margins.point.copula._search(u, ())
    sites = _unconstrain(step, priors, margins.point.marginals)
    _, unravel = ravel_pytree((jnp.zeros(size), sites))

    unflipped = jnp.zeros(len(columns), bool)

    def log_prior(theta: Array) -> Array:
        y, free = unravel(theta)
        reading = _mirror.read(priors, free, unflipped, sites)
        return log_prior_of_spokes(priors.phi, y) + reading.log_prior

    def climb(fit: TWCC) -> tuple[Array, Array, Array]:
        chart = jnp.concatenate([fit.hub[None], fit.signs])

        def sums(theta: Array, columns: Any, weights: Array) -> tuple[Array, ...]:
            def terms(theta: Array) -> tuple[Array, Array]:
                y, free = unravel(theta)
                values, flips, _ = _mirror.read(priors, free, unflipped, sites)
                model = build_margins(step, priors, values)
                y = turned(priors, chart, y, values, flips, sites)
                model = model._replace(
                    copula=build_copula(step.form.dependence, priors.phi, chart, y)
                )
                return (model._log_rows(columns),) * 2

            scores, values = jax.jacfwd(terms, has_aux=True)(theta)
            weighted = scores.T * weights[None]
            products = jnp.matmul(weighted, scores, precision="highest")
            return (weights * values).sum(), weighted.sum(1), products

        def evaluate(state: Array) -> tuple[Array, Array, Array]:
            value, slope, matrix = sum_blocks(lambda *a: sums(state, *a), columns, weights)
            prior_value, prior_slope, bend = second_order(log_prior, state)
            matrix += jnp.diag(abs(jnp.diag(bend)) + 100 * eps(state) * jnp.diag(matrix))
            return (value + prior_value) / total, (slope + prior_slope) / total, matrix / total

        spokes = jax.tree.map(lambda *a: jnp.stack(a), *map(poisson.to_disk, fit._spokes()))
        y = priors.phi.coordinates(spokes, 1 - 1e-6).ravel()[:size]
        theta = maximize(evaluate, ravel_pytree((y, sites))[0], max_steps=25).point
        value, _, matrix = evaluate(theta)
        return theta, value * total, _root(matrix * total)

    theta, value, root = lax.map(climb, fits.point)
    centre, free = jax.vmap(unravel)(theta)
    log_mass = priors.log_charts + value + jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1)
    log_mass = jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass)
    return Modes(free, centre, root, log_mass, jnp.maximum(fits.status, margins.status), sites)


def _root(precision: Array) -> Array:
    """The lower Cholesky factor of the inverse, whatever the parameters' units."""
    scale = lax.rsqrt(jnp.diag(precision))
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    # Reversing the order twice turns the inverse's factor from upper to lower.
    factor = jnp.linalg.cholesky((precision * jnp.outer(scale, scale))[::-1, ::-1])
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T[::-1, ::-1]
    root = scale[:, None] * root
    return jnp.where(jnp.isfinite(root).all(), root, identity)
