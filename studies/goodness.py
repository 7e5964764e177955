"""The size and power of `goodness_of_fit`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import twcm_jax as tw
from benchmarks.timing import protein

ROWS, SETS = 200, 200
MARGINALS = [tw.VonMises(0.0, 2.0), tw.VonMises(1.0, 5.0), tw.VonMises(3.0, 1.0)]


def draws(model: Any, sets: int = SETS) -> Callable[[int], np.ndarray]:
    return lambda seed: np.asarray(model.sample(jax.random.key(seed), (sets, ROWS)))


def gaussian_copula(correlation: float, seed: int) -> np.ndarray:
    matrix = correlation + (1 - correlation) * np.eye(3)
    z = np.random.default_rng(seed).multivariate_normal(np.zeros(3), matrix, (SETS, ROWS))
    return np.stack([m.icdf(p) for m, p in zip(MARGINALS, stats.norm.cdf(z).T, strict=True)]).T


def heavy_tails(seed: int) -> np.ndarray:
    x = np.array(draws(tw.TWCM(tw.TWCC.from_phi([0.5, 0.3]), MARGINALS))(seed))
    x[..., 0] = tw.WrappedCauchy(0.0, 0.7).icdf(MARGINALS[0].cdf(x[..., 0]))
    return x


def report(label: str, draw: Any, fit: Any, batches: int, resamples: int) -> None:
    """The share of p-values at or below 0.05 and 0.10, both of which they can equal."""
    found = []
    for seed in range(batches):
        data, key = draw(seed), jax.random.key(1000 + seed)
        found.append(tw.goodness_of_fit(key, fit(data), data, num_resamples=resamples).p_value)
    p = np.concatenate(found)
    tested = p[~np.isnan(p)]
    rates = " | ".join(f"{100 * np.mean(tested <= level + 1e-9):.1f}%" for level in (0.05, 0.1))
    print(f"| {label} | {len(tested)} of {len(p)} | {resamples} | {rates} |", flush=True)


def main() -> None:
    standard = partial(tw.fit, marginals="von_mises")

    def joined(phi: Any, **options: Any) -> Any:
        return draws(tw.TWCM(tw.TWCC.from_phi(phi, **options), MARGINALS))

    print("| Size | Data sets tested | Resamples | Rejected at 5% | At 10% |")
    report("the paper's protein fit", draws(protein()), standard, 5, 19)
    report("independent angles", joined([0.0, 0.0]), standard, 5, 19)
    cylinder = [tw.WrappedCauchy(0.0, 0.5), tw.VonMises(1.0, 2.0), tw.Weibull(2.0, 1.5)]
    rotated = tw.TWCM(tw.TWCC.from_phi([0.4 + 0.3j, -0.4j], 2, signs=[1, -1, 1]), cylinder)
    fit = partial(tw.fit, marginals=list(map(type, cylinder)), dependence="rotated")
    report("rotated, with a linear variable", draws(rotated), fit, 2, 19)
    apart = [tw.VonMises([-1.0, 2.0], [8.0, 4.0])] * 3
    mixture = tw.Mixture([0.6, 0.4], tw.TWCM(tw.TWCC.from_phi([0.5, 0.3]), apart))

    def two(data: np.ndarray) -> Any:
        return tw.fit_mixture(jax.random.key(0), data, "von_mises", 2, num_starts=1)

    report("two components", draws(mixture), two, 1, 19)

    print("| Power | Data sets tested | Resamples | Rejected at 5% | At 10% |")
    for label, draw in {
        "Gaussian copula, correlation 0.3": partial(gaussian_copula, 0.3),
        "Gaussian copula, correlation 0.6": partial(gaussian_copula, 0.6),
        "one spoke reflected, φ = 0.3": joined([0.5, 0.3], signs=[1, 1, -1]),
        "one spoke turned by 0.5 rad, φ = 0.3": joined([0.5, 0.3 * np.exp(0.5j)]),
        "one wrapped Cauchy marginal": heavy_tails,
        "two components": draws(mixture),
    }.items():
        report(label, draw, standard, 1, 39)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
