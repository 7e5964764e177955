"""``twcm fit`` and ``twcm demo``. The data share two shapes, and so their compiled code."""

import csv
import json
import re

import numpy as np
import pytest
from scipy import signal, special, stats

import twcm_jax as tw
from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._selection import policy

ROWS = 1600
PLAIN = ("--marginals", "von_mises", "--dependence", "independent")


def by_name(report):
    return {row["name"]: row for row in report["parameters"]}


@pytest.mark.slow
def test_demo(twcm, tmp_path):
    pytest.importorskip("matplotlib")
    run = twcm("demo", "--plot", tmp_path / "demo.png")
    assert (run.status, run.err) == (0, "")
    assert "wwPDB" in run.out
    assert "National Data Buoy Center" in run.out
    assert len(re.findall("independent +standard +reflected +rotated", run.out)) == 2
    # These maxima were found with SciPy.
    assert re.search(r"log-likelihood +3442\.81 +3477\.79 +3691\.12 +3776\.07 +3788\.40", run.out)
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
    assert set(report["tried"]) == {"marginals", "dependence", "fold"}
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
    args = ("fit", write("a,b,c", x), "--marginals", "normal", "--dependence", "independent")
    brief = twcm(*args).out
    assert brief.index("120 rows") < brief.index("With one component") < brief.index("mixture of 2")
    assert "Component 1, 33% of the rows" in brief and len(brief.splitlines()) < 24
    run = twcm(*args, "--full")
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
    found, notes = policy.default_counts(np.full(shape[:-1] or 1, shape[-1]), 3)
    assert found == counts
    assert bool(notes) == (len(counts) < 4)


def test_a_failed_fit_does_not_look_like_success(twcm, write, bearings):
    path = write("phi,psi,omega", bearings[:, [0, 0, 1]])
    model = ("--marginals", "von_mises", "--components", "1", "--dependence", "standard,rotated")
    assert "no candidate could be fitted" in twcm("fit", path, *model, "--json").error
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

    assert [group["beyond_chance"] for group in report["groups"]] == [True, False, False, True]
    for flags in ((), ("--full",)):
        text = twcm("fit", stations, *args, *flags).out
        assert re.search(r"twin +50 +NOT CONVERGED", text)
        assert re.search(rf"\\x1b\[2JB +55 +{last['log_likelihood']:.2f}", text)
        assert "2 of 4 groups converged" in text and "in 2 of 2 groups" in text


@pytest.mark.slow
def test_shuffled_groups_show_no_more_than_chance(twcm, write):
    rng = np.random.default_rng(5)
    angles = rng.uniform(0, 360, (41, 40, 2))
    angles[7, :, 1] = (angles[7, :, 0] + 15 * rng.standard_cauchy(40)) % 360
    path = write(
        "residue,phi,psi", [(f"r{i}", *row) for i, rows in enumerate(angles) for row in rows]
    )
    model = ("--marginals", "uniform", "--dependence", "rotated", "--components", "1")
    groups = twcm("fit", path, "--by", "residue", *model, "--json").json["groups"]
    assert [i for i, group in enumerate(groups) if group["beyond_chance"]] == [7]
    # The bound holds, and is not so loose as to be useless.
    assert 0.1 < np.mean([group["p_value"] < 0.3 for group in groups]) < 0.45
    assert re.search(
        r"r7 .* psi follows phi, strongly", twcm("fit", path, "--by", "residue", *model).out
    )


@pytest.fixture(scope="module")
def hourly(write):
    """A slow series in which b falls as a rises, with a tenth of its cells missing."""
    rng = np.random.default_rng(6)
    z = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, 500))).T @ [[1, -0.8], [0, 0.6]]
    cells = np.where(rng.random(z.shape) < 0.1, "", (z + 10).astype(str))
    return write("t,a,b", [(t, *row) for t, row in enumerate(cells)]), z + 10, cells != ""


@pytest.mark.slow
def test_missing_cells_serial_rows_and_the_block_bootstrap(twcm, hourly):
    path, x, seen = hourly
    args = ("fit", path, "--columns", "a,b", "--marginals", "normal", "--missing", "keep")
    args += ("--copula", "gaussian", "--dependence", "standard", "--components", "1")
    plain = twcm(*args, "--json", "--save", path.with_name("model.json")).json
    assert (
        plain["rows"] == seen.any(1).sum()
        and sum(plain["missing"].values()) == (seen.sum(1) == 1).sum()
    )
    assert by_name(plain)["a.loc"]["estimate"] == pytest.approx(x[seen[:, 0], 0].mean())
    scored = twcm("score", path.with_name("model.json"), path, "--missing", "integrate", "--json")
    assert scored.json["log_likelihood"] == pytest.approx(plain["log_likelihood"])

    text, block = twcm(*args).out, plain["serial"]["block_length"]
    assert "b falls as a rises, strongly" in text and f"--block {block}" in " ".join(text.split())
    blocks = twcm(*args, "--json", "--block", block).json
    # For this series the mean's error is √((1 + 0.8) / (1 - 0.8)) = 3 times as large.
    ratio = by_name(blocks)["a.loc"]["standard_error"] / by_name(plain)["a.loc"]["standard_error"]
    assert 2 < ratio < 3.6 and "too small" not in twcm(*args, "--block", block).out

    output = path.with_name("predicted.csv")
    run = twcm("predict", path.with_name("model.json"), path, "--target", "b", "-o", output)
    predicted = run._replace(out=output.read_text()).csv
    np.testing.assert_array_equal(predicted["b"] != "", seen[seen[:, 0], 1])
    np.testing.assert_allclose(
        predicted["b"][predicted["b"] != ""].astype(float), x[seen.all(1), 1]
    )


def test_an_interrupted_search_keeps_its_first_answer(twcm, hourly, monkeypatch):
    def stop(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("twcm_jax._selection.search.Search.mixtures", stop)
    run = twcm(
        "fit",
        hourly[0],
        "--columns",
        "a,b",
        "--marginals",
        "normal",
        "--dependence",
        "standard",
        "--fold",
        "a,b",
    )
    assert run.status == 130 and run.err == "twcm: error: interrupted\n"
    assert "With one component" in run.out and "b falls as a rises" in run.out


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
