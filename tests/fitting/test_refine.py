import itertools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from every_model import build, choices, pair
from reference import near

import twcm_jax as tw

KEY = jax.random.key(0)
COVARIANCE = np.array([[1, 600], [600, 1e6]])


def gaussian(r=0.0, loc=4000.0):
    marginals = [tw.Normal(0.5, 2.0), tw.Normal(loc, 1500.0)]
    return tw.TWCM(tw.GaussianCopula([[1, r], [r, 1]]), marginals)


@pytest.fixture(scope="module")
def rows():
    return np.random.default_rng(0).multivariate_normal([1, 5000], COVARIANCE, 3000)


def assert_near_the_truth(model):
    first, second = model.marginals
    found = first.loc, first.scale, second.loc / 1000, second.scale / 1000
    np.testing.assert_allclose(found, [1, 1, 5, 1], atol=0.08)
    assert model.copula.correlation[0, 1] == near(0.6, abs=0.05)


def test_it_trains_in_any_units_and_reports_what_it_found(rows, capsys):
    result = tw.refine(KEY, gaussian(), rows[:2000], validation=rows[2000:], progress=True)
    assert_near_the_truth(result.model)
    assert result.converged and result.num_obs == 2000 and np.isnan(result.aic)
    assert result.held_out == near(result.score(rows[2000:]).mean())
    assert result.log_likelihood == near(result.score(rows[:2000]).sum())
    assert result.history[0] == near(gaussian().log_prob(rows[2000:]).mean())
    assert result.history[result.num_steps // 50] == result.held_out
    assert "held out" in repr(result) and "step" in capsys.readouterr().err
    for judge in (tw.standard_errors, lambda *args: tw.goodness_of_fit(KEY, *args)):
        with pytest.raises(ValueError, match="result of refine"):
            judge(result, rows[:2000])


def test_it_returns_the_start_when_training_only_does_harm(rows):
    start = gaussian(0.6, 5000.0)
    result = tw.refine(KEY, start, rows[:2000] + 3000, validation=rows[2000:], patience=2)
    assert result.num_steps == 0 and len(result.history) == 3
    jax.tree.map(np.testing.assert_array_equal, result.model, start)


def test_an_optimiser_that_diverges_is_reported_and_the_start_is_kept(rows):
    start = tw.Normal(0.0, 1.0)
    result = tw.refine(KEY, start, rows[:, 0], optax.sgd(1e9), patience=2)
    assert result.status == tw.Status.NOT_FINITE and result.model.scale == 1


@pytest.mark.parametrize("kind", ["endless", "function", "list", "once"])
def test_streams(rows, kind):
    batches = np.array_split(rows[:2000], [256, 512, 700, 956, 1212, 1468, 1724, 1980])
    data = {
        "endless": itertools.cycle(batches),
        "function": lambda: iter(batches),
        "list": batches,
        "once": iter(batches),
    }[kind]
    result = tw.refine(KEY, gaussian(), data, validation=rows[1000:])
    if kind == "once":
        assert result.num_steps == 9 and not result.converged
    else:
        assert_near_the_truth(result.model)


def test_a_streams_held_out_rows_are_never_trained_on_whatever_their_order(rows):
    from twcm_jax._fitting.refine.minibatches import Reader, Stream

    random = np.random.default_rng(0)
    reader = Reader((2,), ((-np.inf, np.inf),) * 2, False, False, np.dtype(float))
    stream = Stream(lambda: np.split(random.permutation(rows), 10), reader)
    held = stream.hold_out(0.2, random)
    trained = {v for x, _, w in itertools.islice(stream, 30) for v in x[w > 0, 0]}
    assert len(held) == 600 and trained == set(rows[:, 0]) - set(held.take(held.index).x[:, 0])


def test_masks_and_weights_hide_whatever_their_cells_hold(rows):
    observed = np.random.default_rng(1).random(rows.shape) > 0.2
    weights = 2.0 * (np.arange(3000) >= 100)
    spoilt = np.where(observed, rows, np.inf)
    spoilt[:100] = np.nan
    result = tw.refine(KEY, gaussian(), spoilt, observed=observed, weights=weights, validation=0.3)
    assert_near_the_truth(result.model)
    assert result.num_obs == 5800
    gaps = np.where(observed, rows, np.nan)
    same = tw.refine(KEY, gaussian(), gaps, missing="integrate", weights=weights, validation=0.3)
    np.testing.assert_array_equal(same.history, result.history)


@pytest.mark.slow
def test_a_mixture_keeps_its_hubs_and_signs_under_adamw():
    truth = tw.Mixture([0.2, 0.8], [pair(loc=-2.0), pair(loc=1.0)])
    x, start = truth.sample(KEY, 4000), tw.Mixture([0.5, 0.5], [pair(loc=-1.0), pair(loc=0.5)])
    result = tw.refine(KEY, start, x, optax.adamw(0.02, weight_decay=0.01), validation=0.3)
    assert choices(result.model) == choices(start)
    assert result.log_likelihood > truth.log_prob(x).sum() - 15


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hmm", "ar2"])
def test_series_models(kind):
    truth = build(kind)
    series = np.array(truth.sample(KEY, length=6000))
    series[::50] = np.nan
    params, rebuild = tw.unconstrain(truth)
    start = rebuild(jax.tree.map(lambda a: 0.5 * a + 0.2, params))
    data = series if kind == "hmm" else [series[: 100 + i][i:] for i in range(0, 5900, 100)]
    result = tw.refine(KEY, start, data, batch_size=16, validation=0.3, check_every=10)
    assert result.score(series).sum() == near(result.model.log_prob(series))
    assert start.log_prob(series) + 40 < truth.log_prob(series) < result.model.log_prob(series) + 15
    assert result.to_frame().estimate.notna().all()


@pytest.mark.slow
def test_sharded_rows_give_the_single_device_result():
    script = Path(__file__).parents[1] / "devices" / "refine_on_a_mesh.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=500)
    assert done.returncode == 0 and done.stdout.count("same") == 2, done.stderr


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"data": [[1, 2], [np.nan, 3]]}, 'nan in row 1, column 0; pass missing="integrate"'),
        ({"model": tw.Gamma(1.0, 1.0), "data": [1, -2]}, r"-2 in row 1.* \(0, inf\)"),
        ({"data": np.ones((2, 5, 2))}, r"shape \(rows, 2\)"),
        ({"data": iter([np.ones((5, 2)), np.ones((5, 3))])}, "batch 1 must have shape"),
        ({"data": iter([])}, "no batch"),
        ({"data": np.ones((1, 2))}, "too few rows"),
        ({"validation": 1.0}, "validation must be a share"),
        ({"validation": None}, "validation must be a share"),
        ({"weights": -np.ones(9)}, "not negative"),
        ({"observed": np.ones(9, bool)}, "observed must have the shape"),
        ({"optimizer": "adam"}, "one of optax's"),
        ({"model": tw.Normal([0.0, 1.0], 1.0)}, "not a batch"),
        ({"model": jax.tree.map(lambda a: a * np.nan, gaussian())}, "did its fit fail"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        tw.refine(KEY, **({"model": gaussian(), "data": np.ones((9, 2))} | changes))
