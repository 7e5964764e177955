"""`fit_density` beside a spline flow, and large mixtures beside scikit-learn's.

These are CPU times, since the libraries use their threads differently. Each size of mixture runs in
its own process, so that the peak memory is its own.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import begin, report
from studies.data import Split, load_split

T = TypeVar("T")
POINTS, ITERATIONS = 10**5, 10
# Rows, angles and components. scikit-learn would need several GB for the last.
SIZES = [(12_445, 5, 64), (30_000, 6, 256), (300_000, 6, 256)]


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    result = jax.block_until_ready(work())
    return time.process_time() - start, result


def compare(work: str, ours: float, theirs: float, peer: str) -> None:
    ratio = f"{theirs / ours:.1f}x {peer} ({theirs * 1e3:.0f} ms)"
    report(work, ours, ratio, ours <= theirs, peer_seconds=theirs)


def beside_the_flow(split: Split) -> None:
    """Both sides are in float32, as a flow is by default."""
    import equinox as eqx

    from studies import peers

    key, x = jax.random.key(0), split.train.astype(np.float32)
    ours, result = timed(lambda: tw.fit_density(key, x, groups=split.groups))
    y = peers.Chart(x, split.circular, by_range=True)(x).astype(np.float32)
    theirs, (_, flow) = timed(lambda: peers.train_flow(y, split.groups, *peers.FLOWS[0]))
    compare(f"fit_density on {len(x):,} x {x.shape[1]}, with compilation", ours, theirs, "the flow")

    model, (x, y) = result.model, (np.resize(a, (POINTS, a.shape[1])) for a in (x, y))
    draw = eqx.filter_jit(lambda flow, key: flow.sample(key, (POINTS,)))
    pairs = {
        "score": (lambda: model.log_prob(x), lambda: peers.flow_log_prob(flow, y)),
        "draw": (lambda: model.sample(key, POINTS), lambda: draw(flow, key)),
    }
    for name, pair in pairs.items():
        # The first round compiles.
        ours, theirs = np.min([[timed(work)[0] for work in pair] for _ in range(3)][1:], axis=0)
        work = f"{name} {POINTS:,} rows, {model.num_components} components"
        compare(work, ours, theirs, "the flow")


def iterate(rows: int, angles: int, count: int) -> None:
    """EM in float64. Each side's time includes its k-means++ seeding."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    centres = rng.uniform(-np.pi, np.pi, (count, angles))
    x = rng.vonmises(centres[rng.integers(0, count, rows)], 8)
    options = {"prior": 4, "num_starts": 1, "max_steps": ITERATIONS}

    def fit() -> tw.FitResult:
        return tw.fit_mixture(jax.random.key(0), x, "stereographic_t", count, **options)

    assert timed(fit)[1].status == tw.Status.MAX_STEPS
    ours = timed(fit)[0] / ITERATIONS
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    work = f"one EM iteration, {rows:,} x {angles}, K = {count}"
    report(work, ours, f"peak {peak / 1e9:.2f} GB", peak_bytes=peak)
    if rows < POINTS:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        warnings.simplefilter("ignore", ConvergenceWarning)
        peer = GaussianMixture(count, tol=0, max_iter=ITERATIONS, init_params="k-means++")
        compare("  the same", ours, timed(lambda: peer.fit(x))[0] / ITERATIONS, "scikit-learn")


def main() -> None:
    begin("The best density, in CPU time")
    # These come first, since a process inherits its parent's peak memory.
    for size in SIZES:
        sys.stdout.flush()
        subprocess.run(
            [sys.executable, "-m", "benchmarks.best_density", *map(str, size)], check=True
        )
    jax.config.update("jax_enable_x64", False)
    if split := load_split("met"):
        beside_the_flow(split)


if __name__ == "__main__":
    if sys.argv[1:]:
        iterate(*map(int, sys.argv[1:]))
    else:
        main()
