"""``twcm sample``, ``score`` and ``predict``."""

import jax
import numpy as np
import pytest
from reference import paper_density
from scipy import stats

import twcm_jax as tw
from twcm_jax._cli import sample
from twcm_jax._cli.labels import Labels, Variable

RHO = (1.0, 0.25, 4.0)
SEA = Labels(
    (
        Variable("wind_dir", "degrees", signed=False, compass=True),
        Variable("turn", "degrees"),
        Variable("height", None),
    )
)
ROWS = np.array([[350.1, -20.0, 1.5], [200.0, 60.3, 0.7], [15.0, 170.0, 2.5]])
RADIANS = ROWS * [np.pi / 180, np.pi / 180, 1]


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    def save(model, labels=None):
        path = tmp_path_factory.mktemp("model") / "model.json"
        tw.save(model, path, metadata=labels and labels.to_metadata())
        return path

    return save


@pytest.fixture(scope="module")
def model():
    marginals = tw.WrappedCauchy(-1.0, 0.6), tw.WrappedCauchy(0.5, 0.4), tw.Weibull(1.5, 2.0)
    return tw.TWCM(tw.TWCC.from_rho(RHO), marginals)


@pytest.fixture(scope="module")
def sea(save, model):
    return save(model, SEA)


def test_samples_are_the_models_in_the_users_terms(twcm, sea, save, model):
    draws = np.asarray(model.sample(jax.random.key(7), 50))
    run = twcm("sample", sea, "-n", 50, "--seed", 7)
    assert list(run.csv) == SEA.names
    degrees = np.degrees(draws)
    expected = np.column_stack([degrees[:, 0] % 360, degrees[:, 1], draws[:, 2]])
    np.testing.assert_allclose(run.numbers, expected)
    radians = twcm("sample", sea, "-n", 50, "--seed", 7, "--units", "radians").numbers
    np.testing.assert_allclose(radians[:, 0], draws[:, 0] % (2 * np.pi))
    plain = twcm("sample", save(model), "-n", 50, "--seed", 7)
    assert list(plain.csv) == ["x1", "x2", "x3"]
    np.testing.assert_array_equal(plain.numbers, draws)


def test_long_samples_do_not_repeat(twcm, sea, monkeypatch):
    monkeypatch.setattr(sample, "_BLOCK", 50)
    assert len(np.unique(twcm("sample", sea, "-n", 120).numbers, axis=0)) == 120


@pytest.mark.parametrize(
    ("header", "rows", "args"),
    [
        ("wind_dir,turn,height", ROWS, ()),
        ("HEIGHT,Turn,Wind Dir", ROWS[:, ::-1], ()),
        ("wind_dir (rad),turn (rad),height", RADIANS, ()),
        ("wind_dir,turn,height", RADIANS, ("--units", "radians")),
        ("c,b,a", ROWS[:, ::-1], ("--columns", "a,b,c")),
        ("", ROWS, ()),
    ],
)
def test_score_finds_the_columns_and_their_units(twcm, write, sea, model, header, rows, args):
    report = twcm("score", sea, write(header, rows), "--json", *args).json
    assert report["log_likelihood"] == pytest.approx(float(model.log_prob(RADIANS).sum()))


def test_the_models_units_are_only_a_fallback(twcm, write, sea, save, model):
    small = np.array([[1, 2, 1], [3, -1, 2], [5, 0, 1]])
    report = twcm("score", sea, write("wind_dir,turn,height", small), "--json").json
    assert "Taken as degrees, like the model." in report["assumed"]
    expected = model.log_prob(small * [np.pi / 180, np.pi / 180, 1]).sum()
    assert report["log_likelihood"] == pytest.approx(float(expected))
    assert "set --units" in twcm("score", sea, write("wind_dir,turn,height", RADIANS)).error
    counted = np.column_stack([range(3), ROWS])
    for header in ("id,a,b,c", ""):
        report = twcm("score", save(model), write(header, counted), "--json").json
        assert report["log_likelihood"] == pytest.approx(float(model.log_prob(RADIANS).sum()))


def test_an_impossible_row_is_named(twcm, write, sea):
    path = write("wind_dir,turn,height", ROWS * [[1], [-1], [1]])
    run = twcm("score", sea, path, "--json", "--keep-suspect")
    assert run.json["log_likelihood"] is None
    assert "cannot give line 3 " in run.err


def test_predict(twcm, write, sea, model):
    expected = np.transpose(model.predict(0, {1: RADIANS[:, 1], 2: RADIANS[:, 2]}, level=0.5))
    expected = np.degrees(expected) % 360
    path = write("turn,height", [*ROWS[:, 1:], (10, 0), (10, "")])
    run = twcm("predict", sea, path, "--level", 0.5)
    assert list(run.csv)[:4] == ["line", "turn", "height", "wind_dir_median"]
    np.testing.assert_array_equal(run.numbers[:, :3], np.column_stack([[2, 3, 4], ROWS[:, 1:]]))
    np.testing.assert_allclose(run.numbers[:, 3:], expected)
    assert "1 row: height is outside its support" in run.err
    assert "1 row: height is missing" in run.err
    for header, rows in [("wind_dir,turn,height", ROWS), ("", ROWS), ("", ROWS[:, 1:])]:
        run = twcm("predict", sea, write(header, rows), "--target", "WIND_DIR", "--level", 0.5)
        np.testing.assert_allclose(run.numbers[:, 3:], expected)
    run = twcm("predict", sea, write("turn (rad),height", RADIANS[:, 1:]), "--level", 0.5)
    np.testing.assert_allclose(run.numbers[:, 3:], np.radians(expected))


def test_predict_from_typed_values(twcm, sea, model):
    found = twcm("predict", sea, "--given", "turn=-20,wind_dir=350.1").numbers
    expected = model.predict(2, {0: RADIANS[0, 0], 1: RADIANS[0, 1]})
    np.testing.assert_allclose(found, [[-20, 350.1, *expected]])
    found = twcm("predict", sea, "--target", "height").numbers
    np.testing.assert_allclose(found[0], stats.weibull_min(2, scale=1.5).ppf([0.5, 0.025, 0.975]))


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("predict MODEL DATA", "--target: wind_dir, turn, height"),
        ("predict MODEL DATA --target speed", "the model has no column 'speed'"),
        ("predict MODEL DATA --given turn=1", "not both"),
        ("predict MODEL --given turn=1 --target turn", "both the target and given"),
        ("predict MODEL --given turn=1,turn=2", "twice"),
        ("predict MODEL --given turn=1,height=0", "inside its support"),
        ("predict MODEL --given turn=1,5", "names and numbers"),
        ("predict MODEL --given turn=nan", "names and numbers"),
        ("predict MODEL --level 95", "between 0 and 1"),
        ("predict MODEL --steps 2", "only to an AR2"),
        ("score MODEL OTHER", "no column 'turn'; set --columns"),
        ("score MODEL DATA --columns turn", "one column for each"),
        ("score MODEL DATA -o MODEL", "would overwrite"),
        ("score DATA MODEL", "not a saved model"),
        ("sample MODEL --group A", "single model"),
        ("sample MODEL -n 0", "whole number"),
    ],
)
def test_a_mistake_gets_one_line(twcm, write, sea, args, cause):
    files = {"DATA": write("wind_dir,turn,height", ROWS), "OTHER": write("wind_dir,b,c", ROWS)}
    assert cause in twcm(*((files | {"MODEL": sea}).get(a, a) for a in args.split())).error


@pytest.mark.parametrize(
    "saved",
    [None, {}, {"columns": [], "by": [], "groups": []}, SEA.to_metadata()["twcm"] | {"by": ["a"]}],
)
def test_damaged_labels(twcm, tmp_path, model, saved):
    tw.save(model, tmp_path / "model.json", metadata={"twcm": saved})
    assert "is damaged" in twcm("sample", tmp_path / "model.json").error


def test_a_batch_gives_each_row_its_groups_model(twcm, write, save, tmp_path):
    rhos = {"-": RHO, "=\x1b": (4.0, 0.25, 1.0)}
    batch = tw.TWCC.from_rho(np.array(list(rhos.values())))
    variables = tuple(Variable(name, "radians") for name in "abc")
    path = save(batch, Labels(variables, ("chain",), tuple((label,) for label in rhos)))
    assert twcm("sample", path, "-n", 2).csv["chain"].tolist() == ["'-"] * 2 + ["'=\\x1b"] * 2
    twcm("sample", path, "-n", 2, "-o", tmp_path / "draws.csv")
    assert twcm("score", path, tmp_path / "draws.csv", "--json").json["rows"] == 4

    order, x = ["=\x1b", "-", "=\x1b"], RADIANS
    data = write("chain,a,b,c", [(label, *row) for label, row in zip(order, x, strict=True)])
    run = twcm("score", path, data, "-o", tmp_path / "rows.csv")
    assert "\x1b" not in run.out
    found = np.loadtxt(tmp_path / "rows.csv", delimiter=",", skiprows=1, usecols=2)
    expected = [paper_density(row, rhos[label]) for label, row in zip(order, x, strict=True)]
    np.testing.assert_allclose(found, np.log(expected))

    assert "or choose one model with --group" in twcm("score", save(batch), data).error
    assert "it has 0, 1" in twcm("sample", save(batch), "--group", 2).error
    report = twcm("score", save(batch), data, "--group", 0, "--json").json
    assert report["log_likelihood"] == pytest.approx(np.log(paper_density(x, RHO)).sum())


def test_a_batch_predicts_with_each_groups_model(twcm, write, save):
    scales = tw.Weibull(np.array([1.0, 10.0]), 1.0)
    batch = tw.TWCM(tw.TWCC.from_phi([0.0, 0.0]), (tw.Uniform(), tw.Uniform(), scales))
    path = write("group,x1,x2", [(1, 1.5, 2), (0, 1.5, 2), (5, 1, 1), (1, 0.5, 2)])
    medians = twcm("predict", save(batch), path).csv["x3_median"].astype(float)
    np.testing.assert_allclose(medians, np.log(2) * np.array([10, 1, 10]))


def test_a_mixture_labels_its_rows(twcm, write, save, tmp_path):
    path = save(tw.Mixture([0.25, 0.75], tw.Normal(np.array([0.0, 9.0]), 1.0)))
    x = np.array([8.0, 0.5, 10.0])
    twcm("score", path, write("size", x[:, None]), "-o", tmp_path / "rows.csv")
    _, logs, components = np.loadtxt(tmp_path / "rows.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(np.exp(logs), stats.norm.pdf(x) / 4 + stats.norm.pdf(x, 9) * 0.75)
    assert components.tolist() == [1, 0, 1]
    assert "not available for a mixture of Normal" in twcm("predict", path).error


def test_a_series_keeps_its_gaps(twcm, write, save):
    model = tw.AR2(tw.TWCC.from_phi([0.6, 0.3]), tw.Uniform())
    path = save(model)
    series = twcm("sample", path, "-n", 6).numbers[:, 0]
    np.testing.assert_array_equal(series, model.sample(jax.random.key(0), length=6))
    series[2] = np.nan
    data = write("time,angle", enumerate(series))
    report = twcm("score", path, data, "--json").json
    assert report["log_likelihood"] == pytest.approx(float(model.log_prob(series)))
    found = twcm("predict", path, data, "--steps", 2).numbers
    np.testing.assert_allclose(found[:, 1:].T, model.forecast(series, 2))
    assert "one series at a time" in twcm("score", path, data, "--by", "time").error
    assert "the limit is" in twcm("sample", path, "-n", 10**9).error


@pytest.mark.parametrize(
    "build",
    [
        lambda: tw.MWCC([1.0, 0.2, -0.3, 0.1]),
        lambda: tw.HMM([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], tw.TWCC.from_phi(np.eye(2) / 2)),
    ],
)
def test_models_without_conditionals(twcm, save, tmp_path, build):
    model = build()
    path, draws = save(model), tmp_path / "draws.csv"
    twcm("sample", path, "-n", 5, "-o", draws)
    expected = model.log_prob(np.loadtxt(draws, delimiter=",", skiprows=1)).sum()
    report = twcm("score", path, draws, "--json").json
    assert report["log_likelihood"] == pytest.approx(float(expected))
    error = twcm("predict", path, "--given", "x1=0.5", "--target", "x2").error
    assert type(model).__name__ in error and ("not available" in error or "gaussian" in error)
