"""Held-out log-likelihood on real data: `fit_density` against three general density estimators.

Every choice, for every model, is made on the training groups alone. Name data sets to run only
those. With `--keep`, each model's score of every row is saved there, and is not worked out again.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import twcm_jax as tw
from studies.data import SETS, Split, load_split
from studies.peers import PEERS, Peer

OURS = "fit_density"


class Scores(NamedTuple):
    logs: np.ndarray  # the log-density of each held-out row
    chosen: str
    seconds: float  # of CPU time, for the whole search


def ours(split: Split) -> Peer:
    result = tw.fit_density(
        jax.random.key(0), split.train, circular=split.circular, groups=split.groups
    )
    chosen = f"{result.model.num_components} {result.method} components"
    if result.twcm is not None:
        chosen += f"; its single TWCM scores {result.twcm.model.log_prob(split.test).mean():.3f}"
    return Peer(lambda x: np.asarray(result.model.log_prob(x)), chosen)


MODELS: dict[str, Callable[[Split], Peer]] = {OURS: ours, **PEERS}


def scores_of(model: str, split: Split, path: Path | None) -> Scores:
    if path and path.exists():
        with np.load(path) as kept:
            return Scores(kept["logs"], str(kept["chosen"]), float(kept["seconds"]))
    start = time.process_time()
    fitted = MODELS[model](split)
    seconds = time.process_time() - start
    scores = Scores(fitted.log_prob(split.test), fitted.chosen, seconds)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **scores._asdict())
    return scores


def error_between_groups(values: np.ndarray, groups: np.ndarray) -> float:
    """The standard error of a mean over rows, where those of one group are correlated."""
    totals = np.bincount(np.unique(groups, return_inverse=True)[1], values - values.mean())
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=", ".join(SETS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no such data set: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in options.sets or SETS:
        if (split := load_split(name)) is None:
            continue
        print(
            f"\n{name}: {len(split.train)} rows to train, {len(split.test)} in "
            f"{len(np.unique(split.test_groups))} held-out groups"
        )
        found: dict[str, Scores] = {}
        for model in (model for model in MODELS if model in options.models):
            path = options.keep and options.keep / name / f"{model}.npz"
            logs, chosen, seconds = found[model] = scores_of(model, split, path)
            lead = ""
            if model != OURS and OURS in found:
                gaps = found[OURS].logs - logs
                error = error_between_groups(gaps, split.test_groups)
                lead = f"lead {gaps.mean():+.3f} ± {error:.3f}"
            print(
                f"  {model:<18}{logs.mean():>7.3f}  {lead:<20}{seconds:>5.0f} s  {chosen}",
                flush=True,
            )
        jax.clear_caches()


if __name__ == "__main__":
    main()
