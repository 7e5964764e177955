import jax
import numpy as np
import pandas as pd
import pytest
from reference import TAU, all_finite
from scipy import integrate, optimize, stats

import twcm_jax as tw

KEY = jax.random.key(0)
FAMILIES = ("wrapped_cauchy", "von_mises", "weibull")
KEEP = {"missing": "integrate"}


def sea(loc=1.0):
    marginals = [tw.WrappedCauchy(loc, 0.5), tw.VonMises(-loc, 3.0), tw.Weibull(2.0, 1.5)]
    return tw.TWCM(tw.TWCC.from_phi([0.6, -0.5], 1), marginals)


def hidden(x, share=0.25, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def test_a_masked_density_against_quadrature():
    mixture, point = tw.Mixture([0.3, 0.7], sea(np.array([1.0, -2.0]))), np.array([0.3, -1.0, 1.2])
    grids = [np.linspace(-np.pi, np.pi, 2001)] * 2 + [np.linspace(1e-4, 5, 2001) ** 2]
    for i, grid in enumerate(grids):
        line = np.where(np.arange(3) == i, grid[:, None], point)
        expected = integrate.simpson(np.exp(mixture.log_prob(line)), x=grid)
        found = mixture.log_prob(np.where(np.arange(3) == i, np.inf, point), np.arange(3) != i)
        np.testing.assert_allclose(np.exp(found), expected, rtol=1e-5)
    assert abs(mixture.log_prob(point * np.nan, False)) < 1e-15
    np.testing.assert_allclose(mixture.responsibilities(point * np.nan, [0, 0, 0]), [0.3, 0.7])


@pytest.mark.parametrize(
    "build",
    [
        lambda: tw.MNNTS(np.arange(12).reshape(2, 3, 2) * np.exp(0.3j) + 1j),
        lambda: tw.SineSkewed(tw.TWCC.from_phi([0.3j, 0.2], signs=[1, -1, 1]), [0.3, -0.2, 0.3]),
    ],
)
def test_models_whose_margins_are_not_flat(build):
    model, axis = build(), np.arange(24) * TAU / 24
    density = np.exp(model.log_prob(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1)))
    masks, index = np.array(list(np.ndindex(2, 2, 2)), bool), np.array([3, 17, 8])
    expected = [density[tuple(np.where(m, index, slice(None)))].mean() for m in masks]
    found = np.exp(model.log_prob(axis[index], masks))
    np.testing.assert_allclose(found, expected * TAU ** (~masks).sum(1), rtol=1e-8)


def test_what_is_hidden_never_reaches_a_gradient():
    x, seen = np.array([[0.3, 1.0, 1.2], [0.1, 0.2, 0.3]]), np.array([[1, 0, 1], [0, 1, 0]], bool)
    slopes = jax.jit(jax.value_and_grad(lambda m, x: m.log_prob(x, seen).sum(), (0, 1)))
    first = slopes(sea(), x)
    assert all_finite(first)
    for filler in (np.nan, np.inf, -1e300):
        jax.tree.map(np.testing.assert_array_equal, slopes(sea(), np.where(seen, x, filler)), first)
    assert np.isnan(slopes(sea(), x * np.nan)[0])
    with pytest.raises(ValueError, match="must not hold NaN"):
        sea().log_prob(x * np.nan, seen)
    with pytest.raises(ValueError, match="observed must hold True or False"):
        sea().log_prob(x, [0.5, 1, 1])
    with pytest.raises(ValueError, match="observed must have shape"):
        sea().log_prob(x, [True, False])


def test_a_joint_fit_is_the_observed_data_mle():
    """Here the second variable is missing whenever the first is large, which biases IFM."""
    x = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 800)
    x[x[:, 0] > 0.6, 1] = np.nan
    whole = ~np.isnan(x[:, 1])

    def loss(v):
        mean = v[1] + v[4] * np.exp(v[3] - v[2]) * (x[whole, 0] - v[0])
        second = stats.norm.logpdf(x[whole, 1], mean, np.exp(v[3]) * np.sqrt(1 - v[4] ** 2))
        return -stats.norm.logpdf(x[:, 0], v[0], np.exp(v[2])).sum() - second.sum()

    best = optimize.minimize(loss, [0, 0, 0, 0, 0.5], bounds=[(-0.9, 0.9)] * 5, tol=1e-12)
    result = tw.fit(x, "normal", "joint", copula="gaussian", **KEEP)
    np.testing.assert_allclose(result.log_likelihood, -best.fun, atol=1e-6)
    assert result.converged and abs(result.model.marginals[1].loc) < 0.1 < -np.nanmean(x[:, 1])


@pytest.fixture(scope="module")
def replicates():
    data = hidden(np.asarray(sea().sample(KEY, (200, 2000))))
    data[0, :, 2] = np.nan
    return data, tw.fit(data, FAMILIES, **KEEP)


@pytest.mark.slow
def test_parameters_are_recovered_with_a_quarter_of_the_cells_missing(replicates):
    data, result = replicates
    assert result.status[0] == tw.Status.EMPTY_COLUMN and result.converged[1:].all()
    np.testing.assert_array_equal(result.num_obs[1:], (~np.isnan(data[1:])).any(-1).sum(-1))
    np.testing.assert_allclose(result.model.copula.phi[1:].mean(0), sea().copula.phi, atol=0.015)
    np.testing.assert_allclose(result.model.marginals[2].scale[1:].mean(), 2, atol=0.02)


@pytest.mark.slow
def test_errors_allow_for_the_missing_cells(replicates):
    data, result = replicates
    errors, truth = tw.standard_errors(result, data)[1:], sea()._named(sea()).values[None]
    kept = np.array([not name.startswith("rho") for name in errors.names])
    ratio = np.mean(errors.standard_error, 0) / np.std(errors.estimate, 0)
    np.testing.assert_allclose(ratio[kept], 1, atol=0.15)
    assert 0.92 < ((errors.lower < truth) & (truth < errors.upper))[:, kept].mean() < 0.98


def test_bad_data_are_named():
    x = pd.DataFrame(np.asarray(sea().sample(KEY, 30)), columns=["wind", "waves", "height"])
    with pytest.raises(ValueError, match="column 'waves' has no observed value"):
        tw.fit(x.assign(waves=np.nan), FAMILIES, **KEEP)
    x.loc[3, "wind"] = np.nan
    with pytest.raises(ValueError, match=r"'wind' holds NaN.*missing=\"integrate\""):
        tw.fit(x, FAMILIES)
    x.loc[4, "wind"] = np.inf
    with pytest.raises(ValueError, match="'wind' holds infinite values in row 4"):
        tw.fit(x, FAMILIES, **KEEP)
    with pytest.raises(ValueError, match="raise, integrate"):
        tw.fit(x, FAMILIES, missing="drop")


@pytest.mark.slow
def test_mixtures_resamples_and_model_choice():
    truth = tw.Mixture([0.65, 0.35], sea(np.array([1.0, -1.5])))
    x = hidden(np.asarray(truth.sample(KEY, 1200)))
    seen = ~np.isnan(x)
    result = tw.fit_mixture(KEY, x, FAMILIES, 2, num_starts=3, **KEEP)
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(x, seen).sum())
    assert result.converged and result.log_likelihood > truth.log_prob(x, seen).sum() - 3
    np.testing.assert_allclose(
        result.model.components.copula.phi, truth.components.copula.phi, atol=0.15
    )

    x = hidden(np.asarray(sea().sample(KEY, 400)))
    found = tw.select(x, FAMILIES, dependence=("independent", "standard"), **KEEP)
    direct = tw.fit(x, FAMILIES, **KEEP)
    np.testing.assert_allclose(
        [found.best.log_likelihood, found.best.bic], [direct.log_likelihood, direct.bic]
    )
    resampled = tw.bootstrap(KEY, direct, x, num_resamples=200).standard_error[:9]
    np.testing.assert_allclose(
        resampled, tw.standard_errors(direct, x).standard_error[:9], rtol=0.25
    )
    assert tw.goodness_of_fit(KEY, direct, x, num_resamples=39).p_value > 0.05


@pytest.mark.slow
def test_a_hidden_markov_model_uses_the_rest_of_a_step():
    parts = tw.TWCM(tw.MWCC([1, -0.5]), tw.Normal(np.array([-2.0, 2.0]), 1.0))
    truth = tw.HMM([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], parts)
    x = hidden(np.asarray(truth.sample(KEY, length=500)))
    seen = ~np.isnan(x)
    logs, alpha, total = np.asarray(parts.log_prob(x[:, None], seen[:, None])), truth.initial, 0
    for row in np.exp(logs):
        alpha = np.asarray(alpha) * row
        total, alpha = (
            total + np.log(alpha.sum()),
            alpha / alpha.sum() @ np.asarray(truth.transition),
        )
    np.testing.assert_allclose(truth.log_prob(x, seen), total)
    np.testing.assert_allclose(truth.log_prob([x, x], [seen, seen]), [total] * 2)
    result = tw.fit_hmm(KEY, x, "normal", 2, num_starts=2, **KEEP)
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(x, seen))
    assert result.converged and result.log_likelihood > total - 2
    assert result.num_obs == seen.any(1).sum()
