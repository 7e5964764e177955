"""Simulation-based calibration of `fit_bayes`. Run as `python -m studies.calibration`.

Each replicate draws a model from the default priors and data from that model, and ranks the truth
among the posterior draws. If the posterior is right, every rank is uniform. The first table holds
every replicate that has draws, whatever its diagnostics say.
"""

import argparse

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn
from twcm_jax._core.text import table

ROWS, KEPT, BINS = 50, 99, 10


def quantities(model: tw.TWCM, data: Array) -> dict[str, Array]:
    copula, found = model.copula, {}
    for i, marginal in enumerate(model.marginals):
        found |= {f"{name}_{i}": getattr(marginal, name) for name in marginal.parameters}
    for i, pair in enumerate(("12", "13", "23")):
        found[f"phi_{pair}"] = copula.phi[..., i].real
        if copula.dependence == "rotated":
            found[f"phi_{pair}, imaginary"] = copula.phi[..., i].imag
    found["hub"] = copula.hub
    if copula.dependence != "standard":
        found["signs"] = 2 * copula.signs[..., 1] + copula.signs[..., 2]
    # It depends on the data, so it would expose a sampler that only returned the prior.
    return found | {"log-likelihood": model.log_prob(data[:, None]).sum(0)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", default="wrapped_cauchy")
    parser.add_argument("--dependence", default="standard")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--thinning", type=int, default=5)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)
    spec = {"marginals": options.family, "dependence": options.dependence}

    @jax.jit
    def replicate(key: Array) -> tuple[tn.BayesResult, dict[str, Array], dict[str, Array]]:
        prior_key, data_key, fit_key = jax.random.split(key, 3)
        # The priors do not depend on the data, so any will do here.
        template = tn.BayesModel(jax.random.normal(key, (ROWS, 3)), **spec)
        truth = handlers.seed(template.prior, prior_key)()
        data = truth.sample(data_key, ROWS)
        sizes = {"num_warmup": options.warmup, "num_samples": KEPT * options.thinning}
        result = tn.fit_bayes(fit_key, data, num_chains=1, **spec, **sizes)
        kept = result.model[:: options.thinning]
        return result, quantities(truth[None], data), quantities(kept, data)

    ranks: dict[str, list[int]] = {}
    diverged, refused, mixed = 0, 0, []
    for key in jax.random.split(jax.random.key(options.seed), options.replicates):
        result, true, drawn = jax.device_get(replicate(key))
        if np.isnan(drawn["log-likelihood"]).any():
            refused += 1
            continue
        diverged += bool(result.num_divergences)
        mixed.append(min(result.ess.values()) >= KEPT)
        for name, values in drawn.items():
            below, tied = (values < true[name]).sum(), (values == true[name]).sum()
            ranks.setdefault(name, []).append(below + rng.integers(tied + 1))

    print(f"{vars(options)}\n{diverged} had a divergence, and {refused} were flagged with no draws")
    show({name: np.array(found) for name, found in ranks.items()})
    print(f"\nThe {sum(mixed)} with at least as many effective samples as the {KEPT} ranked draws")
    show({name: np.array(found)[mixed] for name, found in ranks.items()})


def show(ranks: dict[str, np.ndarray]) -> None:
    rows = [["quantity", "ranks by tenth", "chi-square p", "in central 90%"]]
    for name, found in ranks.items():
        counts = np.bincount(found * BINS // (KEPT + 1), minlength=BINS)
        covered, p = np.mean((found >= 5) & (found < 95)), stats.chisquare(counts).pvalue
        rows.append([name, " ".join(f"{c:3d}" for c in counts), f"{p:.3f}", f"{covered:.3f}"])
    print(table(rows))


if __name__ == "__main__":
    main()
