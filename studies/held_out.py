"""Held-out log-likelihood on real data: the selected model against its competitors.

Every third structure, run or block of time is held out. Every choice, for every model, is made by
three-fold cross-validation over the other groups. Name data sets to run only those.
"""

import sys
from typing import Any

import jax
import numpy as np

import twcm_jax as tw
from studies import rivals
from studies.data import find
from twcm_jax._selection.folds import split

BACKBONE, SEA = "phi,psi,omega", "wind_dir,wave_dir,wave_height"
# The shipped set or the file, its columns, and the column of groups; or None, for blocks of time.
SETS = {
    "helix": ("helix", BACKBONE, "pdb"),
    "protein": ("protein", BACKBONE, "pdb"),
    "nmr": ("pdb_nmr_1adz.csv", BACKBONE, "model"),
    "dipeptide": ("ala2_md_phi_psi_omega.csv", BACKBONE, "traj"),
    "mexico": ("mexico_wind_directions.csv", "san_agustin,pedregal,hangares", None),
    "41002": ("buoy", SEA, None),
    "44013": ("ndbc_44013_2022_spring.csv", SEA, None),
    "44014": ("ndbc_44014_2016.csv", SEA, None),
}
BLOCKS, FOLDS, STARTS = 18, 3, 4
# Independent components have fewer parameters, so they may be more numerous.
COUNTS, INDEPENDENT_COUNTS = (3, 6, 12), (3, 6, 12, 20)
FAMILIES = {
    True: ["von_mises", "wrapped_cauchy", "cardioid", "kato_jones", "circular_nonparametric"],
    False: ["log_normal", "gamma", "weibull", "linear_nonparametric"],
}
# Training sets are padded to one of these lengths, so that they share compiled code.
LENGTHS = (1500, 3500, 6000)


def load(name: str) -> tuple[tw.Dataset, np.ndarray] | None:
    source, columns, by = SETS[name]
    if not source.endswith(".csv"):
        data = tw.load_dataset(source, by=by)
    elif path := find(source):
        data = tw.read(path, columns, units="degrees", by=by)
    else:
        return None
    return data, data.group_index if by else np.arange(len(data)) * BLOCKS // len(data)


def describe(candidate: Any) -> str:
    families = ", ".join(dict.fromkeys(candidate.marginals))
    return f"K = {candidate.num_components}, {candidate.dependence}; {families}"


def compare(data: tw.Dataset, groups: np.ndarray) -> tuple[dict[str, Any], dict[str, str]]:
    """Each model's log-density at the held-out rows, and what was chosen for it."""
    out = groups % 3 == 2
    train, test = data.values[~out], data.values[out]
    index = np.arange(min(length for length in LENGTHS if length >= len(train)))
    weights, index = (index < len(train)).astype(float), index % len(train)
    padded, labels = train[index], groups[~out][index]

    def select(marginals: Any, **options: Any) -> Any:
        shared = {"weights": weights, "groups": labels, "folds": FOLDS, "num_starts": STARTS}
        return tw.select(padded, marginals, criterion="held_out", **shared, **options)

    singles = select([FAMILIES[is_angle] for is_angle in data.circular])
    single = singles.candidates[0]
    marginals = [column[0].result.model for column in singles.marginals]
    # Separate searches on the same folds, so that each kind of mixture has its own counts.
    positive = (c for c in singles.marginals[2] if "nonparametric" not in c.marginals[0])
    shapes = [
        ["von_mises", "wrapped_cauchy"] if a else next(positive).marginals for a in data.circular
    ]
    plain = select(shapes, dependence="independent", num_components=INDEPENDENT_COUNTS).candidates[
        0
    ]
    rotated = select(plain.marginals, dependence="rotated", num_components=COUNTS).candidates[0]
    ours = min(single, plain, rotated, key=lambda candidate: candidate.score)

    mnnts, degree = rivals.mnnts(marginals, padded, *split(weights, FOLDS, labels), test)
    scores = {
        "selected": ours.result.model.log_prob(test),
        "one TWCM": single.result.model.log_prob(test),
        "independent": rivals.independent(marginals, test),
        "Gaussian copula": rivals.gaussian_copula(marginals, train, test),
        "MNNTS": mnnts,
        "independent mixture": plain.result.model.log_prob(test),
    }
    if all(data.circular):
        scores["sine von Mises"] = rivals.sine_von_mises(train, test)
    chosen = {
        "selected": describe(ours),
        "one TWCM": describe(single),
        "independent": ", ".join(marginal.name for marginal in marginals),
        "MNNTS": f"degree {degree}",
        "independent mixture": describe(plain),
    }
    return {name: np.asarray(values) for name, values in scores.items()}, chosen


def report(name: str, groups: np.ndarray, scores: dict[str, Any], chosen: dict[str, str]) -> None:
    held = np.unique(groups[groups % 3 == 2], return_inverse=True)[1]
    count = held.max() + 1
    print(
        f"\n{name}: {len(groups) - len(held)} rows to train, {len(held)} in {count} held-out groups"
    )
    for model, values in scores.items():
        print(f"  {model:<22}{values.mean():>8.3f}  {chosen.get(model, '')}".rstrip())
    rival = max(list(scores)[2:], key=lambda model: scores[model].mean())
    lead = scores["selected"] - scores[rival]
    # Rows of one group are correlated, so the error is taken between groups.
    totals = np.bincount(held, lead - lead.mean())
    error = np.sqrt((totals**2).sum() * count / (count - 1)) / len(lead)
    print(f"  lead over {rival}: {lead.mean():+.3f} ± {error:.3f} nats per row", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SETS:
        if loaded := load(name):
            report(name, loaded[1], *compare(*loaded))


if __name__ == "__main__":
    main()
