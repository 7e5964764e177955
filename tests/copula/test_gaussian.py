import jax
import mpmath
import numpy as np
import pytest
from reference import all_finite, differences
from scipy import optimize, special, stats

import twcm_jax as tw

KEY = jax.random.key(0)


def correlation(size, seed=0):
    factor = np.random.default_rng(seed).normal(size=(size, size + 2))
    return np.corrcoef(factor)


def test_with_normal_marginals_it_is_the_multivariate_normal():
    matrix, rng = correlation(12), np.random.default_rng(1)
    model = tw.TWCM(tw.GaussianCopula(matrix), tw.Normal(1.0, 2.0))
    np.testing.assert_allclose(model.copula.correlation, matrix, atol=1e-14)
    x, seen = rng.normal(size=(6, 12)), rng.random((6, 12)) < 0.6
    np.testing.assert_allclose(
        model.log_prob(x), stats.multivariate_normal(np.ones(12), 4 * matrix).logpdf(x)
    )
    for row, mask, found in zip(x, seen, model.log_prob(x, seen), strict=True):
        law = stats.multivariate_normal(np.ones(mask.sum()), 4 * matrix[mask][:, mask])
        np.testing.assert_allclose(found, law.logpdf(row[mask]))
    known = [7, 2, 4]
    slopes = np.linalg.solve(matrix[known][:, known], matrix[known, 5])
    law = stats.norm(1 + slopes @ (x[0, known] - 1), 2 * np.sqrt(1 - slopes @ matrix[known, 5]))
    found = model.predict(5, dict(zip(known, x[0, known], strict=True)), level=0.9)
    np.testing.assert_allclose(found, law.ppf([0.5, 0.05, 0.95]))


def von_mises_tail(x, kappa):
    with mpmath.workdps(30):
        cuts = sorted({x, *np.minimum(x + np.geomspace(1e-5, 4, 12), np.pi)})
        area = mpmath.quad(lambda t: mpmath.exp(kappa * (mpmath.cos(t) - mpmath.cos(x))), cuts)
        log = mpmath.log(area / (2 * mpmath.pi * mpmath.besseli(0, kappa))) + kappa * mpmath.cos(x)
    return float(log)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 3e-5)])
def test_normal_scores_stay_accurate_far_into_both_tails(dtype, tolerance):
    def check(marginal, x, log_tail, upper):
        marginal, x = jax.tree.map(lambda a: np.asarray(a, dtype), (marginal, np.asarray(x)))
        expected = np.where(upper, -1, 1) * special.ndtri_exp(log_tail)
        found, slopes = jax.jit(jax.jvp, static_argnums=0)(
            type(marginal)._normal_score, (marginal, x), (marginal, np.ones_like(x))
        )
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
        assert found.dtype == dtype and np.isfinite(slopes).all()

    x, kappa = np.array(
        np.meshgrid([0.0, 0.015625, 0.5, 1.5, 3.0], [0.125, 6, 20, 150, 1e5])
    ).reshape(2, -1)
    tails = list(map(von_mises_tail, x, kappa))
    check(tw.VonMises(0.0, kappa), x, tails, True)
    check(tw.VonMises(0.0, kappa), -x, tails, False)
    for marginal, law, x in [
        (tw.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2), np.array([1e-9, 0.5, 2, 30])),
        (tw.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5), np.array([1e-12, 0.5, 2, 30, 200])),
        (tw.LogNormal(0.0, 0.5), stats.lognorm(0.5), np.array([1e-9, 0.5, 1e9])),
        (tw.WrappedCauchy(0.0, 0.75), stats.wrapcauchy(0.75), np.array([0.5, 3.0])),
    ]:
        above = np.log(0.5 - law.cdf(x)) if marginal.circular else law.logsf(x)
        upper = above < np.log(0.5)
        check(marginal, x, np.where(upper, above, law.logcdf(x)), upper)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 1e-3)])
def test_a_gamma_score_has_the_right_slopes_where_its_mass_underflows(dtype, tolerance):
    def exact(v):
        below, above = (mpmath.gammainc(v[0], *e, regularized=True) for e in [(0, v[1]), (v[1],)])
        return special.ndtri_exp(float(mpmath.log(min(below, above)))) * (-1) ** bool(below > above)

    slopes = jax.jit(jax.grad(lambda v: tw.Gamma(v[0], v[0] / v[0])._normal_score(v[1])))
    for point in np.array([[3, 2], [3, 5], [0.2, 0.9], [3, 60], [3, 500], [900, 640], [900, 250]]):
        expected = differences(exact, point, 1e-4)
        np.testing.assert_allclose(slopes(point.astype(dtype)), expected, rtol=tolerance)


def test_an_outlier_and_the_antipode_are_finite_in_float32():
    model = tw.TWCM(
        tw.GaussianCopula(correlation(2)), [tw.VonMises(0.0, 400.0), tw.Cardioid(0.0, 0.3)]
    )
    model = jax.tree.map(np.float32, model)
    x = np.float32([[np.pi, np.pi], [-np.pi, 0], [2, -np.pi], [0, 0]])
    assert all_finite(jax.value_and_grad(lambda m, x: m.log_prob(x).sum(), (0, 1))(model, x))


def test_the_fit_is_the_mle_and_its_errors_are_fishers():
    x = np.random.default_rng(2).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    result = tw.fit(x, "normal", copula="gaussian")
    r = np.corrcoef(x.T)[0, 1]
    np.testing.assert_allclose(result.model.copula.correlation[0, 1], r, atol=1e-7)
    error = tw.standard_errors(result, x)["correlation12"].standard_error
    np.testing.assert_allclose(error, (1 - r * r) / np.sqrt(2000), rtol=0.06)
    # Where the scores' variance is not 1, the MLE is not their correlation.
    angles = np.tanh(x)
    z = stats.norm.ppf((angles + np.pi) / (2 * np.pi))
    best = optimize.minimize_scalar(
        lambda r: -stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).logpdf(z).sum(),
        bounds=(0, 0.999),
        options={"xatol": 1e-9},
    )
    found = tw.fit(angles, "uniform", copula="gaussian").model.copula.correlation[0, 1]
    np.testing.assert_allclose(found, best.x, atol=1e-6)
    assert tw.fit(x[:, [0, 0]], "normal", copula="gaussian").status == tw.Status.COPULA_BOUNDARY


def test_gradients_through_draws():
    def mean(v):
        copula = tw.GaussianCopula(jax.numpy.array([[1, v[0]], [v[0], 1]]))
        x = tw.TWCM(copula, [tw.VonMises(3.0, v[1]), tw.Weibull(2.0, 1.5)]).sample(KEY, 500)
        return (jax.numpy.sin(x[:, 0]) * x[:, 1]).mean()

    point = np.array([0.5, 2.0])
    np.testing.assert_allclose(
        jax.jit(jax.grad(mean))(point), differences(jax.jit(mean), point), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1.0]], "d ≥ 2"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 1]], "ones on its diagonal"),
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
    ],
)
def test_a_bad_correlation_is_named_or_gives_nan(matrix, message):
    with pytest.raises(ValueError, match=message):
        tw.GaussianCopula(matrix)
    if len(matrix) > 1:
        assert np.isnan(
            jax.jit(lambda r: tw.GaussianCopula(r).log_prob([0.1, 0.2]))(np.array(matrix, float))
        )


def test_it_has_no_signs_or_phases():
    with pytest.raises(
        ValueError, match="unknown dependence 'rotated'; use one of independent, standard"
    ):
        tw.fit(np.eye(9, 2), "normal", dependence="rotated", copula="gaussian")
