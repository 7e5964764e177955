"""A Bayesian fit in one call."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.form import DEFAULT
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_key
from twcm_jax._fitting.engine.step import Marginals
from twcm_jax._models.twcm import Origin
from twcm_jax.numpyro._bayes_model import BayesModel, complete, each
from twcm_jax.numpyro._bayes_result import BayesResult
from twcm_jax.numpyro._chains import run_chains
from twcm_jax.numpyro._priors import Given


def fit_bayes(
    key: Array,
    data: ArrayLike,
    marginals: Marginals,
    *,
    copula: str | type[Copula] = DEFAULT,
    dependence: str = "standard",
    fold: bool | str | Sequence[bool] = False,
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
    missing: str = "raise",
    priors: Given | None = None,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 1000,
    target_accept_prob: float = 0.8,
) -> BayesResult:
    """Draw from the posterior of a TWCM by NUTS, with the hub and signs inferred too.

    Check the result's `converged` before you use it. A second call with the same shapes, families
    and kinds of prior compiles nothing.

    Args:
        data: shape (..., n, d), a DataFrame or a `Dataset`, as for `twcm_jax.fit`. So are
            `marginals`, `copula`, `dependence`, `fold`, `origin`, `weights` and `missing`.
        priors: NumPyro distributions that replace the defaults, by parameter: "concentration_1" for
            column 1, and "concentration" for every column that has one. The wrapped Cauchy copula
            takes "phi" for each pair with the hub (for its modulus, if rotated), or with four or
            more variables "strength", for Σ|aⱼ/aₕ|; "hub" and "signs" take probabilities. The
            Gaussian copula takes an `LKJ` as "correlation". By default angles, bounded parameters
            and these copulas are uniform, a von Mises κ is LogNormal(1, 3), other positive
            parameters are LogNormal(0, 4), and real ones are Cauchy(0, 10).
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
        data,
        marginals,
        copula=copula,
        dependence=dependence,
        fold=fold,
        origin=origin,
        weights=weights,
        missing=missing,
        priors=priors,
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
        drawn, statistics = run_chains(chain_key, model, target, chains, warmup, draws)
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
