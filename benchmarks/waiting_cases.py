"""The work that `waiting.py` times. It runs as a script, on whichever version is on the path.

The arguments are a case's name and the folder of inputs. It prints one JSON object. Apart from
`fold=`, it uses only what the first release had.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import twcm_jax as tw

Figures = dict[str, object]
SEA_FAMILIES = ("wrapped_cauchy", "wrapped_cauchy", "weibull")


def clock(work: Callable[[], object]) -> tuple[object, Figures]:
    """The result, with its wall time and its CPU time, which includes that of child processes."""

    def cpu() -> float:
        return time.process_time() + sum(os.times()[2:4])

    wall, used = time.perf_counter(), cpu()
    result = jax.block_until_ready(work())
    return result, {"wall": time.perf_counter() - wall, "cpu": cpu() - used}


def warm(work: Callable[[], object]) -> tuple[object, Figures]:
    """`clock`, after a call that compiles."""
    clock(work)
    return clock(work)


def fitted(name: str, *args: str, **options: object) -> Callable[[Path], Figures]:
    """A warm `tw.fit` of one of the inputs. Its losses are minus the log-likelihoods."""

    def case(folder: Path) -> Figures:
        fit, times = warm(partial(tw.fit, np.load(folder / f"{name}.npy"), *args, **options))
        return times | {"losses": np.ravel(-fit.log_likelihood).tolist()}

    return case


def command(folder: Path, *, cached: bool) -> Figures:
    """A default `twcm fit`. Each version keeps a warm cache, and a cold run gets a new one."""
    cache = Path.cwd() / ("warm" if cached else f"cold-{os.getpid()}")
    words = [sys.executable, "-m", "twcm_jax", "fit", str(folder / "sea.csv"), "--json"]
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    run = partial(subprocess.run, words, env=env, stdout=subprocess.PIPE, check=True)
    if cached and not cache.exists():
        run()
    done, times = clock(run)
    return times | {"losses": [json.loads(done.stdout)["bic"]]}


def select(_: Path) -> Figures:
    best, times = clock(lambda: tw.select(tw.load_dataset("buoy")).best)
    return times | {"losses": [float(best.bic)]}


def lengths(folder: Path, *, work: str) -> Figures:
    """Data sets of different lengths from 1,100 to 2,000, one call each, compilation included."""
    sets = np.load(folder / ("sea.npy" if work == "fit_mixture" else "protein.npy"))
    rows = sets.reshape(-1, 3)
    parts = [rows[i : i + n] for i, n in enumerate(np.linspace(1100, 2000, 30).astype(int))]
    if work == "fit":
        found, times = clock(lambda: [tw.fit(x, "von_mises") for x in parts])
    elif work == "fit_mixture":
        key = jax.random.key(0)
        found, times = clock(lambda: [tw.fit_mixture(key, x, SEA_FAMILIES, 2) for x in parts])
    else:
        fits = [tw.fit(x, "von_mises") for x in (parts if work == "errors" else parts[:1])]
        if work == "errors":
            return clock(lambda: list(map(tw.standard_errors, fits, parts)))[1]
        return clock(lambda: list(map(fits[0].model.log_prob, parts)))[1]
    return times | {"losses": [-float(fit.log_likelihood) for fit in found]}


def gamma_draws(_: Path) -> Figures:
    model = tw.TWCM(tw.TWCC.from_rho((9.18, -1.17, -0.09)), tw.Gamma(3.0, 1.0))
    return warm(partial(model.sample, jax.random.key(0), 10**6))[1]


def mixture_bootstrap(folder: Path) -> Figures:
    key, data = jax.random.key(0), np.load(folder / "sea.npy")[:1326]
    fit = tw.fit_mixture(key, data, SEA_FAMILIES, 3)
    return warm(partial(tw.bootstrap, key, fit, data, num_resamples=50))[1]


CASES: dict[str, Callable[[Path], Figures]] = {
    "command_cold": partial(command, cached=False),
    "command_warm": partial(command, cached=True),
    "select": select,
    "lengths_fit": partial(lengths, work="fit"),
    "lengths_log_prob": partial(lengths, work="log_prob"),
    "lengths_errors": partial(lengths, work="errors"),
    "lengths_mixture": partial(lengths, work="fit_mixture"),
    "rotated": fitted("rotated", "von_mises", dependence="rotated"),
    "joint": fitted("protein", "von_mises", "joint"),
    "kato_jones": fitted("kato_jones", "kato_jones"),
    "gamma_draws": gamma_draws,
    "mixture_bootstrap": mixture_bootstrap,
    "folded": fitted("cylinder", SEA_FAMILIES, fold="linear"),
    "unfolded": fitted("cylinder", SEA_FAMILIES),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = CASES[sys.argv[1]](Path(sys.argv[2]))
    print(json.dumps(figures | {"package": tw.__file__}))
