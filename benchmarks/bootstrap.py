"""The paper's bootstrap, against the fits that it cannot avoid."""

from functools import partial

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import begin, protein, report, seconds

COUNT, ROWS = 1000, 2000


def main() -> None:
    begin("Uncertainty")
    key = jax.random.key(0)
    sets = protein().sample(key, (COUNT, ROWS))
    fits = seconds(lambda: tw.fit(sets, "von_mises"), 3)
    report(f"fit {COUNT} data sets of {ROWS} rows", fits)
    data = sets[0]
    result = tw.fit(data, "von_mises")
    variants = {
        "": {},
        ", in blocks of 50": {"block_length": 50},
        ", with weights": {"weights": np.ones(ROWS)},
    }
    for label, options in variants.items():
        time = seconds(partial(tw.bootstrap, key, result, data, num_resamples=COUNT, **options), 3)
        ratio = f"{time / fits:.2f} times the fits (target: at most 2)"
        report(f"bootstrap, {COUNT} resamples{label}", time, ratio, time <= 2 * fits)
    report("sandwich errors of one fit", seconds(lambda: tw.standard_errors(result, data)))


if __name__ == "__main__":
    main()
