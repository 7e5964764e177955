import jax
import numpy as np
import pytest
from reference import TAU, differences
from scipy import signal, stats

import twcm_jax as tw
from twcm_jax._inference import resampling

KEY = jax.random.key(0)


def resamples(draw, weights, *options):
    keys = jax.random.split(KEY, 20_000)
    return np.asarray(jax.jit(jax.vmap(lambda key: draw(key, weights, *options)))(keys))


@pytest.mark.parametrize("scale", [1, 1000])
def test_weighted_resamples_are_multinomial(scale):
    weights = scale * np.array([0.0, 3, 1, 0, 2, 5, 0])
    counts, total = resamples(resampling.of_weighted_rows, weights), weights.sum()
    assert (counts >= 0).all() and not counts[:, weights == 0].any()
    assert scale > 1 or (counts == counts.round()).all()
    np.testing.assert_allclose(counts.sum(1), total)
    np.testing.assert_allclose(counts.mean(0), weights, atol=0.05 * scale**0.5)
    covariance = np.diag(weights) - np.outer(weights, weights) / total
    np.testing.assert_allclose(np.cov(counts.T), covariance, atol=0.1 * scale)


def test_blocks_skip_padding_and_have_the_stated_variance():
    weights = np.array([0.0, *[1] * 5, 0, *[1] * 7, 0, 0])
    counts = resamples(resampling.of_blocks, weights, 3)
    assert (counts.sum(1) == 12).all()
    np.testing.assert_allclose(counts.mean(0), weights, atol=0.03)
    terms = np.arange(16.0) - np.average(np.arange(16), weights=weights)
    variance = jax.jit(resampling.variance_of_mean, static_argnums=3)(terms, weights / 12, 12, 3)
    assert (counts @ terms / 12).var() == pytest.approx(float(variance), rel=0.04)


def test_a_location_at_the_cut_is_summarised_on_the_circle():
    x = np.random.default_rng(0).vonmises(0, 4, 300)
    x = np.concatenate([x, -x]).astype(np.float32) + np.float32(np.pi)
    errors = tw.bootstrap(KEY, tw.fit_marginal(x, "von_mises"), x, num_resamples=500)
    loc, drawn = errors["loc"], np.asarray(errors.models.loc)
    assert drawn.shape == (500,) and drawn.dtype == np.float32 and 0.4 < (drawn > 0).mean() < 0.6
    expected = np.sin(x).std() / abs(np.cos(x).mean()) / 600**0.5
    assert loc.standard_error == pytest.approx(expected, rel=0.1)
    assert loc.upper - loc.lower == pytest.approx(2 * 1.96 * expected, rel=0.12)
    assert loc.lower < loc.estimate < loc.upper and loc.is_angle
    assert errors.num_failed == 0 and errors.hub_shares is None


def test_blocks_in_a_padded_batch_with_failures_under_jit():
    x = signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(4, 4000)))
    weights = (np.arange(4000) < np.array([[4000], [2000], [100], [4000]])).astype(float)
    x[weights == 0] = np.nan
    x[3] = np.arange(4000) == 7  # constant in a third of its resamples
    result = tw.fit_marginal(x, "normal", weights)

    def run(result, x):
        return tw.bootstrap(KEY, result, x, num_resamples=200, block_length=40, weights=weights)

    errors = jax.device_get(run(result, x))
    # The mean of this series has the error 1 / (0.3 √n): 2.4 times that of independent rows.
    np.testing.assert_allclose(errors["loc"].standard_error[:2], [0.0527, 0.0745], rtol=0.2)
    assert np.isnan(errors.standard_error[2:]).all()
    assert "four blocks" in errors[2]["loc"].note and "failed" in errors[3]["loc"].note
    assert 50 < errors.num_failed[3] == np.isnan(errors.models.loc[3]).sum() < 100
    traced = jax.jit(lambda *args: run(*args).models.loc)(result, x)
    np.testing.assert_allclose(traced, errors.models.loc, rtol=1e-9)

    for options, words in [
        ({"block_length": 1001}, "at least 4 blocks"),
        ({"block_length": 0}, "block_length must be a whole number"),
        ({"num_resamples": 1}, "at least 2"),
        ({"num_resamples": 10.0}, "num_resamples must be a whole number"),
    ]:
        with pytest.raises(ValueError, match=words):
            tw.bootstrap(KEY, result, x, weights=weights, **options)
    with pytest.raises(ValueError, match="key must be"):
        tw.bootstrap(0, result, x)


@pytest.mark.slow
def test_hubs_and_signs_are_counted_and_phi_keeps_the_fitted_signs():
    rng = np.random.default_rng(2)
    u = rng.uniform(0, TAU, (2, 300, 3))
    u[:, :, 1] = -u[:, :, 2] + 0.6 * rng.standard_cauchy((2, 300))
    u[0, :, 0] = u[0, :, 2] + 0.6 * rng.standard_cauchy(300)
    u %= TAU
    result = tw.fit(u, "uniform", dependence="reflected")
    errors = jax.device_get(tw.bootstrap(KEY, result, u, num_resamples=100))
    clear, weak = errors[0], errors[1]
    assert clear.hub_shares.tolist() == [0, 0, 1] and not any(clear.notes)
    assert clear.sign_patterns[clear.sign_shares.argmax()] == (1, -1, 1)
    assert "hub 2 100.0%" in repr(clear) and "signs +-+ 100.0%" in repr(clear)
    for name, drawn in (("phi", clear.models.copula.phi), ("rho", clear.models.copula.rho)):
        assert clear[f"{name}13"].standard_error == pytest.approx(
            np.std(drawn[:, 1], ddof=1).item()
        )

    copulas = weak.models.copula
    np.testing.assert_allclose(weak.hub_shares, np.bincount(copulas.hub, minlength=3) / 100)
    assert 0 < weak.sign_shares[1] == 1 - weak.sign_shares[2] < 1
    kept = np.asarray(copulas.signs)[:, 1] == np.asarray(result.model.copula.signs)[1, 1]
    phi12 = np.where(kept, np.asarray(copulas.phi)[:, 0], 0)
    assert weak["phi12"].standard_error == pytest.approx(phi12.std(ddof=1))
    assert weak["phi12"].lower < 0 < weak["phi12"].upper and "widened" in weak["phi12"].note
    assert "read phi" in weak["rho12"].note


@pytest.mark.slow
def test_a_mixtures_components_are_matched_and_its_information_allows_for_overlap():
    # Equal weights, so that the heaviest component changes from one resample to the next.
    x = np.random.default_rng(3).normal(size=(200, 3)) + 0.9
    x = np.concatenate([x, -x])
    result = tw.fit_mixture(KEY, x, "normal", 2, dependence="independent", num_starts=2)
    errors = jax.device_get(tw.standard_errors(result, x))

    def log_densities(theta):
        weights, parts = np.array([theta[0], 1 - theta[0]]), theta[1:].reshape(2, 1, 3, 2)
        return np.log(weights @ stats.norm.pdf(x, parts[..., 0], parts[..., 1]).prod(-1))

    # Without a copula IFM is the MLE, so its sandwich is that of the mixture's own likelihood.
    theta = np.delete(errors.estimate, 7)
    slope = differences(lambda t: differences(log_densities, t, 1e-4).sum(0), theta, 1e-4)
    expected = np.linalg.norm(differences(log_densities, theta) @ np.linalg.inv(slope), axis=0)
    assert errors.names[7:9] == ("component1.weight", "component1.x1.loc")
    np.testing.assert_allclose(np.delete(errors.standard_error, 7), expected, rtol=1e-3)

    drawn = jax.device_get(tw.bootstrap(KEY, result, x, num_resamples=60))
    assert 0.2 < (drawn.models.log_weights[:, 0] < np.log(0.5)).mean() < 0.8
    np.testing.assert_allclose(drawn.standard_error, errors.standard_error, rtol=0.35)
