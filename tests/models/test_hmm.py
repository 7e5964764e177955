import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import all_finite, differences
from scipy import stats
from scipy.special import logsumexp

import twcm_jax as tw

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
    evidence[seen] = model.emissions.log_prob(np.nan_to_num(series, nan=1)[:, None])[seen]
    paths = np.array(list(itertools.product(range(model.num_states), repeat=len(series))))
    with np.errstate(divide="ignore"):
        first, moves = np.log(np.asarray(model.initial)), np.log(np.asarray(model.transition))
    logs = first[paths[:, 0]] + moves[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, logs + evidence[np.arange(len(series)), paths].sum(1)


def enumerate_states(model, series):
    paths, logs = enumerate_paths(model, series)
    return np.tensordot(np.exp(logs - logsumexp(logs)), np.eye(model.num_states)[paths], 1)


@pytest.mark.parametrize("case", ["twcm", "zeros", "underflow"])
def test_inference_matches_a_sum_over_every_path(model, short, case):
    series = short
    if case != "twcm":
        # At the small scale, the best state for a step is often one that cannot be reached.
        model = normals(scale=1.0 if case == "zeros" else 0.01)
        series = np.array([2.1, -0.9, 1.7, np.nan, 0.2, -1.2, 1.9, np.nan])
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


def test_a_list_is_separate_sequences_and_an_array_is_a_batch():
    model, rng = normals(), np.random.default_rng(0)
    parts = [rng.normal(size=n) for n in (3, 1, 1100, 8)]
    padded = np.stack([np.pad(p, (0, 1100 - len(p)), constant_values=np.nan) for p in parts])
    np.testing.assert_allclose(model.log_prob(parts), model.log_prob(padded), rtol=1e-12)
    batch = np.asarray(model.state_probabilities(padded))
    for part, states, wanted in zip(parts, model.state_probabilities(parts), batch, strict=True):
        np.testing.assert_allclose(states, wanted[: len(part)], atol=1e-12)
    found = model.most_likely_path(parts)
    for i in (0, 1, 3):
        paths, logs = enumerate_paths(model, parts[i])
        np.testing.assert_array_equal(found[i], paths[logs.argmax()])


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
    assert value(free)[0] == pytest.approx(model.log_prob(short))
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


def test_bad_models_and_series_are_refused(model):
    for call, message in [
        (lambda: tw.HMM([1.0], TRANSITION, model.emissions), "initial must have shape"),
        (lambda: tw.HMM(INITIAL, INITIAL, model.emissions), "transition must have shape"),
        (lambda: tw.HMM(INITIAL, [[1, -1], [1, 1]], model.emissions), "not negative"),
        (lambda: tw.HMM(INITIAL, [[0, 0], [1, 1]], model.emissions), "no row all zero"),
        (lambda: tw.HMM(INITIAL, TRANSITION, tw.Normal(0.0, 1.0)), "batch axis"),
        (lambda: model.log_prob(np.ones(3)), r"shape \(..., length, 3\)"),
        (lambda: model.log_prob(np.ones((0, 3))), "at least one step"),
        (lambda: model.log_prob([np.ones((2, 3)), np.ones((2, 2))]), "sequence 1 has shape"),
        (lambda: model.log_prob([[np.inf, 0, 1]]), "infinite angle"),
        (lambda: model.sample(KEY, length=0), "length must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

    @jax.jit
    def traced(transition):
        bad = normals(transition=transition)
        return bad.log_prob(jnp.ones(3)), bad.sample(KEY, length=3)

    assert all(np.isnan(a).all() for a in traced(np.eye(3) - 0.1))
