"""NUTS on a `BayesModel`, with a Metropolis step between each angle's mirror images."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from numpyro.infer.hmc import HMCState, hmc

from twcm_jax._core.module import take
from twcm_jax.numpyro._bayes_model import BayesModel
from twcm_jax.numpyro._mirror import Reading

# A chart this many nats below the best may still matter, so a chain starts from its mode.
_RIVAL = 7.0
# No step towards a mirror image is tried if it lies this many nats down.
_HOPELESS = 25.0
# Warm-up first estimates the mass matrix from 25 draws. With more parameters than this, a full one
# is nearly singular, and every trajectory runs to its limit. The coordinates are whitened already.
_MOST_DENSE = 16

Statistics = dict[str, Array]
State = tuple[HMCState, Array]  # NumPyro's own, and each variable's flip


class _Target:
    """The posterior, in coordinates in which the best chart's is about standard normal."""

    def __init__(self, model: BayesModel) -> None:
        self.model, self.best = model, model._modes.log_mass.argmax()
        size = model._step.form.num_params
        self.mode, self.unravel = ravel_pytree(
            (jnp.zeros(size), take(model._modes.sites, self.best))
        )
        # "dependence" is standard already, and the factor is triangular, so its rows are unit ones.
        self.root = model._modes.root[self.best].at[:size].set(jnp.eye(size, len(self.mode)))
        self.unflipped = jnp.zeros(model._step.form.size, bool)
        self.potential = jax.jit(self._potential)

    def start(self, chart: Array) -> Array:
        modes = self.model._modes
        chart = jnp.where(modes.log_mass[chart] > modes.log_mass.max() - _RIVAL, chart, self.best)
        point = ravel_pytree((self.unravel(self.mode)[0], take(modes.sites, chart)))[0]
        return solve_triangular(self.root, point - self.mode, lower=True)

    def read(self, flips: Array, position: Array) -> Reading:
        z, sites = self.unravel(self.mode + (self.root * position[None]).sum(1))
        values, flips, log_prior = self.model._read(sites, flips)
        return Reading(values | {"dependence": z}, flips, log_prior)

    def _potential(self, flips: Array, position: Array) -> Array:
        values, flips, log_prior = self.read(flips, position)
        _, own, terms = self.model._terms(values, flips)
        return -(log_prior + own + terms.total(self.model._step.form))


def _leaps(target: _Target) -> Callable[[State], State]:
    """A Metropolis step for each angle that has no signed concentration to pass through."""
    leapers = [m for m in target.model._priors.mirrors if not m.signed]
    if not leapers:
        return lambda state: state
    columns = jnp.array([m.column for m in leapers])
    evidence = target.model._evidence[columns]

    def concentrations(position: Array) -> Array:
        values = target.read(target.unflipped, position).values
        return jnp.array([values[m.concentration] if m.concentration else 0.0 for m in leapers])

    # A flip in effect negates a concentration, and the other parameters must follow it along the
    # ridge of the posterior. In these coordinates that ridge is the concentration's gradient.
    slopes = jax.jacfwd(concentrations)(jnp.zeros_like(target.mode))
    moves = jnp.nan_to_num(slopes / (slopes * slopes).sum(1, keepdims=True)) @ target.root.T
    # The step leaves the concentration's own coordinate alone, so that it is its own inverse.
    places = target.unravel(jnp.arange(len(target.mode), dtype=target.mode.dtype))[1]
    for i, m in enumerate(leapers):
        if m.concentration:
            moves = moves.at[i, places[m.concentration].astype(int)].set(0)
    ridges, order = solve_triangular(target.root, moves.T, lower=True).T, jnp.argsort(evidence)

    def leap(count: Array, carried: State) -> State:
        (state, flips), i = carried, order[count]
        key, accept_key = jax.random.split(state.rng_key)
        flipped = flips[columns[i]]
        other = flips.at[columns[i]].set(~flipped)
        z = state.z + jnp.where(flipped, 2, -2) * concentrations(state.z)[i] * ridges[i]
        energy, slope = jax.value_and_grad(target.potential, 1)(other, z)
        # Barker's rule, since Metropolis's would only alternate between two equal sides.
        accept = jax.random.logistic(accept_key) < state.potential_energy - energy
        state = state._replace(rng_key=key)
        moved = state._replace(z=z, potential_energy=energy, z_grad=slope)
        return lax.cond(accept, lambda: (moved, other), lambda: (state, flips))

    return partial(lax.fori_loop, 0, (evidence < _HOPELESS).sum(), leap)


def run_chains(
    key: Array, model: BayesModel, acceptance: float, chains: int, warmup: int, draws: int
) -> tuple[Reading, Statistics]:
    """The draws and the sampler's statistics, by chain.

    NumPyro's `MCMC` would compile again at each call, so this drives its kernel directly.
    """
    target = _Target(model)
    leaps = _leaps(target)

    def chain(key: Array, chart: Array) -> tuple[Reading, Statistics]:
        key, jitter = jax.random.split(key)
        start = target.start(chart)
        # Starts wider apart than the posterior give R-hat its meaning.
        start += jax.random.uniform(jitter, start.shape, start.dtype, -2, 2)
        begin, advance = hmc(potential_fn_gen=lambda flips: partial(target.potential, flips))
        dense = len(start) <= _MOST_DENSE
        options = {"step_size": 0.5, "dense_mass": dense, "target_accept_prob": acceptance}
        state = begin(start, warmup, model_args=(target.unflipped,), rng_key=key, **options)

        def turn(carried: State, _: None) -> tuple[State, tuple[Array, Array, Statistics]]:
            state, flips = leaps((advance(carried[0], carried[1:]), carried[1]))
            return (state, flips), (flips, state.z, _statistics(state))

        history = lax.scan(turn, (state, target.unflipped), length=warmup + draws)[1]
        flips, positions, statistics = jax.tree.map(lambda a: a[warmup:], history)
        return jax.vmap(target.read)(flips, positions), statistics

    order = jnp.argsort(-model._modes.log_mass)
    starts = jax.random.split(key, chains), order[jnp.arange(chains) % len(order)]
    # Chains run together all wait for the longest tree, which pays only on an accelerator.
    if jax.default_backend() == "cpu":
        return lax.map(lambda start: chain(*start), starts)
    return jax.vmap(chain)(*starts)


def _statistics(state: HMCState) -> Statistics:
    """One step's record, under ArviZ's names."""
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "acceptance_rate": state.accept_prob,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }
