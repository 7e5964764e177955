"""Does BIC find the four components of the paper's Table 2, and are their marginals recovered?"""

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import twcm_jax as tw
from studies import table2
from twcm_jax._core.text import table

COUNTS = (2, 3, 4, 5)
NAMES = ("weight", "wind loc", "wind conc.", "wave loc", "wave conc.", "scale", "shape")


def parameters(mixture: tw.Mixture) -> np.ndarray:
    """A row for each of `NAMES`, and a column for each component."""
    wind, wave, height = mixture.components.marginals
    angles = [p for m in (wind, wave) for p in (m.loc % (2 * np.pi), m.concentration)]
    return np.array([mixture.weights, *angles, height.scale, height.concentration])


def errors(fitted: tw.Mixture, truth: tw.Mixture, data: jax.Array) -> np.ndarray:
    """Estimate minus truth, once each true component is paired with the one that has its rows."""
    overlap = np.asarray(truth.responsibilities(data)).T @ np.asarray(fitted.responsibilities(data))
    found = parameters(fitted)[:, linear_sum_assignment(-overlap)[1]] - parameters(truth)
    found[[1, 3]] = np.angle(np.exp(1j * found[[1, 3]]))
    return found


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    truth, misses = table2.mixture(), []
    rows = [["seed", *(f"BIC, K = {k}" for k in COUNTS), "BIC picks", "select picks", "over truth"]]
    for seed in range(10):
        data = truth.sample(jax.random.key(seed), table2.ROWS)
        found = tw.select(data, table2.FAMILIES, dependence="standard", num_components=COUNTS)
        fits = {c.num_components: c for c in found.candidates}
        misses.append(errors(fits[4].result.model, truth, data))
        rows.append(
            [
                str(seed),
                *(f"{fits[k].bic:.0f}" + " failed" * bool(fits[k].reason) for k in COUNTS),
                str(min(COUNTS, key=lambda k: (bool(fits[k].reason), fits[k].bic))),
                str(found.best.model.num_components),
                f"{fits[4].log_likelihood - truth.log_prob(data).sum():.1f}",
            ]
        )
    print(table(rows, right=range(8)))
    print("\nTruth (root mean square error over the seeds), with K = 4")
    pairs = zip(NAMES, parameters(truth), np.sqrt(np.mean(np.square(misses), 0)), strict=True)
    rows = [
        [name, *(f"{a:.3f} ({b:.3f})" for a, b in zip(true, error, strict=True))]
        for name, true, error in pairs
    ]
    print(table([["", *(f"cluster {k + 1}" for k in range(4))], *rows]))


if __name__ == "__main__":
    main()
