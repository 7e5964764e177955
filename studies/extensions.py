"""The extensions beside the plain TWCM: held-out likelihood, and the skewness's intervals.

Run as `python -m studies.extensions`, or name parts: `skewed`, `ranks`, `many`, `errors`.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import twcm_jax as tw
from studies.data import find

FOLDS = 5
DEGREE = np.pi / 180
BUOY = ("wrapped_cauchy", "wrapped_cauchy", "weibull", "weibull")


class Case(NamedTuple):
    name: str
    values: np.ndarray
    folds: np.ndarray
    families: tuple[str, ...]
    steps: tuple[float, ...]  # to which each column was rounded

    def columns(self, chosen: slice) -> "Case":
        families, steps = self.families[chosen], self.steps[chosen]
        return self._replace(values=self.values[:, chosen], families=families, steps=steps)


def in_blocks(name: str, values: np.ndarray, *rest: Any) -> Case:
    """Neighbours in time are alike, so each fold is one stretch of the series."""
    return Case(name, values, np.arange(len(values)) * FOLDS // len(values), *rest)


def helices(residues: int) -> Case:
    """The angles of runs of consecutive residues. Each structure lies wholly in one fold."""
    data = tw.load_dataset("helix", by=["pdb", "chain"])
    labels = [data.groups[i] for i in data.group_index]
    rows = {(*label, int(data.rows[i])): i for i, label in enumerate(labels)}
    runs = [[rows.get((*chain, n + k)) for k in range(residues)] for *chain, n in rows]
    runs = np.array([run for run in runs if None not in run])
    folds = np.unique([labels[i][0] for i in runs[:, 0]], return_inverse=True)[1] % FOLDS
    values, size = data.values[runs].reshape(len(runs), -1), 3 * residues
    return Case("helix", values, folds, ("von_mises",) * size, (0.01 * DEGREE,) * size)


def buoy() -> Case:
    values = tw.load_dataset("buoy", "wind_dir,wave_dir,wave_height,wind_speed").values
    # A calm has no direction, and lies outside the Weibull's support.
    return in_blocks("buoy 41002", values[values[:, 3] > 0], BUOY, (10 * DEGREE, DEGREE, 0.1, 0.1))


def triples() -> Iterator[Case]:
    yield helices(1)
    if path := find("ala2_md_phi_psi_omega.csv"):
        values = tw.read(path, "phi,psi,omega", units="degrees").values
        yield in_blocks("alanine dipeptide", values, ("von_mises",) * 3, (0.01 * DEGREE,) * 3)
    if path := find("mexico_wind_directions.csv"):
        values = tw.read(path, "san_agustin,pedregal,hangares", units="degrees").values
        yield in_blocks("Mexico wind", values, ("wrapped_cauchy",) * 3, (DEGREE,) * 3)
    yield buoy().columns(slice(3))


def held_out(case: Case, fit: Callable[..., tw.FitResult]) -> tuple[np.ndarray, tw.FitResult]:
    """Each row's log-density under the fit that left its fold out.

    A row is scored at a random point of its rounding cell, so that no model gains from putting
    spikes on the rounded values.
    """
    result = fit(case.values, case.families, weights=case.folds != np.arange(FOLDS)[:, None])
    assert result.converged.all(), result
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, case.values.shape) * case.steps
    scores = np.asarray(result.model.log_prob((case.values + noise)[:, None]))
    return scores.reshape(-1, FOLDS)[np.arange(len(scores)), case.folds], result


def compare(case: Case, plain: np.ndarray, others: dict[str, Callable[..., Any]]) -> None:
    print(f"{case.name}, shape {case.values.shape}: plain {plain.mean():.4f} a row")
    for name, fit in others.items():
        scores, result = held_out(case, fit)
        wins = (np.bincount(case.folds, scores - plain) > 0).sum()
        print(
            f"  {name:<14}{(scores - plain).mean():+.4f}, better in {wins} of {FOLDS} folds, "
            f"on the edge in {result.at_boundary.sum()}",
            flush=True,
        )
        if name == "nonparametric" and not result.model.circular[2]:
            print(f"  mass on negative heights: {result.model.marginals[2].cdf(0.0).max():.1e}")


def by_ranks(values: np.ndarray, families: tuple[str, ...], **options: Any) -> tw.FitResult:
    kinds = ["linear" if family == "weibull" else "circular" for family in families]
    return tw.fit(values, [f"{kind}_nonparametric" for kind in kinds], **options)


def skewed() -> None:
    others = {"sine-skewed": tw.fit_sine_skewed, "rotated": partial(tw.fit, dependence="rotated")}
    for case in triples():
        compare(case, held_out(case, tw.fit)[0], others)


def ranks() -> None:
    for case in triples():
        compare(case, held_out(case, tw.fit)[0], {"nonparametric": by_ranks})


def many() -> None:
    """The plain model is a TWCM for the first three columns, times a model for the rest."""
    case = helices(2)
    plain = sum(held_out(case.columns(part), tw.fit)[0] for part in (slice(3), slice(3, 6)))
    compare(case, plain, {"MWCC": tw.fit_mwcc})

    def alone(values: np.ndarray, families: tuple[str, ...], weights: np.ndarray) -> tw.FitResult:
        return tw.fit_marginal(values[:, 0], families[0], weights)

    case = buoy()
    plain = held_out(case.columns(slice(3)), tw.fit)[0]
    compare(case, plain + held_out(case.columns(slice(3, 4)), alone)[0], {"MWCC": tw.fit_mwcc})


def errors(repeats: int = 30, rows: int = 300) -> None:
    """How often the skewness gets an interval, and how often a 95% interval holds the truth."""
    cases = [
        ((0.7, -0.6), (0.0, 0.0, 0.0)),
        ((0.7, -0.6), (0.3, -0.2, 0.1)),
        ((0.1, 0.1), (0.0, 0.0, 0.0)),
    ]
    for seed, (phi, skewness) in enumerate(cases):
        model = tw.TWCM(tw.SineSkewed(tw.TWCC.from_phi(phi), skewness), tw.Uniform())
        data = model.sample(jax.random.key(seed), (repeats, rows))
        result = tw.fit_sine_skewed(data, "uniform")
        found = tw.standard_errors(result, data)
        lower, upper = np.asarray(found.lower)[:, -3:], np.asarray(found.upper)[:, -3:]
        given, holds = np.isfinite(lower), (lower <= skewness) & (skewness <= upper)
        print(
            f"phi {phi}, skewness {skewness}: {result.converged.sum()} of {repeats} converged, "
            f"{result.at_boundary.sum()} on the edge; {given.sum()} of {given.size} intervals "
            f"given, of which {holds.sum()} hold the truth",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (skewed, ranks, many, errors)}
    for name in sys.argv[1:] or parts:
        parts[name]()
