import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import twcm_jax as tw
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._selection.density import stacking
from twcm_jax._selection.density.training_rows import sample_of

KEY = jax.random.key(0)
CENTRES = np.array([[3.1, -1, 0, 2], [0.5, 1.5, 0.3, -2]])
COVARIANCE = 0.04 * (0.3 * np.eye(4) + 0.7)


def clusters(rows, seed):
    """Two correlated clusters, one of them across the cut, and each row's true log-density."""
    rng, noise = np.random.default_rng(seed), stats.multivariate_normal(cov=COVARIANCE)
    offsets = noise.rvs(rows, rng)
    x = np.angle(np.exp(1j * (CENTRES[rng.integers(0, 2, rows)] + offsets)))
    return x, noise.logpdf(offsets) - np.log(2)


@pytest.fixture(scope="module")
def result():
    return tw.fit_density(KEY, clusters(400, 0)[0])


def test_it_comes_close_to_the_truth_and_says_how_close(result):
    x, truth = clusters(4000, 1)
    score = result.model.log_prob(x).mean()
    assert truth.mean() - 0.12 < score < truth.mean()
    assert abs(result.held_out["density"] - score) < 0.2
    margins = np.log(stats.vonmises.pdf(x[:, None], 25, CENTRES[None]).mean(1)).sum(1)
    assert abs(result.held_out["independent"] - margins.mean()) < 0.25
    assert result.twcm is None and "twcm" not in result.held_out


def test_the_result_is_a_plain_mixture_with_no_claim_to_errors(result, tmp_path):
    model, x = result.model, clusters(400, 0)[0]
    assert type(model) is tw.Mixture and model.dtype == np.float64 and result.converged
    assert isinstance(result, tw.FitResult) and result.num_obs == 400 and result.num_folds == 6
    np.testing.assert_allclose([model.weights.sum(), sum(result.count_weights.values())], 1, 1e-9)
    np.testing.assert_allclose(model.log_prob(x).sum(), result.log_likelihood)
    assert model.weights.min() > 1e-6 and np.isnan([result.aic, result.bic]).all()
    assert "held out in 6 folds" in repr(pickle.loads(pickle.dumps(result)))
    assert dict(result.to_frame()[["model", "held_out"]].values) == result.held_out
    np.testing.assert_array_equal(result.score(x), model.log_prob(x))
    with pytest.raises(ValueError, match="errors are not available"):
        tw.standard_errors(result, x)
    tw.save(model, tmp_path / "density.json")
    np.testing.assert_array_equal(tw.load(tmp_path / "density.json").log_prob(x), model.log_prob(x))


def test_only_the_ratios_of_weights_matter_and_weight_zero_is_ignored(result):
    x = np.vstack([clusters(400, 0)[0], np.full((7, 4), np.nan)])
    again = tw.fit_density(KEY, x, weights=0.125 * (np.arange(407) < 400))
    np.testing.assert_allclose(again.held_out["density"], result.held_out["density"], 1e-5)


def test_rounding_earns_no_spikes():
    step, (fresh, truth) = 0.3, clusters(4000, 1)
    model = tw.fit_density(KEY, np.round(clusters(400, 0)[0] / step) * step).model
    on_lattice = model.log_prob(np.round(fresh / step) * step).mean()
    assert truth.mean() - 0.7 < model.log_prob(fresh).mean() and on_lattice < truth.mean()


@pytest.mark.slow
def test_copies_within_a_group_are_not_taken_for_structure():
    x, (fresh, _) = np.repeat(clusters(50, 0)[0], 8, axis=0), clusters(4000, 1)
    order = np.random.default_rng(0).permutation(400)
    grouped = tw.fit_density(KEY, x[order], groups=(order // 8).astype(str))
    blind = tw.fit_density(KEY, x[order])
    assert grouped.model.log_prob(fresh).mean() > blind.model.log_prob(fresh).mean() + 0.5


@pytest.mark.slow
def test_fifty_rows_of_mixed_variables_with_missing_cells():
    rng = np.random.default_rng(0)
    angle = rng.vonmises(3, 4, 2050)
    x = np.c_[angle, np.exp(np.sin(angle - 3) + rng.normal(0, 0.3, 2050))]
    train = np.where(rng.random((50, 2)) < 0.1, np.nan, x[:50])
    result = tw.fit_density(KEY, train, circular=(True, False), missing="integrate")
    truth = stats.vonmises.logpdf(angle, 4, 3) + stats.lognorm(
        0.3, 0, np.exp(np.sin(angle - 3))
    ).logpdf(x[:, 1])
    assert result.model.log_prob(x[50:]).mean() > truth[50:].mean() - 0.25
    assert result.model.sample(KEY, 2000)[:, 1].min() > 0
    assert result.held_out["density"] > result.held_out["independent"] + 0.2
    assert abs(result.held_out["twcm"] - result.held_out["density"]) < 0.5 and result.twcm.converged


@pytest.mark.slow
def test_nearly_uniform_angles_are_no_worse_than_by_a_von_mises():
    x = np.random.default_rng(0).vonmises(0, 0.5, (3400, 4)).astype(np.float32)
    model = tw.fit_density(KEY, x[:400]).model
    assert model.dtype == np.float32
    assert model.log_prob(x[400:]).mean() > stats.vonmises.logpdf(x[400:], 0.5).sum(1).mean() - 0.05


@pytest.mark.slow
def test_twelve_correlated_angles():
    noise = stats.multivariate_normal(cov=0.04 * (0.3 * np.eye(12) + 0.7))
    offsets = noise.rvs(2600, np.random.default_rng(0))
    x = np.angle(np.exp(1j * (offsets + np.linspace(-3, 3.1, 12))))
    result, truth = tw.fit_density(KEY, x[:600]), noise.logpdf(offsets[600:]).mean()
    assert truth - 0.3 < result.model.log_prob(x[600:]).mean() < truth
    assert result.held_out["density"] > result.held_out["independent"] + 4


def test_stacking_finds_the_likeliest_shares_and_drops_the_useless():
    x = np.random.default_rng(0).normal(np.arange(3000) % 4 == 0, 0.5)
    logs, weights = stats.norm.logpdf(x[None], [[0], [1], [9]], 0.5), np.ones(3000)
    best = optimize.minimize_scalar(
        lambda w: -np.log(np.array([w, 1 - w]) @ np.exp(logs[:2])).sum(), bounds=(0, 1)
    )
    shares = stacking.stack(logs, np.ones(3), weights, np.arange(3000))
    np.testing.assert_allclose(shares, [best.x, 1 - best.x, 0], atol=0.01)
    assert shares[2] == 0
    assert list(stacking.stack(logs, np.full(3, 4000), weights, np.arange(3000))) == [1, 0, 0]


def test_folds_hold_whole_groups_and_never_the_only_values_of_a_column():
    x, groups = clusters(60, 0)[0], np.arange(60) % 3
    x[groups > 0, 2] = np.nan
    folds = sample_of(prepare(x, None), None, groups, True).folds
    assert [set(groups[held]) for held in folds] == [{1}, {2}]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "key must be"),
        ({"data": np.arange(38.0).reshape(19, 2) / 9}, "at least 20 rows"),
        ({"data": np.ones((2, 50, 2))}, "one data set"),
        ({"data": np.ones((50, 2))}, "constant"),
        ({"data": np.arange(100.0).reshape(50, 2)}, "column 0 runs from 0 to 98.*circular="),
        ({"data": np.full((50, 2), np.nan)}, 'missing="integrate"'),
        ({"circular": (True,)}, "circular must be"),
        ({"groups": np.zeros(50)}, "at least 2 groups"),
        ({"groups": np.arange(9)}, "a label for each row"),
        ({"weights": -np.ones(50)}, "weights must be"),
        ({"missing": "drop"}, "unknown option for missing"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        tw.fit_density(**{"key": KEY, "data": clusters(50, 0)[0]} | change)


def test_it_refuses_to_be_traced():
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(tw.fit_density)(KEY, clusters(50, 0)[0])
