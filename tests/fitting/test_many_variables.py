import jax
import numpy as np
import pytest
from scipy import stats

import twcm_jax as tw

KEY = jax.random.key(0)


def copula(size):
    rng = np.random.default_rng(size)
    a = np.insert(np.full(size - 1, -0.7 / (size - 1)), size // 2, 1)
    signs = np.append(1, rng.choice([1, -1], size - 1))
    return tw.MWCC(a, signs=signs, phases=rng.uniform(-3, 3, size - 1))


def test_two_variables_differ_by_a_wrapped_cauchy():
    u = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    model = tw.MWCC([1, -0.6], signs=[1, -1], phases=[0.8])
    expected = stats.wrapcauchy.logpdf((-u[:, 1] - u[:, 0] - 0.8) % (2 * np.pi), 0.6)
    np.testing.assert_allclose(model.log_prob(u), expected - np.log(2 * np.pi))
    np.testing.assert_allclose(model.phi, [0.6 * np.exp(0.8j)])
    np.testing.assert_allclose([*model.phases, *model.a], [0.8, 1, -0.6])


def test_three_variables_with_signs_and_phases_are_the_twcc():
    a, options = np.array([-0.3, 1, 0.4]), {"signs": [1, -1, -1], "phases": [0.5, -2.0]}
    many, three = (
        tw.MWCC(a, **options),
        tw.TWCC.from_rho([a[0] * a[1], a[0] * a[2], a[1] * a[2]], **options),
    )
    u = np.random.default_rng(1).uniform(-3, 3, (20, 3))
    np.testing.assert_allclose(many.log_prob(u), three.log_prob(u))
    np.testing.assert_allclose(many.phi, three.phi)
    np.testing.assert_allclose(many.phases, three.phases)
    np.testing.assert_allclose(many.rosenblatt(u), three.rosenblatt(u), atol=1e-12)


@pytest.mark.slow
def test_draws_are_right_where_the_coefficients_have_mixed_signs():
    model = tw.MWCC([1, 0.45, -0.45, 0.05])
    u = np.asarray(model.sample(KEY, 400_000))
    grid = np.stack(np.meshgrid(*[np.arange(150) * 2 * np.pi / 150] * 3), -1)
    mass = abs(1 + np.exp(1j * grid) @ [0.45, -0.45, 0.05]) ** -2
    expected = np.average(np.cos(grid[..., 0] - grid[..., 1]), weights=mass)
    assert abs(np.cos(u[:, 1] - u[:, 2]).mean() - expected) < 0.004


@pytest.mark.slow
def test_one_given_the_rest_and_several_given_some():
    model = tw.TWCM(copula(5), tw.VonMises(0.5, 2.0))
    x = np.asarray(model.sample(KEY, 2000))
    law = model.conditional(3, {i: x[:, i] for i in (0, 1, 2, 4)})
    assert stats.kstest(law.cdf(x[:, 3]), "uniform").pvalue > 0.01
    three = model.conditional((4, 0, 2), {1: x[:, 1]})
    expected = model.log_prob(x, np.arange(5) != 3) - model.marginal(1).log_prob(x[:, 1])
    np.testing.assert_allclose(three.log_prob(x[:, [4, 0, 2]]), expected, atol=1e-12)
    np.testing.assert_allclose(model.marginal((3, 1)).sample(KEY, 2000), x[:, [3, 1]], atol=1e-12)
    with pytest.raises(ValueError, match=r"closed form.*gaussian"):
        three.sample(KEY)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 12])
def test_signs_phases_errors_resamples_and_the_test_of_fit(size):
    truth = tw.TWCM(copula(size), tw.WrappedCauchy(0.0, 0.3))
    x = truth.sample(KEY, 6000 if size > 2 else 500)
    result = tw.fit(x, "wrapped_cauchy", dependence="rotated")
    assert result.converged and result.num_params == 4 * size - 2
    np.testing.assert_array_equal(result.model.copula.signs, truth.copula.signs)
    np.testing.assert_allclose(abs(result.model.copula.phi), abs(truth.copula.phi), atol=0.06)
    errors = tw.standard_errors(result, x)
    name = "phi12" if size == 2 else "phi1_7"
    resampled = tw.bootstrap(KEY, result, x, num_resamples=30 if size == 2 else 8)
    assert 0.4 < resampled[name].standard_error / errors[name].standard_error < 2
    best = resampled.sign_patterns[int(resampled.sign_shares.argmax())]
    np.testing.assert_array_equal(best, truth.copula.signs)
    test = tw.goodness_of_fit(KEY, result, x, num_resamples=5)
    assert 0.2 < test.statistic / test.resampled.mean() < 3


@pytest.mark.slow
def test_the_test_of_fit_sees_dependence_among_many_variables():
    x = tw.TWCM(tw.GaussianCopula(np.eye(5) * 0.7 + 0.3), tw.Normal(0.0, 1.0)).sample(KEY, 400)
    wrong = tw.fit(x, "normal", dependence="independent")
    assert tw.goodness_of_fit(KEY, wrong, x, num_resamples=19).p_value == 0.05
    found = tw.select(x, "normal", copula=("wrapped_cauchy", "gaussian"), dependence="standard")
    assert isinstance(found.best.model.copula, tw.GaussianCopula)
    assert [c.copula for c in found.candidates] == ["gaussian", "wrapped_cauchy"]
    assert tw.goodness_of_fit(KEY, found.best, x, num_resamples=19).p_value > 0.05
