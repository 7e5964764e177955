"""How long users wait, beside the first release in the same run.

Each case runs in a new process with no compilation cache. The two versions take turns, and the best
time of each counts. On a busy machine, read the ratio of CPU times.
"""

import argparse
import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import twcm_jax as tw
from benchmarks.timing import begin, protein, report
from studies import table2

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "04268f6"
BUOY_YEAR = Path(os.environ.get("TWCM_DATA", ROOT.parent / "shared/data"), "ndbc_44014_2016.csv")


class Case(NamedTuple):
    title: str
    target: float
    """How many times faster than the release it should be."""
    twin: str | None = None
    """A case of this version to compare with instead. The target is then the most it may cost."""


CASES = {
    "command_cold": Case("default twcm fit of the sea data, empty cache", 3),
    "command_warm": Case("default twcm fit of the sea data, warm cache", 4),
    "select": Case("tw.select on the shipped buoy, first call", 2),
    "lengths_fit": Case("30 lengths from 1,100 to 2,000: fit", 8),
    "lengths_log_prob": Case("30 lengths: log_prob", 8),
    "lengths_errors": Case("30 lengths: standard_errors", 8),
    "lengths_mixture": Case("30 lengths: fit_mixture, K = 2", 8),
    "rotated": Case("rotated IFM, 500 data sets of 2,000", 2),
    "joint": Case("joint MLE, 500 data sets of 2,000", 1.7),
    "kato_jones": Case("Kato-Jones IFM, 500 data sets of 2,000", 8),
    "gamma_draws": Case("1e6 draws with three gamma marginals", 8),
    "mixture_bootstrap": Case("50 resamples of a mixture, K = 3, 1,326 rows", 5),
    "folded": Case("folded IFM, 500 data sets of 2,000", 3, twin="unfolded"),
}


class Run(NamedTuple):
    wall: float
    cpu: float
    losses: list[float]
    """BICs, or minus the log-likelihoods, so that a faster fit can be seen to be no worse."""


def export_release(folder: Path) -> bool:
    """Whether the release's source could be put in the folder. A shallow clone lacks it."""
    try:
        command = ["git", "-C", str(ROOT), "archive", RELEASE, "twcm_jax"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


def write_inputs(folder: Path, names: list[str]) -> str:
    """Write the data that both versions read, and say where the sea data came from."""
    sets = (500, 2000)
    regimes, base = table2.mixture(), protein()
    rotated = tw.TWCC.from_phi([0.3 + 0.1j, -0.2j], signs=(1, -1, 1))
    sea_marginals = [tw.WrappedCauchy(2.0, 0.7), tw.WrappedCauchy(2.5, 0.6), tw.Weibull(1.5, 2.0)]
    models = {
        "protein": (base, ("joint", "lengths_fit", "lengths_log_prob", "lengths_errors")),
        "rotated": (tw.TWCM(rotated, base.marginals), ("rotated",)),
        "kato_jones": (tw.TWCM(base.copula, tw.KatoJones(1.0, 0.5, 0.6, 0.4)), ("kato_jones",)),
        "cylinder": (tw.TWCM(tw.TWCC.from_phi([0.5, 0.3]), sea_marginals), ("folded",)),
    }
    for name, (model, users) in models.items():
        if set(users) & set(names):
            np.save(folder / f"{name}.npy", model.sample(jax.random.key(0), sets))
    columns = "wind_dir,wave_dir,wave_height"
    if BUOY_YEAR.exists():
        sea, source = tw.read(BUOY_YEAR, columns).values[::3], f"every third of {BUOY_YEAR.name}"
    else:
        sea, source = regimes.sample(jax.random.key(0), 3000), "simulated from four regimes"
    np.save(folder / "sea.npy", sea)
    table = np.column_stack([np.rad2deg(sea[:, :2]) % 360, sea[:, 2]])
    np.savetxt(folder / "sea.csv", table, "%.6g", ",", header=columns, comments="")
    return f"{len(sea):,} rows, {source}"


def run(name: str, source: Path, inputs: Path, scratch: Path) -> Run:
    """One case in a new process, on the package in the folder `source`."""
    caches = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE")
    env = {key: value for key, value in os.environ.items() if not key.startswith(caches)}
    scratch.mkdir(exist_ok=True)
    # -P keeps the script's own folder off the path.
    command = [sys.executable, "-P", str(ROOT / "benchmarks/waiting_cases.py"), name, str(inputs)]
    env["PYTHONPATH"] = str(source)
    done = subprocess.run(command, env=env, cwd=scratch, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout)
    assert Path(found["package"]).is_relative_to(source), f"timed {found['package']} by mistake"
    return Run(found["wall"], found["cpu"], found.get("losses", []))


def best(runs: list[Run]) -> Run:
    return Run(min(r.wall for r in runs), min(r.cpu for r in runs), runs[0].losses)


def measure(name: str, folder: Path, repeats: int, *, alone: bool) -> None:
    case = CASES[name]
    rivals = [(name, ROOT, "now")]
    if case.twin:
        rivals.append((case.twin, ROOT, "now"))
    elif not alone:
        rivals.append((name, folder / "release", "then"))
    rounds = [
        [run(work, source, folder, folder / scratch) for work, source, scratch in rivals]
        for _ in range(repeats)
    ]
    ours, *others = (best(list(runs)) for runs in zip(*rounds, strict=True))
    figures = {"cpu_seconds": ours.cpu}
    note, met = f"{ours.cpu:.2f} s of CPU", None
    for theirs in others:
        figures |= {"rival_seconds": theirs.wall, "rival_cpu_seconds": theirs.cpu}
        note, met = judge(case, ours, theirs)
    report(case.title, ours.wall, note + " ", met, **figures)


def judge(case: Case, ours: Run, theirs: Run) -> tuple[str, bool]:
    """The comparison in words, and whether the target is met by fits that are no worse."""
    wall, cpu = theirs.wall / ours.wall, theirs.cpu / ours.cpu
    if case.twin:
        note = f"{1 / wall:.1f}x {case.twin}, CPU {1 / cpu:.1f}x (target at most {case.target}x)"
        return note, 1 / wall <= case.target
    note = f"{wall:.1f}x faster than {theirs.wall:.2f} s, CPU {cpu:.1f}x (target {case.target}x)"
    if not ours.losses:
        return note, wall >= case.target
    worse = np.max(np.subtract(ours.losses, theirs.losses))
    return f"{note}; worst change in loss {worse:+.2g}", wall >= case.target and worse < 0.01


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each version (default: 3)")
    parser.add_argument("--alone", action="store_true", help="time this version only")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"there is no case called {', '.join(sorted(unknown))}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    names = options.names or list(CASES)
    begin(f"Waiting, beside commit {RELEASE}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        alone = options.alone or not export_release(folder / "release")
        if alone and not options.alone:
            print(f"git cannot give commit {RELEASE} here, so this version is timed alone")
        for source in (ROOT, folder / "release"):
            # As pip leaves a package, even where Python is set not to keep bytecode.
            compileall.compile_dir(source / "twcm_jax", quiet=2)
        print(f"sea data: {write_inputs(folder, names)}", flush=True)
        for name in names:
            measure(name, folder, options.repeats, alone=alone)


if __name__ == "__main__":
    # This process must leave a GPU's memory to the ones that it times.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
