"""Does `fit_bayes` converge with its defaults? Run as `python -m studies.convergence`.

Name kinds of dependence as arguments to try others than the standard one, and data sets to try
only those.
"""

import sys

import jax
import numpy as np

import twcm_jax as tw
import twcm_jax.numpyro as tn
from benchmarks.timing import protein

KINDS = ("standard", "reflected", "rotated")


def main(words: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    sets = {
        "helix": (tw.load_dataset("helix"), "von_mises"),
        "buoy": (tw.load_dataset("buoy"), ("wrapped_cauchy", "wrapped_cauchy", "weibull")),
        "protein": (protein().sample(jax.random.key(0), 2000), "von_mises"),
    }
    if unknown := set(words) - {*sets, *KINDS}:
        sys.exit(f"unknown: {', '.join(unknown)}; use any of {', '.join([*sets, *KINDS])}")
    for dependence in [kind for kind in KINDS if kind in words] or ["standard"]:
        for name in [name for name in sets if name in words] or sets:
            result = tn.fit_bayes(jax.random.key(1), *sets[name], dependence=dependence)
            hubs = np.bincount(result.samples["hub"], minlength=3) / len(result.samples["hub"])
            print(
                f"\n== {name}, {dependence}: largest R-hat {max(result.r_hat.values()):.4f}, "
                f"smallest ESS {min(result.ess.values()):.0f}, {result.num_divergences} "
                f"divergences, hub probabilities {hubs.round(3)}\n{result}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
