"""The time series models on real data: held-out likelihood, forecast coverage and the cost of gaps.

Name parts to run only those: `python -m studies.series ar2 hmm long`.
"""

import csv
import sys
from importlib import resources
from itertools import groupby
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import twcm_jax as tw
from studies.data import find

TAU = 2 * np.pi
SHIPPED = Path(str(resources.files("twcm_jax") / "_data"))
SIZE = 4500  # every series is padded with gaps to this length, so that fits share compiled code
HORIZONS = (1, 6, 24)
STATES = 4
# Every test and training set is a list of sequences.
Split = tuple[list[np.ndarray], list[np.ndarray]]


def records(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def on_grid(rows: list[dict[str, str]], times: Any, columns: str) -> np.ndarray:
    """The columns at whole steps of time, with NaN in the gaps and angles in radians."""
    times, names = np.asarray(times, int), columns.split(",")
    series = np.full((times.max() - times.min() + 1, len(names)), np.nan)
    series[times - times.min()] = [[float(row[name]) for name in names] for row in rows]
    return series * [1 if name == "wave_height" else np.pi / 180 for name in names]


def buoy(path: Path) -> Split:
    """Alternate weeks."""
    rows = records(path)
    hours = np.array([row["time_utc"] for row in rows], "M8[m]").astype("M8[h]").astype(int)
    series = on_grid(rows, hours, "wind_dir,wave_dir,wave_height")
    weeks = np.split(series, range(168, len(series), 168))
    return weeks[::2], weeks[1::2]


def peptide(path: Path) -> Split:
    """Alternate runs."""
    groups = [list(rows) for _, rows in groupby(records(path), lambda row: row["traj"])]
    runs = [on_grid(rows, range(len(rows)), "phi,psi,omega") for rows in groups]
    return runs[::2], runs[1::2]


def proteins(path: Path) -> Split:
    """Alternate structures, with a sequence for each chain."""
    halves: Split = [], []
    for i, (_, entry) in enumerate(groupby(records(path), lambda row: row["pdb"])):
        for _, group in groupby(entry, lambda row: row["chain"]):
            rows = list(group)
            # An inserted residue repeats a number, with a letter after it.
            numbers = [int(row["resnum"].rstrip(ascii_uppercase)) for row in rows]
            places = np.maximum(np.diff(numbers, prepend=numbers[0]), 1).cumsum()
            halves[i % 2].append(on_grid(rows, places, "phi,psi,omega"))
    return halves


def load() -> dict[str, Split]:
    sources = {
        "buoy 41002": (buoy, SHIPPED / "ndbc_41002_2018_summer.csv"),
        "buoy 44014": (buoy, find("ndbc_44014_2016.csv")),
        "dipeptide": (peptide, find("ala2_md_phi_psi_omega.csv")),
        "proteins": (proteins, SHIPPED / "pdb_xray_phi_psi_omega.csv"),
    }
    return {name: read(path) for name, (read, path) in sources.items() if path}


def padded(parts: list[np.ndarray], size: int = SIZE) -> list[np.ndarray]:
    return [*parts, np.full((size - sum(map(len, parts)), *parts[0].shape[1:]), np.nan)]


def windows(parts: list[np.ndarray], width: int) -> np.ndarray:
    return np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(p, width) for p in parts if len(p) >= width]
    )


def weighted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and weights of a fixed size. Incomplete rows have weight 0, and hold ones."""
    rows = np.concatenate(padded([rows]))
    seen = np.isfinite(rows).all(1)
    return np.where(seen[:, None], rows, 1.0), seen * 1.0


def mean(logs: Any, weights: np.ndarray) -> float:
    return float(np.where(weights > 0, logs, 0).sum() / weights.sum())


def flag(result: tw.FitResult) -> str:
    return "" if result.converged else f" ({result.reason})"


def study_ar2(name: str, family: str, train: list[np.ndarray], test: list[np.ndarray]) -> None:
    """Every model is scored on the same values: those whose two lags were seen."""
    triples, weights = weighted(windows(test, 3))
    lags = np.where([True, True, False], triples, np.nan)

    def score(model: tw.AR2, triples: np.ndarray = triples, lags: np.ndarray = lags) -> Any:
        return np.asarray(model.log_prob(triples)) - np.asarray(model.log_prob(lags))

    fits = [tw.fit_ar2(padded(train), family, method=method) for method in ("ifm", "joint")]
    marginal = fits[0].model.marginal
    known, counts = weighted(windows(train, 3))

    def first_order(phi: float) -> tw.AR2:
        return tw.AR2(tw.TWCC.from_phi([phi, 0.0]), marginal)

    def loss(phi: float) -> float:
        return -mean(
            first_order(phi).log_prob(np.where([False, True, True], known, np.nan)), counts
        )

    phi = minimize_scalar(loss, bounds=(-0.999, 0.999), options={"xatol": 1e-4}).x
    plain = tw.fit(known, family, weights=counts).model
    given = plain.conditional(2, {0: triples[:, 0], 1: triples[:, 1]})
    scores = {
        "independent": marginal.log_prob(triples[:, 2]),
        "AR(1)": score(first_order(phi)),
        "TWCM of triples": given.log_prob(triples[:, 2]),
        **{f"AR(2) {fit.method}{flag(fit)}": score(fit.model) for fit in fits},
    }
    print(f"{name}, {family}, {weights.sum():.0f} values")
    print("  " + ", ".join(f"{label} {mean(logs, weights):.3f}" for label, logs in scores.items()))
    model = fits[0].model
    print(f"  hub {model.copula.hub}, autocorrelation {np.round(model.autocorrelation(2), 3)}")
    if name.startswith("buoy 44014"):
        real = windows(test, 2 + HORIZONS[-1])[::4]
        drawn = np.asarray(model.sample(jax.random.key(0), len(real), length=real.shape[1]))
        coverage("held-out", model, real)
        coverage("simulated", model, drawn)
        print(f"  a gap of one step loses {gap_loss(model.copula):.3f} nats")


def coverage(label: str, model: tw.AR2, series: np.ndarray) -> None:
    picked = np.array(HORIZONS) - 1
    forecast = model.forecast(series[:, :2], HORIZONS[-1], level=0.9)
    _, lower, upper = (np.asarray(a)[:, picked] for a in forecast)
    future = series[:, 2:][:, picked]
    period = TAU if model.marginal.circular else 1e6
    inside = np.where(
        np.isnan(future), np.nan, (future - lower) % period <= (upper - lower) % period
    )
    print(
        f"  {label}, {len(series)} forecasts at level 0.9 for horizons {HORIZONS}: coverage "
        f"{np.nanmean(inside, 0).round(3)}, width {((upper - lower) % period).mean(0).round(2)}"
    )


def gap_loss(copula: tw.TWCC) -> float:
    """The exact log-likelihood, by quadrature over the missing value, less `log_prob`."""
    model = tw.AR2(copula, tw.Uniform())
    series = np.array(model.sample(jax.random.key(1), 500, length=5))
    filled = np.repeat(series[:, None], 512, 1)
    filled[..., 2], series[:, 2] = np.arange(512) * TAU / 512, np.nan
    exact = logsumexp(model.log_prob(filled), 1) + np.log(TAU / 512)
    return float((exact - np.asarray(model.log_prob(series))).mean())


def study_hmm(name: str, train: list[np.ndarray], test: list[np.ndarray]) -> None:
    families = ("von_mises", "von_mises", "weibull" if "buoy" in name else "von_mises")
    key, (known, counts) = jax.random.key(0), weighted(np.concatenate(train))
    rows, weights = weighted(np.concatenate(test))
    plain = tw.fit(known, families, weights=counts)
    mixture = tw.fit_mixture(key, known, families, STATES, weights=counts)
    hmm = tw.fit_hmm(key, padded(train), families, STATES)
    total = np.asarray(hmm.model.log_prob(padded(test))).sum()
    print(
        f"{name}, {weights.sum():.0f} rows: "
        f"TWCM {mean(plain.model.log_prob(rows), weights):.3f}{flag(plain)}, "
        f"mixture {mean(mixture.model.log_prob(rows), weights):.3f}{flag(mixture)}, "
        f"HMM {total / weights.sum():.3f}{flag(hmm)}",
        flush=True,
    )


def study_long() -> None:
    """A batch of joint fits in float32, long enough for the starts to race on an excerpt."""
    with jax.enable_x64(False):
        marginals = [tw.WrappedCauchy([-1.0, 1.0 + i / 2], [0.6, 0.5]) for i in range(3)]
        emissions = tw.TWCM(tw.TWCC.from_phi([[0.5, -0.3], [0.4, 0.6]], [0, 2]), marginals)
        truth = tw.HMM([1, 1], [[0.99, 0.01], [0.02, 0.98]], emissions)
        series = np.array(truth.sample(jax.random.key(0), 2, length=70_000))
        series[1] = np.nan
        both = tw.fit_hmm(jax.random.key(0), series, "wrapped_cauchy", 2, method="joint")
        found = both[0]
        print(f"outcomes {both.reason.tolist()}")
        print(
            f"gain over the truth {found.log_likelihood - truth.log_prob(series[0]):.1f} with "
            f"{found.num_params} parameters; largest fall of the history "
            f"{max(0, -np.diff(found.history).min()):.2g}; largest error of a transition "
            f"{abs(found.model.transition - truth.transition).max():.4f}"
        )


def main(parts: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    splits = load()
    if "ar2" in parts:
        print("== AR(2): held-out log-likelihood of a value given its two lags")
        for name, column, label, family in [
            ("buoy 41002", 0, "wind direction", "von_mises"),
            ("buoy 44014", 0, "wind direction", "von_mises"),
            ("buoy 44014", 1, "wave direction", "von_mises"),
            ("buoy 44014", 2, "wave height", "weibull"),
            ("dipeptide", 1, "psi", "von_mises"),
        ]:
            if name in splits:
                train, test = ([part[:, column] for part in half] for half in splits[name])
                study_ar2(f"{name} {label}", family, train, test)
    if "hmm" in parts:
        print(f"== {STATES} states or components: held-out log-likelihood per row")
        for name, split in splits.items():
            study_hmm(name, *split)
    if "long" in parts:
        print("== 70,000 simulated steps, beside a series with no data")
        study_long()


if __name__ == "__main__":
    main(sys.argv[1:] or ["ar2", "hmm", "long"])
