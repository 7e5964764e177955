"""NumPyro's own distributions as the marginals of a TWCM."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import (
    AffineTransform,
    ExpTransform,
    PowerTransform,
    biject_to,
)
from reference import TAU, paper_density
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn

KEY = jax.random.key(0)
RHO = (1.0, 0.25, 4.0)
COPULA = tw.TWCC.from_rho(RHO)
# The angles lie outside [-π, π].
X = np.array([[6.0, 3.5, 1.0], [-4.0, 0.2, 7.0], [1.0, 13.0, 0.3], [3.2, 3.1, 2.0]])

pytestmark = pytest.mark.usefixtures("rank_promotion")


class Blend:
    def cdf(self, x):
        return 0.4 * stats.norm.cdf(x, -1) + 0.6 * stats.norm.cdf(x, 5)

    def logpdf(self, x):
        return np.log(0.4 * stats.norm.pdf(x, -1) + 0.6 * stats.norm.pdf(x, 5))


BORROWED = {
    "no quantile": (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "quantile needs TFP": (lambda: dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
    "transformed": (lambda: dist.LogNormal(0.5, 0.4), stats.lognorm(0.4, scale=np.exp(0.5))),
    "moving ends": (lambda: dist.Uniform(100.0, 103.0), stats.uniform(100, 3)),
    "mixture": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.4, 0.6])), dist.Normal(np.array([-1.0, 5.0]), 1.0)
        ),
        Blend(),
    ),
}


@pytest.mark.parametrize("name", BORROWED)
def test_a_numpyro_distribution_serves_as_a_linear_marginal(name):
    build, reference = BORROWED[name]
    # The copula's batch axis reaches the borrowed parameters too.
    d = tn.TWCM(tw.TWCC.from_rho([RHO, RHO]), [tn.Uniform(), tw.Uniform(), build()])
    x = np.asarray(d.sample(KEY, (1000,)))
    u = np.concatenate([x[..., :2], TAU * reference.cdf(x[..., 2:])], -1)
    assert stats.kstest(u[..., 2].ravel() / TAU, "uniform").pvalue > 1e-3
    assert np.cos(u[..., 1] - u[..., 2]).mean() == pytest.approx(float(COPULA.phi[2]), abs=0.05)
    expected = np.log(TAU * paper_density(u, RHO)) + reference.logpdf(x[..., 2])
    np.testing.assert_allclose(d.log_prob(x), expected, atol=1e-6)
    inside = jax.jit(lambda d, z: biject_to(d.support)(z))(d, x / 50)
    assert np.isfinite(d.log_prob(inside)).all()


def moved(base, loc, scale):
    return dist.TransformedDistribution(base, AffineTransform(loc, scale))


class Mirrored:
    """The law of 1 - 2 × Exponential."""

    def cdf(self, x):
        return stats.expon.sf((1 - x) / 2)

    def logpdf(self, x):
        return stats.expon.logpdf((1 - x) / 2) - np.log(2)


ENDED = {
    "shifted": (lambda: moved(dist.Weibull(2.0, 1.5), 0.5, 1), stats.weibull_min(1.5, 0.5, 2)),
    "scaled": (lambda: moved(dist.Exponential(), 1.0, 2.0), stats.expon(1, 2)),
    "mirrored": (lambda: moved(dist.Exponential(), 1.0, -2.0), Mirrored()),
    "shifted log-normal": (lambda: moved(dist.LogNormal(), -3.0, 1.0), stats.lognorm(1, -3)),
    "log-uniform": (
        lambda: dist.TransformedDistribution(dist.Uniform(0.0, 1.0), ExpTransform()),
        stats.loguniform(1, np.e),
    ),
    "inverse gamma": (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    "Pareto": (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    "Levy": (lambda: dist.Levy(1.0, 2.0), stats.levy(1, 2)),
    "beta": (lambda: dist.Beta(2.0, 0.7), stats.beta(2, 0.7)),
    "stretched beta": (lambda: moved(dist.Beta(2.0, 3.0), -1.0, 4.0), stats.beta(2, 3, -1, 4)),
    "Student": (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    "cut below": (lambda: dist.TruncatedNormal(1.0, 2.0, low=2.0), stats.truncnorm(0.5, 99, 1, 2)),
    "cut above": (
        lambda: dist.TruncatedNormal(1.0, 2.0, high=0.0),
        stats.truncnorm(-99, -0.5, 1, 2),
    ),
    "cut twice": (
        lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=5.0),
        stats.truncnorm(-0.5, 2, 1, 2),
    ),
}
QUICK = ("shifted", "mirrored", "Levy", "cut twice")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ENDED]
)
def test_a_borrowed_marginal_has_its_true_support_whatever_it_declares(name):
    build, reference = ENDED[name]
    grid = np.array([-5.0, -2.0, -0.4, 0.3, 0.7, 1.6, 2.5, 9.0])
    rows = np.stack([0 * grid, 0 * grid + 1, grid], -1)

    @jax.jit
    def run():
        d = tn.TWCM(COPULA, [tn.Uniform(), tn.Uniform(), build()])
        return d.sample(KEY, (500,)), d.log_prob(rows), d.support(rows)

    draws, density, inside = map(np.asarray, run())
    assert stats.kstest(draws[:, 2], reference.cdf).pvalue > 1e-3
    u = np.stack([0 * grid, 0 * grid + 1, TAU * reference.cdf(grid)], -1)
    expected = np.log(TAU * paper_density(u, RHO)) + reference.logpdf(grid)
    np.testing.assert_allclose(density, expected, atol=1e-6)
    np.testing.assert_array_equal(inside, np.isfinite(expected))


def test_a_traced_shift_moves_the_support_and_keeps_gradients_finite():
    def build(shift):
        return tn.TWCM(COPULA, [tn.Uniform(), tn.Uniform(), moved(dist.Exponential(), shift, 2.0)])

    def lowest(shift):
        return biject_to(build(shift).support)(jnp.zeros(3))[2]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(lowest))(0.5), (1.5, 1))
    density = jax.jit(jax.value_and_grad(lambda shift: build(shift).log_prob(X[0])))
    value, slope = density(0.5)
    np.testing.assert_allclose(slope, (density(0.5 + 1e-6)[0] - value) / 1e-6, atol=1e-4)
    assert density(1.5)[0] == -np.inf


class Misdeclared(dist.Exponential):
    support = dist.constraints.real


def test_draws_from_a_borrowed_marginal_without_a_quantile_are_differentiable():
    def total(scale):
        d = tn.TWCM(COPULA, [tn.Uniform(), tn.Uniform(), dist.Weibull(scale, 1.5)])
        return d.rsample(KEY, (10,))[:, 2].sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    np.testing.assert_allclose(slope, value / 2, rtol=1e-8)


def test_numpyros_von_mises_is_a_circular_marginal():
    marginal = tn.TWCM(COPULA, dist.VonMises(1.0, 2.0)).marginals[2]
    assert isinstance(marginal, tw.VonMises) and marginal.concentration == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tn.TWCM(COPULA, "von_mises"), "must be distributions"),
        (lambda: tn.TWCM(COPULA, dist.Poisson(1.0)), "continuous and scalar"),
        (lambda: tn.TWCM(COPULA, dist.Dirichlet(np.ones(2))), "continuous and scalar"),
        (lambda: tn.TWCM(COPULA, dist.FoldedDistribution(dist.Normal())), "needs a cdf"),
        (lambda: tn.TWCM(COPULA, Misdeclared()), "declares the support"),
        (
            lambda: tn.TWCM(COPULA, dist.TransformedDistribution(dist.Normal(), PowerTransform(2))),
            "has mass outside",
        ),
        (
            lambda: tn.TWCM(
                COPULA,
                dist.MixtureSameFamily(
                    dist.Categorical(np.ones(2) / 2), moved(dist.Exponential(), np.arange(2.0), 1.0)
                ),
            ),
            "one support",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
