import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import all_finite, differences
from scipy import stats
from scipy.special import logsumexp

import twcm_jax as tw
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.series.fit_hmm import _excerpt
from twcm_jax._fitting.series.gaps import prepare_series

KEY = jax.random.key(0)
FAMILIES = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
INITIAL = np.array([0.3, 0.7])
TRANSITION = np.array([[0.9, 0.1], [0.25, 0.75]])


@pytest.fixture(scope="module")
def model():
    marginals = [
        tw.WrappedCauchy([-1.0, 1.5], [0.7, 0.6]),
        tw.WrappedCauchy([0.5, 3.0], [0.6, 0.8]),
        tw.Weibull([1.0, 2.5], [2.0, 3.0]),
    ]
    copula = tw.TWCC.from_phi([[0.5, -0.3], [0.4, 0.6]], [0, 2])
    return tw.HMM(INITIAL, TRANSITION, tw.TWCM(copula, marginals))


@pytest.fixture(scope="module")
def draws(model):
    return jax.tree.map(np.asarray, model.sample_with_states(KEY, 4, length=1500))


@pytest.fixture(scope="module")
def short(draws):
    series = draws[0][0, :8].copy()
    series[0], series[3], series[4, 1] = np.nan, np.nan, np.nan
    return series


def normals(initial=(0.2, 0.8, 0.0), transition=((3, 1, 0), (0, 2, 1), (1, 0, 4)), scale=1.0):
    return tw.HMM(initial, transition, tw.Normal([-1.0, 0.0, 2.0], scale))


def enumerate_paths(model, series):
    """Every path of states, and its log-probability joint with the series."""
    seen = ~np.isnan(series.reshape(len(series), -1)).any(1)
    evidence = np.zeros((len(series), model.num_states))
    eight = np.resize(np.nan_to_num(series, nan=1), (8, 1, *series.shape[1:]))
    evidence[seen] = np.asarray(model.emissions.log_prob(eight))[: len(series)][seen]
    paths = np.array(list(itertools.product(range(model.num_states), repeat=len(series))))
    with np.errstate(divide="ignore"):
        first, moves = np.log(np.asarray(model.initial)), np.log(np.asarray(model.transition))
    logs = first[paths[:, 0]] + moves[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, logs + evidence[np.arange(len(series)), paths].sum(1)


def enumerate_states(model, series):
    paths, logs = enumerate_paths(model, series)
    return np.tensordot(np.exp(logs - logsumexp(logs)), np.eye(model.num_states)[paths], 1)


@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_inference_matches_a_sum_over_every_path(scale):
    # At the small scale, the best state for a step is often one that cannot be reached.
    model, series = normals(scale=scale), np.array([2.1, -0.9, 1.7, np.nan, 0.2, -1.2, 1.9, np.nan])
    paths, logs = enumerate_paths(model, series)
    np.testing.assert_allclose(model.log_prob(series), logsumexp(logs), rtol=1e-12)
    np.testing.assert_allclose(
        model.state_probabilities(series), enumerate_states(model, series), atol=1e-10
    )
    np.testing.assert_array_equal(model.most_likely_path(series), paths[logs.argmax()])
    so_far = np.where(np.arange(8) < 6, series.T, np.nan).T
    np.testing.assert_allclose(
        model.state_probabilities(series, smooth=False)[5],
        enumerate_states(model, so_far)[5],
        atol=1e-10,
    )


def test_the_density_of_a_series_has_mass_one():
    grid = np.linspace(-9, 10, 40)
    points = np.stack(np.meshgrid(grid, grid, grid), -1)
    assert np.exp(normals().log_prob(points)).sum() * (19 / 39) ** 3 == pytest.approx(1, abs=1e-9)


def test_a_list_is_separate_sequences():
    model, rng = normals(), np.random.default_rng(0)
    parts = [rng.normal(size=n) for n in (3, 1, 8)]
    calls = model.log_prob, model.state_probabilities, model.most_likely_path
    for part, value, states, path in zip(parts, *(call(parts) for call in calls), strict=True):
        paths, logs = enumerate_paths(model, part)
        np.testing.assert_allclose(value, logsumexp(logs), rtol=1e-12)
        np.testing.assert_allclose(states, enumerate_states(model, part), atol=1e-12)
        np.testing.assert_array_equal(path, paths[logs.argmax()])


def test_models_broadcast_against_series():
    both = normals(scale=np.array([[1.0], [0.01]]))
    series = np.random.default_rng(1).normal(size=(3, 1, 8))
    values = np.asarray(both.log_prob(series))
    assert values.shape == (3, 2)
    assert values[2, 1] == pytest.approx(normals(scale=0.01).log_prob(series[2, 0]))
    assert both.sample(KEY, 5, length=7).shape == (5, 2, 7)
    assert both.num_params == 2 + 6 + 6


def test_an_impossible_sequence_is_flagged_and_spoils_no_other():
    model = tw.HMM(INITIAL, TRANSITION, tw.Weibull([1.0, 2.0], 2.0))
    parts = [np.array([1.0, -1.0, 2.0]), np.array([0.5, 3.0])]
    np.testing.assert_allclose(
        model.log_prob(parts), [-np.inf, logsumexp(enumerate_paths(model, parts[1])[1])]
    )
    bad, good = model.state_probabilities(parts)
    assert np.isnan(bad).all()
    np.testing.assert_allclose(good, enumerate_states(model, parts[1]))
    bad, good = model.state_probabilities(parts, smooth=False)
    assert np.isnan(bad).all(1).tolist() == [False, True, True]
    assert np.isfinite(good).all()
    assert [path.tolist() for path in model.most_likely_path(parts)] == [[-1, -1, -1], [1, 1]]


def test_samples_follow_the_chain_and_the_emissions(model, draws):
    series, states = draws
    counts = np.zeros((2, 2))
    np.add.at(counts, (states[:, :-1], states[:, 1:]), 1)
    for row, wanted in zip(counts, TRANSITION, strict=True):
        assert stats.chisquare(row, wanted * row.sum()).pvalue > 1e-3
    for k, (scale, shape) in enumerate([(1.0, 2.0), (2.5, 3.0)]):
        heights = series[states == k][:, 2]
        assert stats.kstest(heights, stats.weibull_min(shape, scale=scale).cdf).pvalue > 1e-3
    series, states = normals().sample_with_states(KEY, 4000, length=2)
    np.testing.assert_array_equal(series, normals().sample(KEY, 4000, length=2))
    shares = np.bincount(np.asarray(states) @ [3, 1], minlength=9) / 4000
    wanted = np.array([0.15, 0.05, 0, 0, 0.8 * 2 / 3, 0.8 / 3, 0, 0, 0])
    np.testing.assert_allclose(shares, wanted, atol=0.025)
    assert not shares[wanted == 0].any()


def test_gradients_match_differences_across_gaps_and_are_finite_beside_zeros(model, short):
    free = jax.jit(tw.HMM._to_free)(model)
    value = jax.jit(jax.value_and_grad(lambda free: model._with_free(free).log_prob(short)))
    assert value(free)[0] == pytest.approx(logsumexp(enumerate_paths(model, short)[1]))
    np.testing.assert_allclose(value(free)[1], differences(lambda v: value(v)[0], free), atol=1e-7)
    slopes = jax.jit(jax.grad(lambda p, x: normals(transition=p).log_prob(x), (0, 1)))
    assert all_finite(slopes(np.eye(3), np.array([0.3, np.nan, 1.0])))


def test_float32_is_accurate_after_a_million_steps():
    model = tw.HMM(INITIAL, [[0.999, 0.001], [0.002, 0.998]], tw.Normal([0.0, 1.0], 1.0))
    rng = np.random.default_rng(2)
    series = (np.cumsum(rng.random(10**6) < 0.0015) % 2 + rng.normal(size=10**6)).astype("f4")
    single, double = model.log_prob([series]), model.log_prob([series.astype(float)])
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=2e-6)
    single, double = (model.state_probabilities(x) for x in (series, series.astype(float)))
    assert abs(np.asarray(single) - np.asarray(double)).max() < 2e-5


@pytest.fixture(scope="module")
def parts(draws):
    """Sequences of unequal length, with scattered missing rows and a long gap."""
    rows = draws[0].copy()
    rows[np.random.default_rng(3).random(rows.shape[:2]) < 0.1] = np.nan
    rows[0, 100:300] = np.nan
    return [rows[0], rows[1, :1], rows[2, :1099], rows[3, :400]]


@pytest.fixture(scope="module")
def fitted(parts):
    return tw.fit_hmm(KEY, parts, FAMILIES, 2, num_starts=1)


def test_a_fit_to_many_sequences_recovers_the_model(model, parts, fitted):
    assert fitted.converged
    assert fitted.num_obs == sum(np.isfinite(part[:, 0]).sum() for part in parts)
    assert fitted.num_params == model.num_params == 1 + 2 + 16
    np.testing.assert_allclose(fitted.model.transition, TRANSITION, atol=0.03)
    np.testing.assert_array_equal(fitted.model.emissions.copula.hub, [0, 2])
    found, wanted = (m.emissions for m in (fitted.model, model))
    np.testing.assert_allclose(found.copula.phi, wanted.copula.phi, atol=0.1)
    for a, b in zip(*map(jax.tree.leaves, (found.marginals, wanted.marginals)), strict=True):
        np.testing.assert_allclose(a, b, rtol=0.05, atol=0.04)
    own, true = (sum(m.log_prob(parts).tolist()) for m in (fitted.model, model))
    assert fitted.log_likelihood.item() == pytest.approx(own, rel=1e-10)
    assert abs(own - true) < 25
    assert np.max(np.asarray(fitted.history)) == pytest.approx(own, rel=1e-10)
    assert "transitions" in repr(fitted)


def test_one_series_does_not_make_its_first_state_certain(draws):
    frame = pd.DataFrame(draws[0][:2].reshape(3000, 3), columns=["wind", "wave", "height"])
    frame.iloc[1500:] = np.nan
    result = tw.fit_hmm(KEY, frame, FAMILIES, 2, num_starts=1)
    assert result.converged
    assert result.columns == ("wind", "wave", "height")
    np.testing.assert_allclose(np.sort(np.asarray(result.model.initial)), [0.25, 0.75])


def test_the_groups_of_a_dataset_are_sequences(tmp_path):
    lines = [f"{i % 2},{i},{i + 0.5},1" for i in range(5)]
    (tmp_path / "a.csv").write_text("\n".join(["run,a,b,c", *lines, "1,,1,1"]))
    data = tw.read(tmp_path / "a.csv", "a,b,c", by="run", units="radians")
    with pytest.warns(UserWarning, match="closes up their gaps"):
        inputs, firsts = prepare_series(data, 1)
    assert inputs.data[:, 0].tolist() == [0, 2, 4, 1, 3]
    assert firsts.tolist() == [True, False, False, True, False]
    assert inputs.names == ("a", "b", "c")


def test_the_excerpt_of_a_long_series_follows_the_steps_that_were_seen():
    time = np.arange(10.0**6)
    seen, firsts = (time < 300_000) | (time >= 900_000), time % 1000 == 0
    ((picked,), weights, _), cuts = jax.jit(_excerpt)(Rows((time,), seen / seen.sum()), firsts)
    picked, weights, cuts = map(np.asarray, (picked, weights, cuts))
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_array_equal(weights > 0, seen[picked.astype(int)])
    assert (picked >= 900_000).mean() == pytest.approx(0.25, abs=0.01)
    np.testing.assert_array_equal(cuts, (np.diff(picked, prepend=-2) != 1) | (picked % 1000 == 0))


def test_a_batch_of_long_joint_fits_keeps_its_shape_and_dtype():
    # Only traced, since it is slow to compile. studies/series.py runs it.
    data = jax.ShapeDtypeStruct((5, 10**5, 3), np.float32)
    options = {"dependence": "independent", "method": "joint", "max_steps": 40}
    result = jax.eval_shape(lambda data: tw.fit_hmm(KEY, data, "uniform", 2, **options), data)
    assert result.model.batch_shape == (5,)
    assert result.history.shape == (5, 40)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}


def test_bad_models_and_series_are_refused(model):
    for call, message in [
        (lambda: tw.HMM([1.0], TRANSITION, model.emissions), "initial must have shape"),
        (lambda: tw.HMM(INITIAL, INITIAL, model.emissions), "transition must have shape"),
        (lambda: tw.HMM(INITIAL, [[1, -1], [1, 1]], model.emissions), "not negative"),
        (
            lambda: tw.HMM(INITIAL, [[0, 0], [1, 1]], model.emissions),
            "transition must be .* not all zero",
        ),
        (lambda: tw.HMM(INITIAL, TRANSITION, tw.Normal(0.0, 1.0)), "batch axis"),
        (lambda: model.log_prob(np.ones(3)), r"shape \(..., length, 3\)"),
        (lambda: model.log_prob(np.ones((0, 3))), "at least one step"),
        (lambda: model.log_prob([np.ones((2, 3)), np.ones((2, 2))]), "sequence 1 has shape"),
        (lambda: model.log_prob([[np.inf, 0, 1]]), "infinite angle"),
        (lambda: model.sample(KEY, length=0), "length must be"),
        (lambda: tw.fit_hmm(KEY, np.ones((50, 3)), FAMILIES, 0), "num_states must be"),
        (lambda: tw.fit_hmm(0, np.ones((50, 3)), FAMILIES, 2), "key must be"),
        (lambda: tw.fit_hmm(KEY, np.ones((50, 2)), FAMILIES, 2), "one family or 2"),
        (lambda: tw.fit_hmm(KEY, [np.ones((5, 3))] * 2, FAMILIES, 2), "too few rows"),
        (lambda: tw.fit_hmm(KEY, -np.ones((50, 3)), FAMILIES, 2), "missing with NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

    @jax.jit
    def traced(transition):
        bad = normals(transition=transition)
        return bad.log_prob(jnp.ones(3)), bad.sample(KEY, length=3)

    assert all(np.isnan(a).all() for a in traced(np.eye(3) - 0.1))
