"""The posterior's term for each chart (a setting of the discrete choices), and their sum."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.form import Form
from twcm_jax._core.module import by_kind, take
from twcm_jax._core.observations import Rows, only_seen
from twcm_jax._fitting.engine.step import Step
from twcm_jax._models.twcm import TWCM
from twcm_jax._numerics.fusion import is_zero, stored
from twcm_jax.numpyro import _mirror
from twcm_jax.numpyro._points import Tanh
from twcm_jax.numpyro._priors import Priors, Sites, build_marginals, constrain, layout

T = TypeVar("T")
# A chart whose mass lies this many nats below the best is never evaluated.
_NEGLIGIBLE = 25.0


class Modes(NamedTuple):
    """A normal approximation to each chart's posterior, along a leading axis."""

    charts: Copula  # only their discrete choices matter
    log_prior: Array  # of those choices
    sites: Sites  # the marginals' sites, in the coordinates of `_mirror.read`
    centre: Array  # the copula's coordinates
    root: Array  # the lower Cholesky factor of the covariance of those, then of the sites
    log_mass: Array  # Laplace's approximation
    status: Array  # that of the IFM fit
    first: Sites  # the sites' coordinates at the IFM fit, which all charts share

    @property
    def live(self) -> Array:
        return self.log_mass >= self.log_mass.max() - _NEGLIGIBLE


def coordinates_of(form: Form, priors: Priors) -> Callable[[Array], Sites]:
    """The function that splits a copula's coordinates among its factors."""
    shapes = {
        name: biject_to(priors.factors[name].support).inverse_shape(shape)
        for name, (_, shape) in layout(form).factors.items()
    }
    return ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes.items()})[1]


def build_copula(priors: Priors, chart: Copula, values: Mapping[str, Array]) -> Copula:
    """The copula of this chart, given a draw from the prior of each of its factors."""
    drawn = ((name, prior, values[name]) for name, prior in priors.factors.items())
    return chart._with_factors({n: p.point(y) if isinstance(p, Tanh) else y for n, p, y in drawn})


def read_copula(
    form: Form, priors: Priors, chart: Copula, y: Array, moves: Array | None
) -> tuple[Copula, Array]:
    """The copula at the coordinates `y`, turned by `_mirror.moves`, and the log prior of `y`."""
    values, log_prior = {}, jnp.zeros(())
    for name, free in coordinates_of(form, priors)(y).items():
        prior = priors.factors[name]
        if moves is not None and isinstance(prior, Tanh):
            free = _mirror.turned(prior, free, -chart._turns(moves))
        values[name], density = constrain(prior, free)
        log_prior += density
    return build_copula(priors, chart, values), log_prior


def build_margins(step: Step, priors: Priors, values: Mapping[str, Array]) -> TWCM:
    """A model whose copula is still blank."""
    return step.assemble(build_marginals(step, priors, values), jnp.zeros(()))


def evaluate_margins(margins: TWCM, rows: Rows) -> tuple[Array, Sequence[Array]]:
    """Each row's log-density under independence, and the copula's coordinates."""
    parts = margins.marginals, rows.columns, margins._coordinates, margins._origins
    logs, u = zip(*by_kind(lambda marginal, *rest: marginal._evaluate(*rest), *parts), strict=True)
    return sum(only_seen(logs, rows.seen)), u  # type: ignore[return-value]


class Terms(NamedTuple):
    """All that the charts' terms depend on, at one point of the posterior."""

    priors: Priors
    modes: Modes
    rows: Rows  # of the copula's coordinates, with their weights as given
    z: Array  # the site "dependence"
    moves: Array | None

    def chart(self, form: Form, index: Array) -> tuple[Copula, Array]:
        """One chart's copula, and the log of its prior times its gain over independence."""
        modes, (u, weights, seen), size = self.modes, self.rows, len(self.z)
        chart, roots = take(modes.charts, index), modes.root[:, :size, :size]
        y = modes.centre[index] + (roots[index] * self.z[None]).sum(1)
        copula, log_prior = read_copula(form, self.priors, chart, y, self.moves)
        log_sizes = jnp.log(jnp.diagonal(roots, 0, 1, 2)).sum(1)
        log_prior += modes.log_prior[index] + log_sizes[index]
        if len(roots) > layout(form).num_charts:
            # A chart with several starts appears once for each. They share out its mass, so that
            # each point is counted once, and mostly by the start whose mode is nearest.
            solve = partial(jax.scipy.linalg.solve_triangular, lower=True)
            near = -(jax.vmap(solve)(roots, y[None] - modes.centre) ** 2).sum(1) / 2 - log_sizes
            twins = jax.vmap(chart._shares_chart)(modes.charts) & modes.live
            log_prior += near[index] - jax.nn.logsumexp(near, where=twins.at[index].set(True))
        return copula, log_prior + (weights * copula._log_link(u, seen, form.fold)).sum()

    def each(self, form: Form) -> tuple[Copula, Array]:
        """`chart` for all of them, along a leading axis. A negligible one has no weight."""

        def one(index: Array) -> tuple[Copula, Array]:
            def skipped() -> tuple[Copula, Array]:
                lowest = jnp.finfo(jnp.result_type(float)).min
                return take(self.modes.charts, index), jnp.asarray(lowest / 2)

            return lax.cond(self.modes.live[index], lambda: self.chart(form, index), skipped)

        return lax.map(one, jnp.arange(len(self.modes.log_mass)))

    def total(self, form: Form) -> Array:
        """The log of the sum over the charts. A sampler spends its time on this one's gradient."""
        if len(self.modes.log_mass) == 1:
            return self.chart(form, jnp.array(0))[1]
        return _total(
            form, self._replace(rows=self.rows._replace(columns=stored(self.rows.columns)))
        )


def _log_sum(modes: Modes, term: Callable[[Array], tuple[Array, T]], zero: T) -> tuple[Array, T]:
    """The log of the sum of exp `term` over the live charts, and the mean of its second part."""
    order = jnp.argsort(-modes.log_mass)

    def add(count: Array, sums: tuple[Array, T]) -> tuple[Array, T]:
        value, extra = term(order[count])
        total = jnp.logaddexp(sums[0], value)
        share = jnp.exp(value - total)

        def mix(old: Array, new: Array) -> Array:
            return jnp.where(share > 0, (1 - share) * old + share * new, old)

        return total, jax.tree.map(mix, sums[1], extra)

    return lax.fori_loop(0, modes.live.sum(), add, (jnp.asarray(-jnp.inf, float), zero))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(form: Form, terms: Terms) -> Array:
    return _log_sum(terms.modes, lambda index: (terms.chart(form, index)[1], ()), ())[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(form: Form, primals: tuple[Terms], tangents: tuple[Terms]) -> tuple[Array, Array]:
    # Reverse mode cannot run a loop whose length depends on the data, so the loop sums gradients.
    leaves, tree = jax.tree.flatten(primals[0])
    steps = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not is_zero(t)}
    moving = {i: leaves[i] for i in steps}

    def term(moving: dict[int, Array], index: Array) -> Array:
        return jax.tree.unflatten(tree, (dict(enumerate(leaves)) | moving).values()).chart(
            form, index
        )[1]

    zero = jax.tree.map(jnp.zeros_like, moving)
    value, slopes = _log_sum(primals[0].modes, partial(jax.value_and_grad(term), moving), zero)
    return value, sum(((slopes[i] * step).sum() for i, step in steps.items()), 0 * value)
