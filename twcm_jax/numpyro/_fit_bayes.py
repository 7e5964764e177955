"""A Bayesian fit in one call."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.infer.hmc import HMCState, hmc

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_key
from twcm_jax.numpyro._bayes_model import BayesModel, complete, each, weigh
from twcm_jax.numpyro._bayes_result import BayesResult
from twcm_jax.numpyro._mirror import Reading

# A chart this many nats below the best may still matter, so a chain starts from its mode.
_RIVAL = 7.0
# No step towards a mirror image is tried if it lies this many nats down.
_HOPELESS = 25.0


def fit_bayes(
    key: Array,
    data: ArrayLike,
    marginals: Any,
    *,
    dependence: str = "standard",
    origin: Any = "mean",
    weights: ArrayLike | None = None,
    priors: Mapping[str, Any] | None = None,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 1000,
    target_accept_prob: float = 0.8,
) -> BayesResult:
    """Draw from the posterior of a TWCM by NUTS, with the hub and signs inferred too.

    Check the result's `converged` before you use it. A second call with the same shapes, families
    and kinds of prior compiles nothing.

    Args:
        data: shape (..., n, 3), a DataFrame or a `Dataset`, as for `twcm_jax.fit`. So are
            `marginals`, `dependence`, `origin` and `weights`.
        priors: NumPyro distributions that replace the defaults, by parameter: "concentration_1" for
            column 1, "concentration" for every column that has one, and "phi" for each of the
            hub's two pairs (for its modulus, if rotated). "hub" takes three probabilities, and
            "signs" four. By default angles, bounded parameters, φ, the hub and the signs are
            uniform, a von Mises κ is LogNormal(1, 3), other positive parameters are
            LogNormal(0, 4), and real ones are Cauchy(0, 10).
        num_warmup: the steps of each chain that tune the sampler, and are not kept.
        num_samples: the draws kept from each chain.
        target_accept_prob: raise it towards 1 if there are divergences.

    Raises:
        ValueError: for a bad shape, option or prior, and for bad values in one concrete data set.
    """
    counts = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
    for (name, count), least in zip(counts.items(), (1, 0, 4), strict=True):
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
            raise ValueError(f"{name} must be a whole number, at least {least}; got {count!r}")
    if not 0 < target_accept_prob < 1:
        raise ValueError(f"target_accept_prob must be between 0 and 1; got {target_accept_prob}")
    key = require_key(key)
    model = BayesModel(
        data, marginals, dependence=dependence, origin=origin, weights=weights, priors=priors
    )
    # The chains need neither of these, which would only cause another compilation.
    bare = model._replace(_names=None, _summed=())
    result = _sample(key, bare, float(target_accept_prob), *map(int, counts.values()))
    return result._replace(numpyro_model=model)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _sample(
    key: Array, model: BayesModel, target: float, chains: int, warmup: int, draws: int
) -> BayesResult:
    def one(key: Array, model: BayesModel) -> BayesResult:
        chain_key, chart_key, seed_key = jax.random.split(key, 3)
        drawn, statistics = _run_chains(chain_key, model, target, chains, warmup, draws)
        flat = jax.tree.map(lambda a: a.reshape(chains * draws, *a.shape[2:]), drawn)
        keys = jax.random.split(chart_key, chains * draws)
        return BayesResult._new(
            _seed=jax.random.bits(seed_key, dtype=jnp.uint32),
            model=complete(model, keys.shape[:1], keys, flat.values, flat.flips),
            numpyro_model=None,
            _statistics=statistics,
        )

    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
        return each(one, model.batch_shape, jax.random.split(key, model.batch_shape), model)


def _run_chains(
    key: Array, model: BayesModel, target: float, chains: int, warmup: int, draws: int
) -> tuple[Reading, dict[str, Array]]:
    """The sites' draws and the sampler's statistics, by chain.

    NumPyro's `MCMC` would compile again at each call, so this drives its kernel directly.
    """
    modes, size = model._modes, model._step.form.num_params
    order = jnp.argsort(-modes.log_mass)
    best = order[0]

    def flatten(chart: Array) -> tuple[Array, Any]:
        sites = model._free(chart)
        return ravel_pytree((sites.pop("dependence", jnp.zeros(0)), sites))

    # The chains move in coordinates in which the best chart's posterior is about standard normal.
    # "dependence" is one already, and the factor is triangular, so its rows are the identity's.
    mode, unravel = flatten(best)
    root = modes.root[best].at[:size].set(jnp.eye(size, len(mode)))

    def read(position: Array, flips: Array) -> Reading:
        z, sites = unravel(mode + (root * position[None]).sum(1))
        values, flips, log_prior = model._read(sites, flips)
        return Reading(values | {"dependence": z}, flips, log_prior)

    @jax.jit
    def potential(flips: Array, position: Array) -> Array:
        values, flips, log_prior = read(position, flips)
        return -log_prior - jax.nn.logsumexp(weigh(model, values, flips)[1])

    # An angle with no signed concentration reaches its mirror image by a Metropolis step.
    leapers = [m for m in model._priors.mirrors if not m.signed]
    columns = jnp.array([m.column for m in leapers], int)

    def concentrations(position: Array) -> Array:
        values = read(position, jnp.zeros(len(model._columns), bool)).values
        return jnp.array([values[m.concentration] if m.concentration else 0.0 for m in leapers])

    # A flip in effect negates a concentration, and the other parameters must follow it along the
    # ridge of the posterior. In these coordinates that ridge is the concentration's gradient.
    slopes = jax.jacfwd(concentrations)(jnp.zeros_like(mode))
    ridges = jnp.nan_to_num(slopes / (slopes * slopes).sum(1, keepdims=True))
    # The step leaves the concentration's own coordinate alone, so that it is its own inverse.
    moves = ridges @ root.T
    places = unravel(jnp.arange(len(mode), dtype=mode.dtype))[1]
    for i, m in enumerate(leapers):
        if m.concentration:
            moves = moves.at[i, places[m.concentration].astype(int)].set(0)
    ridges = jax.scipy.linalg.solve_triangular(root, moves.T, lower=True).T

    def leap(count: Array, carried: tuple[HMCState, Array]) -> tuple[HMCState, Array]:
        state, flips = carried
        key, accept_key = jax.random.split(state.rng_key)
        i = jnp.argsort(model._evidence[columns])[count]
        flipped = flips[columns[i]]
        other = flips.at[columns[i]].set(~flipped)
        z = state.z + jnp.where(flipped, 2, -2) * concentrations(state.z)[i] * ridges[i]
        energy, slope = jax.value_and_grad(potential, 1)(other, z)
        # Barker's rule, since Metropolis's would only alternate between two equal sides.
        accept = jax.random.logistic(accept_key) < state.potential_energy - energy
        state = state._replace(rng_key=key)
        moved = state._replace(z=z, potential_energy=energy, z_grad=slope)
        return lax.cond(accept, lambda: (moved, other), lambda: (state, flips))

    def chain(key: Array, chart: Array) -> tuple[Reading, dict[str, Array]]:
        key, jitter = jax.random.split(key)
        chart = jnp.where(modes.log_mass[chart] > modes.log_mass[best] - _RIVAL, chart, best)
        start = jax.scipy.linalg.solve_triangular(root, flatten(chart)[0] - mode, lower=True)
        # Starts wider apart than the posterior give R-hat its meaning.
        start += jax.random.uniform(jitter, start.shape, start.dtype, -2, 2)
        flips = jnp.zeros(len(model._columns), bool)
        begin, advance = hmc(potential_fn_gen=lambda flips: partial(potential, flips))
        options = {"step_size": 0.5, "dense_mass": True, "target_accept_prob": target}
        state = begin(start, warmup, model_args=(flips,), rng_key=key, **options)

        def turn(carried: tuple[HMCState, Array], _: None) -> tuple[Any, Any]:
            state, flips = advance(carried[0], carried[1:]), carried[1]
            if leapers:
                count = (model._evidence[columns] < _HOPELESS).sum()
                state, flips = lax.fori_loop(0, count, leap, (state, flips))
            return (state, flips), (state.z, flips, _statistics(state))

        history = lax.scan(turn, (state, flips), length=warmup + draws)[1]
        positions, flips, statistics = jax.tree.map(lambda a: a[warmup:], history)
        return jax.vmap(read)(positions, flips), statistics

    starts = jax.random.split(key, chains), order[jnp.arange(chains) % len(order)]
    # Chains run together all wait for the longest tree, which pays only on an accelerator.
    if jax.default_backend() == "cpu":
        return lax.map(lambda start: chain(*start), starts)
    return jax.vmap(chain)(*starts)


def _statistics(state: Any) -> dict[str, Array]:
    """One step's record, under ArviZ's names."""
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "acceptance_rate": state.accept_prob,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }
