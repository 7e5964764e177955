"""``twcm fit`` and ``twcm demo``. The data share two shapes, and so their compiled code."""

import csv
import json
import re

import numpy as np
import pytest
from scipy import special, stats

import twcm_jax as tw
from twcm_jax._cli import choosing
from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._cli.sets import Sets

ROWS = 1600
PLAIN = ("--marginals", "von_mises", "--dependence", "independent")


def by_name(report):
    return {row["name"]: row for row in report["parameters"]}


def test_demo(twcm, tmp_path):
    pytest.importorskip("matplotlib")
    run = twcm("demo", "--plot", tmp_path / "demo.png")
    assert (run.status, run.err) == (0, "")
    assert "wwPDB" in run.out
    assert "National Data Buoy Center" in run.out
    assert len(re.findall("independent +standard +reflected +rotated", run.out)) == 2
    # These maxima were found with SciPy.
    assert re.search(r"log-likelihood +3442\.81 +3477\.79 +3691\.12 +3776\.07", run.out)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def bearings():
    rng = np.random.default_rng(1)
    return np.column_stack([rng.vonmises(np.radians(m), 4, ROWS) for m in (250, 359.9, -100)])


@pytest.fixture(scope="module")
def chosen(twcm, write, bearings):
    degrees = np.degrees(bearings)
    degrees[:, :2] %= 360
    path = write("wind_dir,angle,phi", [*degrees, (10, "", 20)])
    files = ("--save", path.with_name("model.json"), "-o", path.with_name("estimates.csv"))
    run = twcm("fit", path, "--components", "1", "--json", *files)
    assert (run.status, run.err) == (0, "")
    return path, run.json


def test_what_is_left_out_is_chosen(chosen):
    _, report = chosen
    assert (report["marginals"], report["dependence"]) == (["von_mises"] * 3, "independent")
    assert set(report["tried"]) == {"marginals", "dependence"}
    assert report["dropped"] == {"angle is missing": 1}
    assert any("Taken as degrees" in note for note in report["assumed"])


def test_estimates_match_scipy_in_the_users_units(chosen, bearings):
    _, report = chosen
    fits = [stats.vonmises.fit(x, fscale=1) for x in bearings.T]
    total = sum(stats.vonmises.logpdf(x, *f).sum() for x, f in zip(bearings.T, fits, strict=True))
    assert report["log_likelihood"] == pytest.approx(total)
    assert report["bic"] == pytest.approx(6 * np.log(ROWS) - 2 * total)
    for name, start, (kappa, loc, _) in zip(report["columns"], (0, 0, -180), fits, strict=True):
        row = by_name(report)[f"{name}.loc"]
        assert row["estimate"] == pytest.approx((np.degrees(loc) - start) % 360 + start)
        error = np.degrees((ROWS * kappa * special.i1(kappa) / special.i0(kappa)) ** -0.5)
        assert row["standard_error"] == pytest.approx(error, rel=0.05)
        ends = row["estimate"] + np.array([-1.96, 1.96]) * error
        assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=0.1)
        assert by_name(report)[f"{name}.concentration"]["estimate"] == pytest.approx(kappa)


def test_the_files_hold_the_fit(twcm, chosen):
    path, report = chosen
    scored = twcm("score", path.with_name("model.json"), path, "--json").json
    assert scored["log_likelihood"] == pytest.approx(report["log_likelihood"], rel=1e-12)
    rows = csv.DictReader(path.with_name("estimates.csv").read_text().splitlines())
    written = {row["parameter"]: float(row["estimate"]) for row in rows}
    assert written == {name: row["estimate"] for name, row in by_name(report).items()}


def test_components_are_chosen_and_the_counts_are_stated(twcm, write):
    rng = np.random.default_rng(2)
    x = np.vstack([rng.normal(0, 1, (80, 3)), rng.normal(9, 1, (40, 3))])
    run = twcm("fit", write("a,b,c", x), "--marginals", "normal", "--dependence", "independent")
    assert (run.status, run.err) == (0, "")
    assert re.search("components +2 +chosen by BIC from 1, 2\n", run.out)
    assert "largest count of components won" in run.out
    weights = re.findall(r"weight +(\S+) +(\S+)", run.out)
    assert weights == [("0.667", "0.043"), ("0.333", "0.043")]  # the binomial's error


@pytest.mark.parametrize(
    ("shape", "counts"),
    [((60,), [1]), ((199,), [1, 2, 3]), ((5000,), [1, 2, 3, 4]), ((99, 300), [1])],
)
def test_default_counts(shape, counts):
    found, notes = choosing._default_counts(Sets(None, np.ones(shape)))
    assert found == counts
    assert bool(notes) == (len(counts) < 4)


def test_a_failed_fit_does_not_look_like_success(twcm, write, bearings):
    path = write("phi,psi,omega", bearings[:, [0, 0, 1]])
    model = ("--marginals", "von_mises", "--components", "1", "--dependence", "standard,rotated")
    assert "no candidate could be fitted" in twcm("fit", path, *model).error
    run = twcm("fit", path, *model[:4])
    assert "warning: a model with" in run.err
    assert "perfect dependence" in run.err

    model = ("--marginals", "uniform", "--components", "1", "--dependence", "standard")
    run = twcm("fit", path, *model, "--json", "--save", path.with_name("model.json"))
    assert run.status == 1
    assert (run.json["converged"], run.json["log_likelihood"]) == (False, None)
    assert "did not converge: the copula ran" in run.err
    assert not path.with_name("model.json").exists()
    assert "NOT CONVERGED" in twcm("fit", path, *model).out


def test_a_fit_without_errors_says_why(twcm, write):
    x = np.random.default_rng(3).normal(5, 2, (100, 3))
    families = "normal,normal,linear_nonparametric"
    path = write("a,b,phi", x)
    run = twcm("fit", path, "--marginals", families, *PLAIN[2:], "--components", "1", "--json")
    row = by_name(run.json)["b.loc"]
    assert row["estimate"] == pytest.approx(x[:, 1].mean())
    assert (row["standard_error"], run.json["bic"]) == (None, None)
    assert "bootstrap" in row["note"]
    assert "warning: by its name phi is an angle" in run.err


@pytest.fixture(scope="module")
def stations(write):
    """Two sound groups whose first angles differ by half a turn, and two that cannot be fitted."""
    rng = np.random.default_rng(4)

    def group(label, size, shift, noise):
        hub = rng.uniform(0, 360, size)
        spokes = hub + noise * rng.standard_cauchy((2, size))
        return [(label, *row) for row in np.column_stack([spokes[0] + shift, hub, spokes[1]]) % 360]

    rows = group("=A", 60, 0, 20) + group("twin", 50, 0, 0) + group("tiny", 2, 0, 20)
    rows += group("\x1b[2JB", 55, 180, 20)
    return write("station,phi,psi,omega", [rows[i] for i in np.r_[0:167:2, 1:167:2]])


def test_groups(twcm, stations):
    model = stations.with_name("model.json")
    args = ("--by", "station", "--marginals", "uniform", "--dependence", "independent,standard")
    run = twcm("fit", stations, *args, "--json", "--save", model)
    report = run.json
    assert run.status == 0
    assert run.err.endswith("twin, tiny\n")
    assert (report["converged"], report["dependence"]) == (False, "standard")
    first, twin, tiny, last = report["groups"]
    assert "perfect dependence" in twin["reason"]
    assert "too few rows" in tiny["reason"]
    assert (twin["log_likelihood"], twin["parameters"]) == (None, [])
    assert report["log_likelihood"] == first["log_likelihood"] + last["log_likelihood"]
    for group, sign in (first, 1), (last, -1):
        row = by_name(group)["phi12"]
        assert row["columns"] == ["phi", "psi"]
        assert abs(row["estimate"] - sign * np.exp(-np.radians(20))) < 3 * row["standard_error"]

    assert json.loads(model.read_text())["metadata"]["twcm"]["groups"] == [["=A"], ["\x1b[2JB"]]
    scored = twcm("score", model, stations, "--json").json
    assert scored["dropped"] == {"the model has no group twin, tiny": 52}
    assert [group["log_likelihood"] for group in scored["groups"]] == pytest.approx(
        [first["log_likelihood"], last["log_likelihood"]]
    )

    text = twcm("fit", stations, *args).out
    assert re.search(r"twin +50 +NOT CONVERGED", text)
    assert re.search(rf"\\x1b\[2JB +55 +{last['log_likelihood']:.2f}", text)
    assert "2 of 4 groups converged" in text


def test_each_group_gets_a_page(twcm, stations, monkeypatch):
    figure = pytest.importorskip("matplotlib.figure")
    drawn = []

    def summary(model, data):
        drawn.append((model.batch_shape, len(data)))
        return figure.Figure()

    monkeypatch.setattr("twcm_jax.plot.summary", summary)
    pdf = stations.with_name("fits.pdf")
    args = ("--by", "station", "--marginals", "uniform", "--dependence", "standard")
    assert twcm("fit", stations, *args, "--components", "1", "--plot", pdf).status == 0
    assert drawn == [((), 60), ((), 55)]
    assert b"/Count 2" in pdf.read_bytes()


@pytest.mark.parametrize(
    ("header", "rows", "starts"),
    [
        ("phi,psi,omega", [(-60, 20, 100), (-70, 40, 180)], [-180, -180, -180]),
        ("phi,psi,omega", [(300, 20, 100), (290, 40, 180)], [0, 0, 0]),
        ("phi,wind_dir,omega", [(-60, 20, 170), (-70, 40, 190)], [-180, 0, 0]),
    ],
)
def test_angles_come_back_in_their_range(write, header, rows, starts):
    labels = Labels.of_data(tw.read(write(header, rows)))
    assert [variable.describe()["range"][0] for variable in labels.variables] == starts


def test_an_angle_never_lands_on_the_far_end_of_its_range():
    shown = Variable("x", "degrees", signed=False).shown(np.array([-1e-20, 2 * np.pi, -np.pi / 2]))
    assert shown.tolist() == [0, 0, 270]
