"""What a result offers: scores in the fit's layout, tables, and the flag for an edge."""

import sys
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
from every_model import build
from reference import near
from scipy import optimize, stats

import twcm_jax as tw
from twcm_jax._fitting.engine import scoring

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def buoys(tmp_path_factory):
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("data") / "buoys.csv"
    places = np.repeat(["north", "south", "west"], [40, 30, 20])
    a, b = random.normal(np.repeat([0, 5, 10], [40, 30, 20]), 1, (2, 90))
    pd.DataFrame({"site": places, "a": a, "b": b}).to_csv(path, index=False)
    data = tw.read(path, columns=["a", "b"], angles=[], by="site")
    values, weights = data.padded()
    return data, tw.fit(values, "normal", weights=weights, copula="gaussian")


def test_each_data_set_is_scored_by_its_own_model(buoys):
    data, result = buoys
    values, weights = data.padded()
    np.testing.assert_allclose((weights * result.score(values)).sum(1), result.log_likelihood)
    # With as many rows as sets, log_prob would pair them the other way round.
    square, first = values[:, :3].copy(), result.model.marginals[0]
    np.testing.assert_allclose(result.score(square)[1], result.model[1].log_prob(square[1]))
    assert result.score(values[0]).shape == (3, 40)
    square[2, 0, 1] = np.nan
    assert np.argwhere(np.isnan(result.score(square))).tolist() == [[2, 0]]
    alone = stats.norm(first.loc[2], first.scale[2]).logpdf(square[2, 0, 0])
    assert result.score(square, ~np.isnan(square))[2, 0] == near(alone)
    with pytest.raises(ValueError, match=r"result\.score\(data\)"):
        result.model.log_prob(values)
    with pytest.raises(ValueError, match=r"data \(2,\), fits \(3,\)"):
        result.score(values[:2])


def test_a_marginals_batch_is_scored_too():
    x = np.random.default_rng(0).normal(size=(2, 1, 30))
    expected = stats.norm(x.mean(-1, keepdims=True), x.std(-1, keepdims=True)).logpdf(x)
    result = tw.fit_marginal(x, "normal")
    np.testing.assert_allclose(result.score(x), expected)
    assert list(result.to_frame().columns[:3]) == ["data_set_0", "data_set_1", "parameter"]


def test_tables_have_a_row_for_each_data_set_and_parameter(buoys, monkeypatch):
    data, result = buoys
    table = result.to_frame(data).set_index(["site", "parameter"])
    assert len(table) == 15 and table.converged.all()
    row = table.loc["south", "x2.loc"]
    assert row.estimate == near(data.values[40:70, 1].mean()) and row.num_obs == 30
    assert result.to_frame(["a", "b", "c"]).group.tolist() == [*"aaaaabbbbbccccc"]
    assert list(result[0].to_frame().columns[:2]) == ["parameter", "estimate"]
    with pytest.raises(ValueError, match="a label for each data set"):
        result.to_frame({"site": ["a", "b"]})

    x = np.random.default_rng(0).normal(size=(2, 1, 30))
    errors = tw.standard_errors(tw.fit_marginal(x, "normal"), x)
    row = errors.to_frame({"year": [1990, 1991]}).set_index(["year", "parameter"]).iloc[2]
    assert row.name[0] == 1991 and row.estimate == near(x[1].mean())
    assert row.standard_error == near(x[1].std() / 30**0.5, rel=0.05)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        errors.to_frame()


@pytest.mark.parametrize(
    "kind, name, value",
    [("hmm", "state1.to_state0", 0.2), ("mnnts", "c0_1.imag", 0.5 / 1.38**0.5), ("ar2", "loc", 1)],
)
def test_models_without_errors_have_named_parameters_too(kind, name, value):
    named = scoring.named_parameters(build(kind))
    names = [label.spelled(["x1", "x2", "x3"]) for label in named.labels]
    assert len(set(names)) == len(names) and named.values[names.index(name)] == near(value)


class Own(tw.CircularMarginal):
    parameters: ClassVar = {"loc": "angle", "spread": "non_negative", "share": "unit"}


@pytest.mark.parametrize(
    "family, others",
    [(tw.VonMises, ()), (tw.WrappedCauchy, ()), (tw.Cardioid, ()), (tw.KatoJones, (0.0, 0.0)),
     (Own, (0.5,))],
)  # fmt: skip
def test_a_concentration_of_zero_is_an_edge_of_every_family(family, others):
    assert family(1.0, np.array([0, 1e-9, 0.01]), *others)._on_edge().tolist() == [1, 1, 0]


def test_an_open_end_of_your_own_familys_range_is_a_boundary():
    assert Own(0.0, 1.0, np.array([0.9, 1 - 1e-15]))._escaped().tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_joint_fit_that_ends_at_zero_concentration_is_flagged(dtype):
    # The second angle's location is set by the copula, and its marginal pulls the opposite way.
    random = np.random.default_rng(0)
    first = random.uniform(-np.pi, np.pi, (24, 200))
    data = np.stack([first, first + random.vonmises(0, 3, first.shape)], -1).astype(dtype)
    result = tw.fit(data, ["uniform", "von_mises"], "joint")
    kappa = np.asarray(result.model.marginals[1].concentration)
    ended = kappa < 1e-3
    assert 2 < ended.sum() < 22
    np.testing.assert_array_equal(result.at_boundary, ended)


def assert_joint_maximum(fit, truth, data):
    ifm, joint = fit("ifm"), fit("joint")
    assert joint.converged and joint.log_likelihood > max(
        ifm.log_likelihood, truth.log_prob(data).sum()
    )
    assert joint.log_likelihood == near(joint.score(data).sum())
    assert joint.model.copula._choices().hub == truth.copula._choices().hub
    loss = jax.jit(lambda v: -joint.model._with_free(v).log_prob(data).sum())
    options = {"maxfev": 500}
    found = optimize.minimize(loss, joint.model._to_free(), method="Nelder-Mead", options=options)
    assert abs(found.fun + joint.log_likelihood) < 1e-4


@pytest.mark.slow
def test_the_skewed_copulas_joint_fit_is_a_maximum():
    copula = tw.SineSkewed(tw.TWCC.from_phi([0.6, -0.7], 1), [0.3, -0.2, 0.2])
    truth = tw.TWCM(copula, [tw.WrappedCauchy(1.0, 0.5), tw.Uniform(), tw.Uniform()])
    data, families = truth.sample(KEY, 1000), ["wrapped_cauchy", "uniform", "uniform"]
    assert_joint_maximum(lambda m: tw.fit_sine_skewed(data, families, method=m), truth, data)


@pytest.mark.slow
def test_the_mwccs_joint_fit_is_a_maximum():
    truth = tw.TWCM(tw.MWCC([-0.3, 0.2, 1, -0.35]), tw.WrappedCauchy(1.0, 0.5))
    data = truth.sample(KEY, 1000)
    assert_joint_maximum(lambda m: tw.fit_mwcc(data, "wrapped_cauchy", method=m), truth, data)
