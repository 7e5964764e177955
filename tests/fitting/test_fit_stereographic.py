import jax
import numpy as np
import pytest
from scipy import optimize, stats

import twcm_jax as tw

KEY, ROWS = jax.random.key(0), 600
LOC, TRIL = np.array([3.0, -0.7]), np.array([[0.3, 0], [-0.2, 0.25]])


def draw(df=5.0, rows=ROWS, loc=LOC, tril=TRIL, seed=0):
    return loc + 2 * np.arctan(stats.multivariate_t(shape=tril @ tril.T, df=df).rvs(rows, seed))


def by_scipy(free, x):
    """Each row's log-density over its cells that are not NaN."""
    scales, r, df = np.exp(free[2:4]), np.tanh(free[4]), np.exp(free[5])
    z = np.tan((x - free[:2]) / 2)
    shape = np.outer(scales, scales) * np.array([[1, r], [r, 1]])
    pair = stats.multivariate_t(shape=shape, df=df).logpdf(np.nan_to_num(z))
    alone = np.nansum(stats.t(df, scale=scales).logpdf(z), 1)
    return np.where(np.isnan(z).any(1), alone, pair) + np.nansum(np.log((1 + z * z) / 2), 1)


@pytest.mark.parametrize("share", [0, pytest.param(0.25, marks=pytest.mark.slow)])
def test_the_weighted_fit_is_scipys_maximum(share):
    rng = np.random.default_rng(0)
    x, weights = np.where(rng.random((ROWS, 2)) < share, np.nan, draw()), rng.integers(0, 4, ROWS)
    result = tw.fit(
        x, "stereographic_t", weights=weights, missing="integrate" if share else "raise"
    )
    found = optimize.minimize(lambda v: -weights @ by_scipy(v, x), [*LOC, -1, -1, 0, 1.5], tol=1e-4)
    assert result.converged and not result.at_boundary and result.num_params == 6
    np.testing.assert_allclose(result.log_likelihood, -found.fun, atol=1e-5)
    np.testing.assert_allclose(result.model.loc, found.x[:2], atol=1e-4)
    np.testing.assert_allclose(result.model.df, np.exp(found.x[5]), 1e-3)


def test_df_stops_at_its_limits_and_degenerate_data_are_flagged():
    assert tw.fit(draw(df=1), tw.StereographicT).model.df == 2
    light = tw.fit(np.random.default_rng(0).uniform(-0.5, 0.5, (ROWS, 2)), tw.StereographicT)
    assert light.converged and light.at_boundary and light.model.df == pytest.approx(1000)
    assert not tw.fit(draw()[:, [0, 0]], tw.StereographicT).converged
    tied = np.where(np.arange(ROWS)[:, None] < 0.9 * ROWS, 1.0, draw())
    assert not tw.fit(tied, tw.StereographicT).converged


@pytest.mark.slow
def test_errors_match_the_spread_of_fits_even_with_df_at_its_limit():
    batch = np.stack([draw(seed=seed) for seed in range(200)])
    fits, x = tw.fit(batch.astype(np.float32), "stereographic_t"), batch[0]
    assert fits.converged.all() and fits.model.dtype == np.float32
    model, result = fits.model, tw.fit(x, "stereographic_t")
    spread = np.std([model.loc[:, 1], model.scale[:, 1], model.correlation[:, 0, 1]], 1)
    for errors in tw.standard_errors(result, x), tw.bootstrap(KEY, result, x, num_resamples=200):
        assert errors.names[2:] == ("x2.loc", "x2.scale", "correlation12", "df")
        np.testing.assert_allclose(errors.standard_error[2:5], spread, 0.25)
    heavy = draw(df=1.5)
    errors = tw.standard_errors(tw.fit(heavy, "stereographic_t"), heavy).standard_error
    assert np.isnan(errors[-1]) and (errors[:-1] > 0.005).all() and (errors[:-1] < 0.05).all()


def two_clusters(labels):
    far = draw(rows=len(labels), loc=np.array([0.0, 1.5]), tril=np.eye(2) / 5, seed=1)
    return np.where(labels[:, None], far, draw(rows=len(labels)))


@pytest.mark.slow
def test_a_mixture_is_a_stationary_point_and_has_errors():
    x = two_clusters(np.arange(9001) % 4 == 0)  # more than one block, and no whole number of them
    result = tw.fit_mixture(KEY, x, "stereographic_t", 2, num_starts=3, tolerance=1e-11)
    model = result.model
    assert result.converged
    np.testing.assert_allclose(model.log_prob(x).sum(), result.log_likelihood)
    slope = jax.jit(jax.grad(lambda v: model._with_free(v).log_prob(x).mean()))(model._to_free())
    assert abs(slope).max() < 1e-4
    errors = tw.standard_errors(result, x)
    assert abs(errors.estimate[0] - 0.75) < 3 * errors.standard_error[0] < 0.02


@pytest.mark.slow
def test_a_hidden_markov_model_recovers_its_chain_through_missing_cells():
    rng = np.random.default_rng(0)
    x = two_clusters(np.cumsum(rng.random(2000) < 0.1) % 2 == 1)
    x[rng.random(x.shape) < 0.1] = np.nan
    result = tw.fit_hmm(KEY, x, "stereographic_t", 2, num_starts=2, missing="integrate")
    assert result.converged
    np.testing.assert_allclose(np.diag(result.model.transition), 0.9, atol=0.03)
    np.testing.assert_allclose(np.sort(result.model.emissions.loc[:, 1]), [-0.7, 1.5], atol=0.06)
