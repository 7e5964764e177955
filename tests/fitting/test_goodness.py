"""The goodness-of-fit test. Its size and power are measured in studies/goodness.py."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import twcm_jax as tw

KEY = jax.random.key(0)
ROWS, SETS, RESAMPLES = 120, 43, 39


@pytest.fixture(scope="module")
def batch():
    """40 sets from the family, then one that is not, one that is broken, and one with weights."""
    model = tw.TWCM(tw.TWCC.from_phi([0.6, -0.4]), tw.Normal(1.0, 2.0))
    data = np.array([model.sample(key, ROWS) for key in jax.random.split(KEY, SETS)])
    weights = np.ones((SETS, ROWS))
    data[40, :, 1] = np.exp(data[40, :, 1])
    data[41, 7, 0] = np.nan
    data[0, 60:], data[42, :60], data[42, 60:] = data[0, :60], data[0, :60], np.nan
    weights[42] = 2.0 * (np.arange(ROWS) < 60)
    result = tw.fit(data, "normal", weights=weights)
    test = tw.goodness_of_fit(KEY, result, data, weights=weights, num_resamples=RESAMPLES)
    return data, result, test


@pytest.mark.slow
def test_p_values_are_uniform_if_the_model_is_right_and_small_if_not(batch):
    test = batch[2]
    assert stats.kstest(test.p_value[1:40], "uniform").pvalue > 0.01
    assert test.p_value[40] == 1 / (1 + RESAMPLES)
    assert (test.num_converged[:41] == RESAMPLES).all()


def statistic(model, data):
    p, k = np.asarray(model.rosenblatt(data)), np.arange(8)
    basis = np.where(k > 0, np.sqrt(2 / (1 + k)), 1) * np.cos(np.pi * k * p.T[..., None])
    return len(p) * (((np.einsum("ni,nj,nk->ijk", *basis) / len(p)) ** 2).sum() - 1)


def test_the_statistic_is_its_formula(batch):
    data, result, test = batch
    assert_allclose(test.statistic[3], statistic(result.model[3], data[3]), rtol=1e-10)


def test_a_resample_is_scored_by_its_own_refit(batch):
    data, result, test = batch
    key = jax.random.split(jax.random.fold_in(KEY, 3 * RESAMPLES + 5))[0]
    draws = np.asarray(result.model[3].sample(key, ROWS))
    refit = tw.fit(np.broadcast_to(draws, data.shape), "normal", weights=np.ones((SETS, ROWS)))
    assert_allclose(test.resampled[3, 5], statistic(refit.model[3], draws), rtol=1e-6)


def test_a_weight_of_two_counts_twice_and_of_zero_not_at_all(batch):
    test = batch[2]
    assert_allclose(test.statistic[42], test.statistic[0], rtol=1e-6)
    assert stats.ks_2samp(test.resampled[42], test.resampled[0]).pvalue > 0.01


def test_a_broken_data_set_is_marked_and_printed(batch):
    test = batch[2]
    assert np.flatnonzero(np.isnan(test.p_value)).tolist() == [41]
    assert "NOT TESTED" in str(test[41])
    assert str(test[40]).splitlines()[-1].split()[1:] == ["0.025", "39", "of", "39", "rejected"]
    assert str(test).endswith("1 not tested")


def test_bad_input_names_its_cause(batch):
    data, result, _ = batch
    for arguments, options, message in [
        ((0, result, data), {}, "key must be"),
        ((KEY, result.model, data), {}, "what fit or fit_mixture returned; got TWCM"),
        ((KEY, result, data[0]), {}, "batch shape"),
        ((KEY, result, data), {"num_resamples": 0}, "num_resamples"),
        ((KEY, result[1], data[2]), {}, "data and weights that were fitted"),
        ((KEY, result[1], data[1]), {"weights": np.full(ROWS, 2.0)}, "that were fitted"),
        ((KEY, result[41], data[41]), {}, "only a fit that converged"),
    ]:
        with pytest.raises(ValueError, match=message):
            tw.goodness_of_fit(*arguments, **options)


@pytest.mark.slow
def test_a_mixture_in_float32_under_jit():
    rng = np.random.default_rng(0)
    data = np.float32(rng.exponential(size=(200, 3)) + 9 * rng.integers(2, size=(200, 1)))

    @jax.jit
    def run(data):
        result = tw.fit_mixture(KEY, data, "normal", 2, dependence="independent", num_starts=1)
        return tw.goodness_of_fit(KEY, result, data, num_resamples=19)

    test = run(data)
    assert test.p_value.dtype == np.float32
    assert test.num_converged == 19
    assert_allclose(test.p_value, 0.05)
