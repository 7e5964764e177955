"""Effective samples a second on the helix subset. Run as `python -m benchmarks.bayes`.

The baseline is NumPyro's `SineBivariateVonMises` for (φ, ψ) times a von Mises for ω. Like
`fit_bayes`, it gets a start at the estimates, coordinates scaled to the posterior, a dense mass
matrix and a compiled run. Both run one short chain. Times include warm-up and exclude compilation.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import twcm_jax as tw
import twcm_jax.numpyro as tn
from benchmarks.timing import begin, once, report


def baseline(data: np.ndarray, warmup: int, draws: int) -> Callable[[], dict[str, Array]]:
    mean = np.exp(1j * data).mean(0)
    centre, offsets = np.angle(mean), np.angle(np.exp(1j * data) / mean[None])
    # The concentrated limit is a normal law, whose precision gives the start.
    precision = np.linalg.inv(np.cov(offsets[:, :2].T))
    kappa = np.r_[np.diag(precision), 1 / offsets[:, 2].var()]
    correlation = -precision[0, 1] / np.sqrt(kappa[0] * kappa[1])
    spread = offsets.std(0)

    def model() -> None:
        # A flat prior on the line stands for the uniform one on the circle, with no wall at ±π.
        shift = numpyro.sample("loc", dist.Normal(jnp.zeros(3)).to_event(1).mask(False))
        loc = centre + spread * shift
        k = numpyro.sample("concentration", dist.LogNormal(jnp.ones(3), 3.0).to_event(1))
        r = numpyro.sample("correlation", dist.Uniform(-1.0, 1.0))
        pair = dist.SineBivariateVonMises(
            loc[0], loc[1], k[0], k[1], weighted_correlation=r, validate_args=False
        )
        numpyro.sample("phi_psi", pair, obs=data[:, :2])
        numpyro.sample("omega", dist.VonMises(loc[2], k[2], validate_args=False), obs=data[:, 2])

    def run(key: Array) -> dict[str, Array]:
        start = {"loc": np.zeros(3), "concentration": kappa, "correlation": correlation}
        kernel = NUTS(
            model,
            step_size=0.5,
            dense_mass=True,
            inverse_mass_matrix=jnp.eye(7) * 2 / len(data),
            regularize_mass_matrix=False,
            init_strategy=init_to_value(values=start),
        )
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    return lambda: compiled(jax.random.key(0))


def measure(work: Callable[[], Any]) -> tuple[Any, float]:
    results = []
    time = once(lambda: results.append(work()) or results)
    return results[0], time


def smallest_ess(samples: dict[str, Any]) -> float:
    # Antithetic draws can make the estimate negative, which means that it is very large.
    sizes = np.hstack([effective_sample_size(np.asarray(a)[None]) for a in samples.values()])
    return float(sizes[sizes > 0].min())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warmup", type=int, default=150)
    parser.add_argument("--draws", type=int, default=250)
    parser.add_argument("--dependence", nargs="+", default=["standard"])
    options = parser.parse_args()
    begin(f"Bayesian fits of the helix subset: {options.warmup} + {options.draws} steps")
    data = np.asarray(tw.load_dataset("helix"))
    samples, time = measure(baseline(data, options.warmup, options.draws))
    theirs = smallest_ess(samples) / time
    report("SineBivariateVonMises times VonMises", time, f"{theirs:.1f} effective samples/s")

    for dependence in options.dependence:

        def fit(dependence: str = dependence) -> tn.BayesResult:
            sizes = {"num_chains": 1, "num_warmup": options.warmup, "num_samples": options.draws}
            return tn.fit_bayes(
                jax.random.key(0), data, "von_mises", dependence=dependence, **sizes
            )

        once(fit)
        result, time = measure(fit)
        draws = {name: a for name, a in result.samples.items() if "_" in name}
        ours = smallest_ess(draws | {"phi": abs(result.samples["phi"])}) / time
        ratio = f"{ours:.1f} effective samples/s, {ours / theirs:.1f}x"
        report(f"fit_bayes, von Mises, {dependence}", time, ratio, met=ours > theirs)


if __name__ == "__main__":
    main()
