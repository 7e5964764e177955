"""Every family goes through this one table."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TAU, all_finite, circular_distance, differences
from scipy import integrate, optimize, stats

import twcm_jax as tw


class Logistic(tw.LinearMarginal, name="test_logistic"):
    """A user's family, with no quantile function and no estimator of its own."""

    parameters: ClassVar = {"loc": "real", "scale": "positive"}

    def _log_density(self, x):
        z = (x - self.loc) / self.scale
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - jnp.log(self.scale)

    def _cumulative(self, x):
        return jax.nn.sigmoid((x - self.loc) / self.scale)

    @classmethod
    def _start(cls, x, weights):
        mean = (weights * x).sum()
        return cls(mean, (weights * abs(x - mean)).sum())


def kato_jones(x, loc, gamma, rho, lam):
    bottom = 1 + rho**2 - 2 * rho * np.cos(x - loc - lam)
    return np.log((1 + 2 * gamma * (np.cos(x - loc) - rho * np.cos(lam)) / bottom) / TAU)


# The family, its parameters, and an independent log-density.
TABLE = [
    (tw.Uniform, (), lambda x: 0 * x - np.log(TAU)),
    (tw.VonMises, (2.8, 3.0), lambda x, m, k: stats.vonmises.logpdf(x, k, m)),
    (tw.WrappedCauchy, (-3.0, 0.6), lambda x, m, r: stats.wrapcauchy.logpdf((x - m) % TAU, r)),
    (tw.Cardioid, (1.0, 0.3), lambda x, m, r: np.log((1 + 2 * r * np.cos(x - m)) / TAU)),
    (tw.KatoJones, (1.0, 0.5, 0.6, 0.4), kato_jones),
    (tw.Weibull, (1.5, 2.3), lambda x, s, k: stats.weibull_min.logpdf(x, k, scale=s)),
    (tw.Normal, (-4.0, 2.0), stats.norm.logpdf),
    (tw.LogNormal, (0.3, 0.5), lambda x, m, s: stats.lognorm.logpdf(x, s, scale=np.exp(m))),
    (tw.Gamma, (2.5, 1.7), lambda x, a, r: stats.gamma.logpdf(x, a, scale=1 / r)),
    (Logistic, (30.0, 0.7), stats.logistic.logpdf),
]
LEVELS = np.array([1e-6, 0.02, 0.3, 0.5, 0.77, 0.999])
every_family = pytest.mark.parametrize(
    "family, values, log_pdf", TABLE, ids=[r[0].name for r in TABLE]
)
with_parameters = pytest.mark.parametrize(
    "family, values, log_pdf", TABLE[1:], ids=[row[0].name for row in TABLE[1:]]
)


@every_family
def test_density_cdf_and_quantile_agree_with_quadrature(family, values, log_pdf):
    marginal = family(*values)
    x = np.asarray(marginal.icdf(LEVELS))
    np.testing.assert_allclose(marginal.log_prob(x), log_pdf(x, *values), atol=1e-12)
    np.testing.assert_allclose(marginal.cdf(x), LEVELS, atol=1e-12)
    ends = np.asarray(marginal.icdf(np.array([0, 1, 0, 1, 0, 1.0])))[:2]
    pieces = zip([ends[0], *x], [*x, ends[1]], strict=True)
    masses = [integrate.quad(lambda t: np.exp(log_pdf(t, *values)), *ab)[0] for ab in pieces]
    np.testing.assert_allclose(np.cumsum(masses), [*LEVELS, 1], atol=1e-9)
    if marginal.circular:
        np.testing.assert_allclose(ends, float(marginal.loc) + np.array([-np.pi, np.pi]), atol=1e-9)
        np.testing.assert_allclose(marginal.cdf(x + 3 * TAU), LEVELS, atol=1e-12)
        np.testing.assert_allclose(marginal.log_prob(x - TAU), log_pdf(x, *values), atol=1e-12)


@every_family
def test_float32_follows_the_input(family, values, log_pdf):
    double = family(*values)
    x = double.icdf(LEVELS)

    @jax.jit
    def evaluate(x, p):
        return double.log_prob(x), double.cdf(x), double.icdf(p)

    results = evaluate(np.float32(x), np.float32(LEVELS))
    assert all(result.dtype == np.float32 for result in results)
    np.testing.assert_allclose(results[0], log_pdf(np.asarray(x), *values), atol=2e-5)
    np.testing.assert_allclose(results[1][1:], LEVELS[1:], atol=3e-6)
    np.testing.assert_allclose(results[2][1:], x[1:], atol=1e-3)


@with_parameters
def test_gradients_match_differences(family, values, log_pdf):
    x = np.asarray(family(*values).icdf(LEVELS))[1:]

    @jax.jit
    def everything(v):
        marginal = family(*v[:-1])
        draws = marginal.sample(jax.random.key(0), 5)
        return jnp.stack(
            [
                marginal.log_prob(x + v[-1]),
                marginal.cdf(x + v[-1]),
                marginal.icdf(LEVELS[1:]),
                draws,
            ]
        )

    point = np.array([*values, 0.0])
    exact = jax.jit(jax.jacrev(everything))(point)
    np.testing.assert_allclose(exact, differences(everything, point), atol=2e-6, rtol=1e-6)


@with_parameters
def test_samples_and_weighted_fit(family, values, log_pdf):
    marginal = family(*values)
    x = np.asarray(marginal.sample(jax.random.key(1), 3000))
    assert stats.kstest(np.asarray(marginal.cdf(x)), "uniform").pvalue > 0.01
    assert not marginal.circular or (x.min() >= -np.pi and x.max() < np.pi)

    weights = np.random.default_rng(0).poisson(1.0, len(x))
    result = tw.fit_marginal(x, family, weights)
    best = optimize.minimize(
        lambda v: -weights @ log_pdf(x, *v), values, method="Nelder-Mead", tol=1e-8
    )
    assert result.converged and result.num_params == len(values)
    np.testing.assert_allclose(result.log_likelihood, -best.fun, atol=1e-6)
    found = [getattr(result.model, name) for name in family.parameters]
    assert circular_distance(found, best.x).max() < 1e-4


@with_parameters
def test_parameters_broadcast_against_points(family, values, log_pdf):
    first = values[0] + np.array([[0.0], [0.1]])
    batch = family(first, *values[1:])
    x = np.asarray(family(*values).icdf(LEVELS))
    assert batch.batch_shape == (2, 1)
    np.testing.assert_allclose(batch.log_prob(x), log_pdf(x, first, *values[1:]), atol=1e-11)
    np.testing.assert_allclose(batch.cdf(x)[1], batch[1, 0].cdf(x), atol=1e-12)
    assert jax.eval_shape(lambda: batch.sample(jax.random.key(0), (4,))).shape == (4, 2, 1)


@pytest.mark.parametrize(
    "marginal, points",
    [
        (lambda: tw.VonMises(0.0, np.array([[0.0], [1e6]])), [-np.pi, 0, np.pi]),
        (lambda: tw.WrappedCauchy(0.0, np.array([[0.0], [0.99999]])), [-np.pi, 0, np.pi]),
        (lambda: tw.Cardioid(0.0, np.array([[0.0], [0.5]])), [-np.pi, 0, np.pi]),
        (lambda: tw.KatoJones(0.0, np.array([[0.0], [0.5]]), 0.0, 0.0), [-np.pi, 0, np.pi]),
        (lambda: tw.Weibull(1.0, np.array([[0.3], [40.0]])), [1e-12, 1, 1e6]),
        (lambda: tw.Normal(0.0, 1.0), [-1e4, 0, 1e4]),
        (lambda: tw.LogNormal(0.0, 0.1), [1e-12, 1, 1e12]),
        (lambda: tw.Gamma(np.array([[0.3], [200.0]]), 1.0), [1e-12, 1, 1e6]),
    ],
)
def test_edges_and_tails_have_finite_values_and_gradients(marginal, points):
    @jax.jit
    @jax.value_and_grad
    def total(inputs):
        marginal, x = inputs
        return (marginal.log_prob(x) + marginal.cdf(x)).sum()

    for dtype in (np.float32, np.float64):
        assert all_finite(total((marginal(), np.array(points, dtype))))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: tw.VonMises(0.0, -1.0), "concentration must be finite and not negative"),
        (lambda: tw.VonMises(np.nan, 1.0), "loc must be finite"),
        (lambda: tw.WrappedCauchy(0.0, [0.5, 1.0]), "below 1; got 1.0 at index 1"),
        (lambda: tw.Cardioid(0.0, 0.6), "between 0 and 1/2"),
        (lambda: tw.KatoJones(0.0, 0.9, 0.1, 0.0), "gamma must satisfy"),
        (lambda: tw.Weibull(0.0, 1.0), "scale must be positive"),
        (lambda: tw.Normal(np.zeros(2), np.ones(3)), "do not broadcast"),
        (lambda: tw.Normal(0.0, 1.0).icdf(1.5), "between 0 and 1"),
        (lambda: tw.Uniform().log_prob(np.inf), "infinite angle"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_traced_value_gives_nan():
    assert np.isnan(jax.jit(lambda k: tw.VonMises(0.0, k).log_prob(0.3))(-1.0))


def test_outside_a_linear_support():
    marginal, x = tw.Weibull(1.0, 2.0), np.array([-1.0, 0.0, np.inf])
    assert (marginal.log_prob(x) == -np.inf).all()
    assert marginal.cdf(x).tolist() == [0, 0, 1]


def test_kato_jones_matches_the_authors_code():
    found = tw.KatoJones(1, 0.5, 0.6, 0.4).log_prob([0.3, 2, 5])
    np.testing.assert_allclose(found, [-1.60664121869, -1.87181887277, -2.52140375934], atol=1e-10)


@pytest.mark.slow
def test_kato_jones_is_never_worse_than_the_families_it_contains():
    rng = np.random.default_rng(3)
    sets = [rng.vonmises(rng.uniform(-3, 3), k, 200) for k in (0.01, 0.5, 3, 40, 2000)]
    sets += [0.2 * rng.standard_cauchy(200) % TAU, rng.exponential(1, 200), rng.uniform(0, 2, 200)]
    sets += [rng.vonmises(rng.choice([0, 2.5], 200), 8), rng.vonmises(0, 2, 200).round(0)]
    fits = [tw.fit_marginal(sets, f) for f in ("kato_jones", "wrapped_cauchy", "cardioid")]
    nested = np.maximum(fits[1].log_likelihood, fits[2].log_likelihood)
    assert (fits[0].log_likelihood >= nested - 1e-9).all()
    assert fits[0].converged[:-1].all()
    # Concentrated data put a cardioid on the edge of its family, which is a true maximum.
    assert fits[2].converged[3] and fits[2].at_boundary[3] and not fits[2].at_boundary[1]


@pytest.mark.parametrize(
    "marginal",
    [
        tw.KatoJones(
            1.0, np.array([[0.5], [0.9]]), np.array([[0.6], [0.95]]), np.array([[0.4], [0.05]])
        ),
        tw.Cardioid(0.0, np.array([[0.3], [0.5]])),
        Logistic(np.array([[3.0], [-500.0]]), 0.7),
    ],
)
def test_the_root_search_arrives_from_every_level(marginal):
    p = (np.arange(50_000) + 0.5) / 50_000
    assert abs(marginal.cdf(marginal.icdf(p)) - p[None]).max() < 1e-12
