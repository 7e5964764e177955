"""`fit_bayes` for any number of variables and any copula, with folds and missing cells."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from own_copula import Clayton
from scipy import special, stats

import twcm_jax as tw
import twcm_jax.numpyro as tn

KEY = jax.random.key(0)
SHORT = {"num_chains": 2, "num_warmup": 200, "num_samples": 1500}
SHARES = (np.arange(400) + 0.5) / 400
slow = pytest.mark.slow


def kernel(phi, angle):
    return (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(angle))


def folded(phi, p, q):
    return (kernel(phi, np.pi * (p - q)) + kernel(phi, np.pi * (p + q))) / 2


def gaussian(r, p, q):
    a, b = special.ndtri(p), special.ndtri(q)
    return np.exp((2 * r * a * b - r * r * (a * a + b * b)) / (2 - 2 * r * r)) / np.sqrt(1 - r * r)


def clayton(t, p, q):
    return (1 + t) * (p * q) ** (-1 - t) * (p**-t + q**-t - 1) ** (-2 - 1 / t)


# The options; the parameter's name; quantiles of its prior; the copula's density on the square.
PAIRS = [
    pytest.param({"fold": True}, "phi", 2 * SHARES - 1, folded, id="folded"),
    pytest.param(
        {"copula": "gaussian", "priors": {"correlation": dist.LKJ(2, 3.0)}},
        "correlation",
        2 * stats.beta(3, 3).ppf(SHARES) - 1,
        gaussian,
        id="gaussian",
    ),
    pytest.param(
        {"copula": Clayton, "priors": {"theta": dist.Exponential(0.5)}},
        "theta",
        stats.expon(scale=2).ppf(SHARES),
        clayton,
        id="a user's",
    ),
]


@slow
@pytest.mark.parametrize(("options", "name", "grid", "density"), PAIRS)
def test_a_pair_with_missing_cells_matches_quadrature(options, name, grid, density):
    p = stats.norm.cdf(stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).rvs(40, 1))
    mass = density(grid[:, None], *p[8:].T).prod(1)
    mean, square = (mass @ grid**power / mass.sum() for power in (1, 2))
    x = 2 * np.pi * p - np.pi
    x[:5, 0] = x[4:8, 1] = np.nan
    result = tn.fit_bayes(KEY, x, "uniform", missing="integrate", **options, **SHORT)
    draws = result.samples[name].reshape(3000, -1)[:, int(name == "correlation")]
    assert result.converged and name in repr(result) and "probability" not in repr(result)
    assert draws.mean() == pytest.approx(mean, abs=0.12 * draws.std())
    assert draws.std() == pytest.approx(np.sqrt(square - mean**2), rel=0.08)
    pointwise = np.asarray(result.pointwise_log_likelihood())[7]
    np.testing.assert_allclose(pointwise[[0, 4, 5]], np.log(2 * np.pi) * np.array([-1, 0, -1]))
    np.testing.assert_allclose(result.pointwise_log_likelihood(x)[7], pointwise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own, as it is imported
        tree = result.to_arviz(predictive=False)
    assert list(tree.posterior) == [name] and np.isnan(tree.observed_data["x"]).sum() == 7
    with jax.numpy_rank_promotion("allow"):
        prior = jax.jit(Predictive(result.numpyro_model.prior, num_samples=500))(KEY)[name]
    prior = np.reshape(prior, (500, -1))[:, int(name == "correlation")]
    assert stats.ks_2samp(prior, grid).pvalue > 1e-3


@slow
@pytest.mark.parametrize("family", ["wrapped_cauchy", "cardioid", "von_mises"])
def test_both_mirror_images_have_the_mass_that_quadrature_gives(family):
    rng = np.random.default_rng(4)
    x = rng.uniform(-np.pi, np.pi, (40, 1)) + [0, 1] * stats.cauchy(1.0, 0.3).rvs((40, 1), rng)
    loc = np.linspace(-np.pi, np.pi, 120, endpoint=False)[:, None, None]
    share = (np.arange(80)[:, None] + 0.5) / 80
    d = (x[:, 0] - loc + np.pi) % (2 * np.pi) - np.pi
    if family == "von_mises":
        size = stats.lognorm(3, scale=np.e).ppf(share)
        own, u = stats.vonmises.pdf(d, size), 2 * np.pi * (stats.vonmises.cdf(d, size) - 0.5)
    elif family == "cardioid":
        size = share / 2
        own, u = 1 + share * np.cos(d), d + share * np.sin(d)
    else:
        size = share
        own, u = kernel(size, d), 2 * np.arctan((1 + size) / (1 - size) * np.tan(d / 2))
    phis = 2 * share.ravel() - 1
    mass = np.array([(own * kernel(phi, x[:, 1] - u)).prod(-1).sum(0) for phi in phis])
    mass /= mass.sum()
    assert 0.1 < mass[phis > 0].sum() < 0.9
    samples = tn.fit_bayes(KEY, x, [family, "uniform"], **SHORT).samples
    assert (samples["phi"] > 0).mean() == pytest.approx(mass[phis > 0].sum(), abs=0.05)
    assert samples["concentration_0"].mean() == pytest.approx(mass.sum(0) @ size.ravel(), rel=0.12)


@slow
def test_a_kato_jones_angle_has_the_mirror_images_that_importance_sampling_gives():
    rng = np.random.default_rng(5)
    x = rng.uniform(-np.pi, np.pi, (20, 1)) + [0, 1] * stats.cauchy(1.0, 0.5).rvs((20, 1), rng)
    loc, gamma, radius, turn, phi = rng.uniform(size=(5, 1_500_000, 1))
    d, phi = (x[:, 0] - 2 * np.pi * loc) % (2 * np.pi), 2 * phi - 1
    w = gamma + (1 - gamma) * np.sqrt(radius) * np.exp(2j * np.pi * turn)
    z = np.exp(-1j * d)
    own = 1 + 2 * gamma * (z / (1 - w * z)).real
    u = d + 2 * gamma * ((np.log(1 - w * z) - np.log(1 - w)) / w).imag
    mass = (own * kernel(phi, x[:, 1] - u)).prod(1)
    mass /= mass.sum()
    positive = mass @ (phi[:, 0] > 0)
    assert 0.1 < positive < 0.9 and 1 / (mass @ mass) > 500  # so that its error is under 0.02
    samples = tn.fit_bayes(KEY, x % (2 * np.pi), ["kato_jones", "uniform"], **SHORT).samples
    assert (samples["phi"] > 0).mean() == pytest.approx(positive, abs=0.06)
    assert samples["gamma_0"].mean() == pytest.approx(mass @ gamma[:, 0], rel=0.12)


@slow
def test_four_angles_with_signs_and_phases_are_recovered():
    copula = tw.MWCC([0.35, 1.0, -0.25, 0.3], signs=[1, -1, 1, 1], phases=[0.5, 0.0, -1.0])
    x = tw.TWCM(copula, tw.WrappedCauchy(3.0, 0.6)).sample(KEY, 300)
    sizes = {"num_chains": 2, "num_warmup": 200, "num_samples": 300}
    result = tn.fit_bayes(KEY, x, "wrapped_cauchy", dependence="rotated", **sizes)
    samples = result.samples
    assert max(result.r_hat.values()) < 1.05 and samples["phi"].shape == (600, 6)
    assert (samples["hub"] == 1).all() and (samples["signs"] == [1, -1, 1, 1]).all()
    assert (abs(samples["phi"].mean(0) - copula.phi) < 3 * samples["phi"].std(0)).all()
    assert "from the pairwise moments: +-++" in repr(result) and "phase_34" in result.ess


GOOD = np.random.default_rng(0).uniform(0.1, 3, (30, 4))


def test_jaxs_default_precision_gives_float32_draws_and_no_warning():
    with jax.enable_x64(False):
        result = jax.eval_shape(lambda: tn.fit_bayes(KEY, GOOD[:, :2], "uniform"))
    assert {a.dtype for a in jax.tree.leaves(result.model)} == {np.dtype("float32")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fold": True}, "cannot be folded"),
        ({"copula": "vine"}, "unknown copula"),
        ({"missing": "drop"}, "option for missing"),
        ({"data": GOOD * [1, 1, np.nan, 1], "missing": "integrate"}, "column 2 has no observed"),
        ({"priors": {"phi": dist.Uniform()}}, "no parameter 'phi'.*strength"),
        ({"priors": {"hub": [1, 1, 1]}}, "4 probabilities"),
        ({"copula": "gaussian", "priors": {"hub": np.ones(4)}}, "no parameter 'hub'"),
        ({"copula": "gaussian", "priors": {"correlation": dist.LKJ(3)}}, "of dimension 4"),
        ({"copula": Clayton, "priors": {"theta": dist.Normal()}}, "must lie within"),
    ],
)
def test_bad_options_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_bayes(**{"key": KEY, "data": GOOD, "marginals": "von_mises"} | changes)
