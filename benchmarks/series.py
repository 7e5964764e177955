"""Time and peak memory of the time series models against the length of a series.

`python -m benchmarks.series` scores, decodes and samples; `python -m benchmarks.series fits` fits.
Memory is the compiled program's own count: its inputs, outputs and scratch space.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import twcm_jax as tw
from benchmarks import timing


def measure(name: str, length: int, work: Callable[..., Any], *args: Any, slow: bool) -> None:
    program = jax.jit(work).lower(*args).compile()
    used: Any = program.memory_analysis()
    size = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    results = []
    call = partial(program, *args)
    time = (
        timing.once(lambda: results.append(call()) or results) if slow else timing.seconds(call, 3)
    )
    figures = f"{time / length * 1e6:6.2f} µs a step, {size / 1e6:7.1f} MB"
    outcome = "".join(f", {result.reason}" for result in results)
    timing.report(f"{name}, {length:,} steps", time, figures + outcome)


def main(fits: bool) -> None:
    timing.begin("Time series: von Mises marginals, three states, 1% of the steps missing")
    key, rng = jax.random.key(0), np.random.default_rng(0)
    ar2 = tw.AR2(tw.TWCC.from_phi([0.8, 0.6]), tw.VonMises(1.0, 2.0))
    marginals = [tw.VonMises(np.roll([-2.0, 0.0, 2.0], i), 3.0) for i in range(3)]
    emissions = tw.TWCM(tw.TWCC.from_phi([0.5, -0.3], [0, 1, 2]), marginals)
    hmm = tw.HMM(np.ones(3), 0.01 + np.eye(3), emissions)
    tasks: list[tuple[Any, dict[str, Callable[..., Any]]]] = [
        (ar2, {"log_prob": tw.AR2.log_prob, "gradient": jax.grad(tw.AR2.log_prob)}),
        (
            hmm,
            {
                "log_prob": tw.HMM.log_prob,
                "state probabilities": tw.HMM.state_probabilities,
                "most likely path": tw.HMM.most_likely_path,
            },
        ),
    ]
    if fits:
        tasks = [
            (ar2, {"fit": lambda _, x: tw.fit_ar2(x, "von_mises")}),
            (hmm, {"fit": lambda _, x: tw.fit_hmm(key, x, "von_mises", 3)}),
        ]
    for model, works in tasks:
        label = type(model).__name__
        series = np.array(model.sample(key, length=10**6))
        series[rng.random(10**6) < 0.01] = np.nan
        lengths = (10**5, 10**6) if fits else (10**4, 10**5, 10**6)
        for name, work in works.items():
            for length in lengths:
                measure(f"{label} {name}", length, work, model, series[:length], slow=fits)
        for length in () if fits else lengths[1:]:
            sample = partial(type(model).sample, length=length)
            measure(f"{label} sample", length, sample, model, key, slow=False)


if __name__ == "__main__":
    main("fits" in sys.argv[1:])
