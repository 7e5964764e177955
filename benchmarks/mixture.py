"""The paper's search over K = 2..5, ten starts each, on 1,326 draws from its Table 2."""

from functools import partial

import jax

import twcm_jax as tw
from benchmarks.timing import begin, once, report, seconds
from studies import table2

COUNTS = (2, 3, 4, 5)
TARGET = 5.0


def by_fits(data: jax.Array) -> list[tw.FitResult]:
    return [tw.fit_mixture(jax.random.key(0), data, table2.FAMILIES, k) for k in COUNTS]


def by_select(data: jax.Array) -> tw.FitResult:
    return tw.select(data, table2.FAMILIES, dependence="standard", num_components=COUNTS).best


def main() -> None:
    begin("Mixtures: K = 2..5, ten starts each, 1,326 rows")
    # How long EM runs depends on the draws, so the slowest of three samples is what counts.
    samples = [table2.mixture().sample(jax.random.key(seed), table2.ROWS) for seed in range(3)]
    for name, search in [("select", by_select), ("four calls of fit_mixture", by_fits)]:
        report(f"{name}, first call", once(partial(search, samples[0])), "with compilation")
        time = max(seconds(partial(search, data), repeats=1) for data in samples)
        report(f"{name}, slowest of 3 samples", time, f"target {TARGET:g} s", time < TARGET)


if __name__ == "__main__":
    main()
