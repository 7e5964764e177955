"""The paper's Table 1, on simulated data: draws of its protein fit. Its own are not public."""

from typing import Any

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import protein
from twcm_jax._core.text import table

ROWS, SEEDS = 2000, 4
# Each row's published log-likelihood, AIC, BIC and number of parameters.
PUBLISHED: dict[Any, tuple[int, ...]] = {
    "uniform": (-7920, 15843, 15855, 2),
    "wrapped_cauchy": (1131, -2247, -2202, 8),
    "cardioid": (-3495, 7005, 7050, 8),
    "von_mises": (2046, -4076, -4031, 8),
    "kato_jones": (1395, -2762, -2684, 14),
    0: (-11027, 22055, 22055, 0),
    1: (-6923, 13874, 13953, 14),
    2: (-4582, 9268, 9559, 52),
    3: (-2984, 6220, 6926, 126),
    4: (-1811, 4118, 5507, 248),
    5: (-921, 2702, 5111, 430),
    6: (-231, 1829, 5660, 684),
    7: (315, 1414, 7138, 1022),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x = np.stack([protein().sample(jax.random.key(seed), ROWS) for seed in range(SEEDS)])
    print(f"SIMULATED data: the mean over {SEEDS} sets of {ROWS} draws of the paper's protein fit")
    header = "model|log-lik.|range|paper|AIC|paper|BIC|paper|p|paper|converged|on an edge"
    rows, winners = [header.split("|")], {}
    for model, published in PUBLISHED.items():
        is_twcm = isinstance(model, str)
        result = jax.device_get(tw.fit(x, model) if is_twcm else tw.fit_mnnts(x, model))
        name = f"TWCM, {model}" if is_twcm else f"MNNTS {(model,) * 3}"
        figures = result.log_likelihood, result.aic, result.bic, result.num_params
        cells = [f"{np.mean(v):.0f}" for pair in zip(figures, published, strict=True) for v in pair]
        cells.insert(1, f"{figures[0].min():.0f} to {figures[0].max():.0f}")
        rows.append([name, *cells, str(result.converged.sum()), str(result.at_boundary.sum())])
        winners[name] = np.array([-figures[0], *figures[1:3]])
    print(table(rows, right=range(1, 12)))
    best = np.array(list(winners))[np.argmin(list(winners.values()), axis=0)]
    for criterion, names in zip(("log-likelihood", "AIC", "BIC"), best, strict=True):
        print(f"best by {criterion}, in each set: {'; '.join(names)}")


if __name__ == "__main__":
    main()
