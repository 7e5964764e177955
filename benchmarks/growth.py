"""Time and peak memory of an IFM fit as the data grow. Each size runs in its own process."""

import resource
import subprocess
import sys

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import begin, once, protein, report

SIZES = [(500, 2000), (5000, 2000), (20_000, 2000), (10**6,), (10**7,)]


def measure(shape: tuple[int, ...]) -> None:
    jax.config.update("jax_enable_x64", True)
    # Drawn in pieces, so that the peak is the fit's.
    data = np.empty((*shape, 3))
    for i, piece in enumerate(data.reshape(-1, 10**5, 3)):
        piece[:] = protein().sample(jax.random.key(i), len(piece))
    assert tw.fit(data, "von_mises").converged.all()
    time = once(lambda: tw.fit(data, "von_mises"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    limit = 1e9 + 3 * data.nbytes
    sizes = " x ".join(f"{n:,}" for n in shape)
    work = f"IFM, {sizes} rows: {time / data[..., 0].size * 1e9:.0f} ns a row"
    report(
        work, time, f"peak {peak / 1e9:.2f} GB (target at most {limit / 1e9:.2f})", peak <= limit
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(tuple(map(int, sys.argv[1:])))
    else:
        begin("Growth")
        for size in SIZES:
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", "benchmarks.growth", *map(str, size)], check=True)
