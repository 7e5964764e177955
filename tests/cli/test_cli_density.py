import numpy as np
import pytest
from scipy import stats


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        (["--components", "3"], "chooses the whole model, so it takes no --components"),
        (["--copula", "gaussian"], "takes no --copula"),
        (["--fold", "none"], "takes no --fold"),
        (["-o", "estimates.csv"], "has no estimates or errors, so it takes no --output"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(twcm, flags, why):
    run = twcm("fit", "any.csv", "--density", *flags)
    assert run.status == 2 and why in run.error


@pytest.mark.slow
def test_from_a_file_to_scores_draws_and_predictions(twcm, write, tmp_path):
    def rows(seed, count):
        rng = np.random.default_rng(seed)
        phi = rng.vonmises(1, 4, count)
        return np.column_stack([phi, phi + rng.vonmises(2, 20, count)])

    labelled = [[i // 30, *row] for i, row in enumerate(np.degrees(rows(0, 300)))]
    data, saved, picture = write("run,phi,psi", labelled), tmp_path / "m.json", tmp_path / "m.png"
    fit = twcm("fit", data, "--density", "--by", "run", "--save", saved, "--plot", picture)
    assert fit.status == 0 and "whole groups of run" in fit.out and "AIC" not in fit.out
    assert picture.stat().st_size > 10_000
    scores = twcm("fit", data, "--density", "--json").json["held_out"]
    assert scores["density"] > scores["independent"] + 0.5 and "twcm" in scores

    phi, psi = (fresh := rows(1, 500)).T
    truth = stats.vonmises.logpdf(phi, 4, 1) + stats.vonmises.logpdf(psi - phi, 20, 2)
    score = twcm("score", saved, write("phi,psi", np.degrees(fresh)), "--json").json["per_row"]
    assert truth.mean() - 0.1 < score < truth.mean() + 0.02
    assert list(twcm("sample", saved, "-n", 5).csv) == ["phi", "psi"]
    median = twcm("predict", saved, "--given", "phi=30").csv["psi_median"].astype(float)
    assert abs(median - (30 + np.degrees(2))) < 5
