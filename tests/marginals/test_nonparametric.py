import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PAIRS, TAU, differences, paper_density
from scipy import integrate, optimize, stats

import twcm_jax as tw

ROWS = 1500
PHI = (0.7, -0.5)
FAMILIES = ("circular_nonparametric", "linear_nonparametric", "linear_nonparametric")


def von_mises_mixture(*parts):
    shares, means, kappas = map(np.array, zip(*parts, strict=True))

    def draw(size, random_state):
        chosen = random_state.choice(len(parts), size, p=shares)
        return random_state.vonmises(means[chosen], kappas[chosen])

    return draw, lambda x: np.log(sum(p * stats.vonmises.pdf(x, k, m) for p, m, k in parts))


# For each family: laws, as a sampler and a log-density; and the step to which the first is rounded.
TRUTHS = {
    "circular_nonparametric": (
        [
            von_mises_mixture((1, 3.0, 2.0)),
            von_mises_mixture((1, np.pi, 1e5)),
            von_mises_mixture((0.95, np.pi, 100), (0.05, 0, 100)),
            von_mises_mixture((0.7, 1.0, 300), (0.3, -1.5, 5)),
        ],
        TAU / 36,
    ),
    "linear_nonparametric": (
        [
            (law.rvs, law.logpdf)
            for law in (stats.norm(1e3, 2), stats.cauchy(), stats.gamma(3), stats.dweibull(3))
        ],
        0.5,
    ),
}


@pytest.fixture(scope="module", params=TRUTHS)
def case(request):
    """A batch of fits: one for each law, then one to rounded values, then that one by counts."""
    (laws, step), rng = TRUTHS[request.param], np.random.default_rng(0)
    sets = [draw(size=ROWS, random_state=rng) for draw, _ in laws]
    rounded = np.round(sets[0] / step) * step
    values, counts = np.unique(rounded, return_counts=True)
    spare = (0, ROWS - len(values))
    x = np.stack([*sets, rounded, np.pad(values, spare, constant_values=np.nan)])
    weights = np.stack([np.ones(ROWS)] * 5 + [np.pad(counts, spare)])
    return tw.fit_marginal(x, request.param, weights), x, weights, laws, step


def test_the_estimate_is_close_to_the_truth(case):
    result, x, _, laws, _ = case
    assert result.converged.all()
    rng = np.random.default_rng(1)
    fresh = [draw(size=ROWS, random_state=rng) for draw, _ in laws]
    found = np.asarray(result.model.log_prob(np.stack([*fresh, x[4], x[4]], 1))).mean(0)
    for (_, log_pdf), values, score in zip(laws, fresh, found, strict=False):
        assert abs(log_pdf(values).mean() - score) < 0.035
    np.testing.assert_allclose(result.log_likelihood[4], ROWS * found[4])


def test_ties_make_no_spikes_and_count_as_weights_do(case):
    result, x, _, laws, step = case
    on, between = (
        np.asarray(result.model.log_prob(np.tile(x[4, :, None] + shift, 6)))
        for shift in (0, step / 2)
    )
    assert abs((on - between)[:, 4].mean()) < 0.02
    # Nor do they flatten the estimate.
    assert abs((between[:, 4] - laws[0][1](x[4] + step / 2)).mean()) < 0.015
    np.testing.assert_allclose(between[:, 4], between[:, 5], atol=1e-9)


def test_density_cdf_quantile_and_draws_agree(case):
    model = case[0].model
    levels = np.linspace(0, 1, ROWS + 2)[1:-1, None] * np.ones(6)
    x = np.asarray(model.icdf(levels))
    np.testing.assert_allclose(model.cdf(x), levels, atol=1e-10)
    # Simpson's rule, in a variable that reaches far into both tails.
    reach = np.pi if model.circular else 1e9
    s = np.linspace(-1, 1, 26 * ROWS + 1)[:, None] * np.arcsinh(reach / 0.01)
    grid = np.asarray(model.loc) + 0.01 * np.sinh(s)
    density = np.exp(model.log_prob(grid)) * 0.01 * np.cosh(s)
    mass = integrate.cumulative_simpson(density, x=s[:, 0], axis=0, initial=0)
    np.testing.assert_allclose(mass[-1], 1, atol=1e-5)
    np.testing.assert_allclose(model.cdf(grid[1:-1:26][:ROWS]), mass[1:-1:26][:ROWS], atol=1e-5)
    draws = model.sample(jax.random.key(0), ROWS)
    assert stats.kstest(np.ravel(model.cdf(draws)), "uniform").pvalue > 0.01


def test_gradients_match_differences(case):
    model = case[0].model[3]

    @jax.jit
    def everything(v):
        def values(v):
            return jnp.stack([model.log_prob(v[0]), model.cdf(v[0]), model.icdf(v[1])])

        return values(v), jax.jacrev(values)(v)

    point = np.array([0.9, 0.8])
    expected = differences(lambda v: everything(v)[0], point)
    np.testing.assert_allclose(everything(point)[1], expected, atol=1e-6)


def test_the_copula_is_fitted_to_mid_ranks():
    # The rows are heavily tied, and the angle holds both 0 and 2π.
    p = np.asarray(tw.TWCC.from_phi(PHI, hub=1).sample(jax.random.key(0), ROWS)) / TAU % 1
    angle = np.round(36 * stats.beta.ppf(p[:, 0], 0.7, 0.7)) * TAU / 36
    data = np.stack([angle, stats.gamma.ppf(p[:, 1], 3).round(1), stats.cauchy.ppf(p[:, 2])], -1)
    warped = np.stack([data[:, 0], np.exp(data[:, 1]), np.cbrt(data[:, 2])], -1)
    both = np.float32([data, warped])
    result = tw.fit(both, FAMILIES, origin="zero")
    assert result.converged.all() and result.log_likelihood.dtype == np.float32

    steps = np.round(data[:, 0] * 36 / TAU) % 36
    ranks = stats.rankdata(np.stack([steps, data[:, 1], data[:, 2]]), axis=1) - 0.5
    ranks[0] -= (steps == 0).sum() / 2

    def loss(phi):
        f, g = phi
        a = np.array([-f * (1 - g * g), 1 - (f * g) ** 2, -g * (1 - f * f)])
        return -np.log(paper_density(TAU * ranks.T / ROWS, [a[i] * a[j] for i, j in PAIRS])).sum()

    expected = optimize.fmin(loss, PHI, xtol=1e-6, disp=False)
    np.testing.assert_allclose(result.model.copula.phi[:, ::2], [expected] * 2, atol=1e-4)
    np.testing.assert_allclose(expected, PHI, atol=0.04)

    # The likelihood is that of the smooth model, and no criterion pretends to count its parameters.
    scores = np.asarray(result.model.log_prob(both.swapaxes(0, 1)), float)
    np.testing.assert_allclose(result.log_likelihood, scores.sum(0), rtol=1e-5)
    assert np.isnan([result.num_params, *result.aic, *result.bic]).all()
    assert "no AIC" in repr(result[0]) and "nonparametric:" in repr(result)


@pytest.mark.slow
def test_a_mixture_takes_them():
    rng = np.random.default_rng(0)
    group = np.arange(300) < 100
    data = rng.vonmises(np.where(group, 2.0, -1.0)[:, None], 6, (300, 3))
    result = tw.fit_mixture(jax.random.key(0), data, FAMILIES[0], 2, num_starts=1)
    assert result.converged and np.isnan(result.bic)
    np.testing.assert_allclose(result.model.weights, [2 / 3, 1 / 3], atol=0.01)
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(data).sum())


def test_they_come_only_from_data():
    with pytest.raises(TypeError, match="fit_marginal"):
        tw.CircularNonparametric(0.0)
    with pytest.raises(ValueError, match="constant"):
        tw.fit_marginal(np.ones(5), tw.LinearNonparametric)
