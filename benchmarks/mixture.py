"""The paper's search over K = 2..5, ten starts each, on 1,326 draws from its Table 2."""

from functools import partial

import jax

import twcm_jax as tw
from benchmarks.timing import begin, once, report
from studies import table2

COUNTS = (2, 3, 4, 5)
TARGET = 5.0


def search(data: jax.Array) -> tw.FitResult:
    return tw.select(data, table2.FAMILIES, dependence="standard", num_components=COUNTS).best


def main() -> None:
    begin("Mixtures: K = 2..5, ten starts each, 1,326 rows")
    samples = [table2.mixture().sample(jax.random.key(seed), table2.ROWS) for seed in range(3)]
    report("first search", once(partial(search, samples[0])), "with compilation")
    # How long EM runs depends on the draws.
    for seed, data in enumerate(samples):
        time = once(partial(search, data))
        report(f"search, sample {seed}", time, f"target {TARGET:g} s", time < TARGET)


if __name__ == "__main__":
    main()
