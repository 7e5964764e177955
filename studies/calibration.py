"""Simulation-based calibration of `fit_bayes`. Run as `python -m studies.calibration`.

Each replicate draws a model from the default priors and data from that model, and ranks the truth
among the posterior draws. If the posterior is right, every rank is uniform. The first table holds
every replicate that has draws, whatever its diagnostics say.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn
from twcm_jax._core.text import table

ROWS, KEPT, BINS = 50, 99, 10


class Replicate(NamedTuple):
    ranks: dict[str, int]  # of the truth among the draws; empty if the fit gave none
    least_ess: float
    divergences: int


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
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--thinning", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--record", type=Path, help="keep each replicate here, and resume from it")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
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

    def measure(index: int) -> Replicate:
        key = jax.random.fold_in(jax.random.key(options.seed), index)
        result, true, drawn = jax.device_get(replicate(key))
        if np.isnan(drawn["log-likelihood"]).any():
            return Replicate({}, 0.0, 0)
        rng = np.random.default_rng([options.seed, index])
        ranks = {
            name: int((values < true[name]).sum() + rng.integers((values == true[name]).sum() + 1))
            for name, values in drawn.items()
        }
        return Replicate(ranks, float(min(result.ess.values())), int(result.num_divergences))

    settings = {k: v for k, v in vars(options).items() if k not in ("record", "replicates")}
    done = resume(options.record, settings)[: options.replicates]
    for index in range(len(done), options.replicates):
        done.append(measure(index))
        if options.record:
            with options.record.open("a") as file:
                print(json.dumps(done[-1]), file=file)

    ranked = [each for each in done if each.ranks]
    print(f"{settings}\nOf {len(done)} replicates, {len(done) - len(ranked)} were flagged with no")
    print(f"draws, and {sum(each.divergences > 0 for each in ranked)} had a divergence")
    show(ranked)
    mixed = [each for each in ranked if each.least_ess >= KEPT]
    print(f"\nThe {len(mixed)} with at least as many effective samples as the {KEPT} ranked draws")
    show(mixed)


def resume(record: Path | None, settings: dict[str, object]) -> list[Replicate]:
    """The replicates of an earlier run. A record's first line holds its settings."""
    if record is None:
        return []
    if not record.exists():
        record.write_text(json.dumps(settings) + "\n")
    first, *rest = map(json.loads, record.read_text().splitlines())
    if first != settings:
        raise SystemExit(f"{record} was made with other settings: {first}")
    return [Replicate(*each) for each in rest]


def show(replicates: list[Replicate]) -> None:
    rows = [["quantity", "ranks by tenth", "chi-square p", "in central 90%"]]
    for name in replicates[0].ranks if replicates else ():
        found = np.array([each.ranks[name] for each in replicates])
        counts = np.bincount(found * BINS // (KEPT + 1), minlength=BINS)
        covered, p = np.mean((found >= 5) & (found < 95)), stats.chisquare(counts).pvalue
        rows.append([name, " ".join(f"{c:3d}" for c in counts), f"{p:.3f}", f"{covered:.3f}"])
    print(table(rows))


if __name__ == "__main__":
    main()
