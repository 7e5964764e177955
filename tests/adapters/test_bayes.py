"""`fit_bayes`: its posterior against quadrature, its result, and its refusals."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.util import log_density
from reference import PAIRS, circular_distance
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn
from twcm_jax._fitting.engine.step import Step
from twcm_jax.numpyro import _diagnostics, _priors
from twcm_jax.numpyro._points import Tanh

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz

KEY = jax.random.key(0)
FAMILIES = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
TRUTH = tw.TWCM(
    tw.TWCC.from_phi([0.6j, -0.5], hub=1, signs=[1, -1, 1]),
    [tw.WrappedCauchy(1.0, 0.7), tw.WrappedCauchy(np.pi, 0.9), tw.Weibull(2000.0, 1.5)],
)
OPTIONS = {"dependence": "rotated", "num_warmup": 200, "num_samples": 500}
WEIGHTS = np.r_[0.0, 2.0, np.ones(118)]


@pytest.fixture(scope="module")
def data():
    x = np.array(TRUTH.sample(KEY, 120))
    x[:, :2] %= 2 * np.pi
    x[0] = np.nan
    return x


@pytest.fixture(scope="module")
def result(data):
    frame = pd.DataFrame(data, columns=["wind", "wave", "height"])
    return tn.fit_bayes(KEY, frame, FAMILIES, weights=WEIGHTS, **OPTIONS)


def test_it_recovers_the_parameters_the_hub_and_the_signs(result):
    assert result.converged and result.num_divergences == 0
    assert isinstance(result.model, tw.TWCM) and result.model.batch_shape == (2000,)
    samples = result.samples
    truth = {"loc_0": 1.0, "concentration_1": 0.9, "scale_2": 2000.0, "concentration_2": 1.5}
    for name, value in truth.items():
        assert abs(samples[name].mean() - value) < 3.5 * samples[name].std()
    assert (samples["hub"] == 1).mean() > 0.9
    assert (samples["signs"] == [1, -1, 1]).all(1).mean() > 0.9
    np.testing.assert_allclose(samples["phi"].mean(0), TRUTH.copula.phi, atol=0.2)


def test_chains_cross_the_cut(result):
    loc = np.asarray(result.model.marginals[1].loc).reshape(4, -1)
    assert ((np.diff(np.sign(loc)) != 0).sum(1) > 10).all()
    assert result.samples["loc_1"].std() < 0.03
    assert circular_distance(result.samples["loc_1"].mean(), np.pi) < 0.05


def test_the_table(result):
    text = repr(result)
    assert "4 chains of 500 draws: converged" in text and "wave, wrapped_cauchy" in text
    assert "probability of hub: wave" in text and "probability of signs: +-+" in text


def test_pointwise_log_likelihoods_and_predictive_draws(result, data):
    pointwise = np.asarray(result.pointwise_log_likelihood())
    assert pointwise.shape == (2000, 120) and (pointwise[:, 0] == 0).all()
    expected = result.model[77].log_prob(data[1:])
    np.testing.assert_allclose(pointwise[77, 1:], WEIGHTS[1:] * expected)
    np.testing.assert_allclose(result.pointwise_log_likelihood(data[1:])[77], expected)
    draws = np.asarray(result.predictive(KEY, 119))
    assert draws.shape == (2000, 119, 3)
    assert np.cos(draws[..., 1]).mean() == pytest.approx(np.cos(data[1:, 1]).mean(), abs=0.05)


def test_arviz_reads_it_and_agrees_on_the_diagnostics(result):
    tree = result.to_arviz()
    assert tree.posterior_predictive["x"].shape == (4, 500, 119, 3)
    assert tree.observed_data["x"].shape == (119, 3) and tree.posterior.attrs["converged"]
    names = ["loc_1", "scale_2"]
    r_hat, ess = arviz.rhat(tree, var_names=names), arviz.ess(tree, var_names=names)
    for name in names:
        assert result.r_hat[name] == pytest.approx(float(r_hat[name]), abs=1e-6)
        assert result.ess[name] == pytest.approx(float(ess[name]), rel=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the Pareto tails of single rows
        loo = arviz.loo(tree)
    assert 5 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 16  # there are 10 parameters


def test_a_second_call_compiles_nothing_and_a_bad_run_says_so(result, data, caplog):
    with jax.log_compiles():
        rough = tn.fit_bayes(
            KEY, data + 0.01, FAMILIES, weights=WEIGHTS, target_accept_prob=0.02, **OPTIONS
        )
    assert "Compiling" not in caplog.text
    assert not rough.converged and rough.num_divergences > 0
    assert "NOT CONVERGED" in repr(rough) and "diverged" in rough.reason


@pytest.mark.slow
def test_the_model_is_open_to_reuse(result, data):
    model = result.numpyro_model
    density = jax.jit(lambda values: log_density(model, (), {}, values)[0])
    start = model.start
    assert density(start) > density(start | {"loc_0": start["loc_0"] + 0.3})
    with pytest.raises(ValueError, match="lacks the sites"):
        model.posterior(KEY, {"loc_0": np.zeros(3)})
    with jax.numpy_rank_promotion("allow"):
        prior = jax.jit(lambda key: Predictive(model.prior, num_samples=600)(key, 2))(KEY)
    prior = jax.tree.map(np.asarray, prior)
    assert prior["x"].shape == (600, 2, 3)
    # φ is uniform on the disk, so its squared modulus is uniform.
    spokes = abs(prior["phi"][prior["hub"] == 0, :2]).ravel()
    assert stats.kstest(spokes**2, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount(prior["hub"])).pvalue > 1e-3


HUB_PRIOR = np.array([0.5, 0.2, 0.3])


@pytest.fixture(scope="module")
def batch():
    """A nearly independent data set, one with a NaN, and one with identical columns."""
    u = np.asarray(tw.TWCC.from_phi([0.3, 0.1]).sample(KEY, 40), np.float32)
    sets = np.stack([u, np.where(np.eye(40, 3), np.nan, u), u[:, [0, 0, 2]]])
    priors = {"hub": HUB_PRIOR, "phi": dist.Uniform(-0.5, 1.0)}
    return u, tn.fit_bayes(KEY, sets, "uniform", priors=priors, num_warmup=200)


@pytest.mark.slow
def test_the_posterior_matches_quadrature_when_the_hubs_compete(batch):
    u, results = batch
    axis = -0.5 + 1.5 * (np.arange(150) + 0.5) / 150
    f, g = (a.reshape(-1, 1) for a in np.meshgrid(axis, axis))
    b, c = -f * (1 - g * g) / (1 - (f * g) ** 2), -g * (1 - f * f) / (1 - (f * g) ** 2)
    norm = np.sqrt((1 - (b + c) ** 2) * (1 - (b - c) ** 2))
    masses, moments = [], 0
    for h, (j, k) in enumerate(PAIRS[::-1]):
        e = np.exp(1j * (u - u[:, [h]]))
        mass = HUB_PRIOR[h] * (norm / abs(1 + b * e[:, j] + c * e[:, k]) ** 2).prod(1)
        phi = np.hstack([(f, g, f * g), (f, f * g, g), (f * g, f, g)][h])
        masses.append(mass.sum())
        moments += np.stack([mass @ phi, mass @ phi**2])
    mean, square = moments / sum(masses)
    samples = results[0].samples
    assert max(masses) / sum(masses) < 0.8
    np.testing.assert_allclose(np.bincount(samples["hub"]) / 4000, masses / sum(masses), atol=0.03)
    np.testing.assert_allclose(samples["phi"].mean(0), mean, atol=0.01)
    np.testing.assert_allclose(samples["phi"].std(0), np.sqrt(square - mean**2), rtol=0.08)


def test_bad_data_sets_do_not_spoil_a_batch(batch):
    _, results = batch
    assert results.converged.tolist() == [True, False, False]
    assert "NaN" in results.reason[1] and "perfect dependence" in results.reason[2]
    assert np.isnan(results.samples["phi"][1:]).all() and results.model.dtype == np.float32
    assert "1 of 3 converged" in repr(results) and "NOT CONVERGED" in repr(results[1])
    with pytest.raises(ValueError, match="index it"):
        results.to_arviz()


# Its second angle is nearly uniform. A separate Metropolis sampler gives P(φ₁₂ > 0) of about 1/2.
MIRRORED = np.loadtxt(Path(__file__).with_name("mirror-mode.csv"), delimiter=",", skiprows=1)


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, {"loc": dist.Uniform(-np.pi, np.pi)}])
def test_every_chain_visits_both_mirror_images(priors):
    result = tn.fit_bayes(KEY, MIRRORED, "wrapped_cauchy", priors=priors, num_warmup=200)
    shares = (result.samples["phi"][:, 0] > 0).reshape(4, -1).mean(1)
    np.testing.assert_allclose(shares, 0.52, atol=0.08)


@pytest.mark.slow
def test_numpyros_own_sampler_gets_both_mirror_images():
    model = tn.BayesModel(MIRRORED, "wrapped_cauchy")
    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=model.start))
    # The sign changes slowly: one draw in 15 is effective, so the share's standard error is 0.02.
    mcmc = MCMC(kernel, num_warmup=300, num_samples=10_000, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        samples = jax.jit(lambda key: mcmc.run(key) or mcmc.get_samples())(KEY)
    phi = model.posterior(KEY, samples).copula.phi
    assert float((phi[:, 0] > 0).mean()) == pytest.approx(0.52, abs=0.06)


def test_priors_are_replaced_by_name_and_kato_jones_draws_are_valid():
    step = Step.parse(("kato_jones", "von_mises", "von_mises"), 3)
    given = {"concentration": dist.Gamma(2.0), "concentration_2": dist.HalfNormal(1.0)}
    priors = _priors.parse_priors(given, step)
    assert priors.sites["concentration_1"] is given["concentration"]
    assert priors.sites["concentration_2"] is given["concentration_2"]
    rng = np.random.default_rng(0)
    values = {n: rng.uniform(size=50) for n in priors.sites}
    values["shape_0"] = rng.normal(size=(50, 2))
    m = jax.jit(lambda values: _priors.build_marginals(step, priors, values)[0])(values)
    gamma, w = np.asarray(m.gamma), np.asarray(m.rho) * np.exp(1j * np.asarray(m.lam))
    np.testing.assert_allclose(
        abs(w - gamma) / (1 - gamma), np.tanh(np.hypot(*values["shape_0"].T))
    )


@pytest.mark.parametrize(
    ("shape", "volume"), [((2,), np.pi), ((3, 1), 4 / 3), ((2, 2), np.pi**2 / 6)]
)
def test_the_default_prior_on_a_disk_or_a_ball_is_uniform(shape, volume):
    size = int(np.prod(shape))
    prior = Tanh(dist.Beta(float(size), 1.0), shape)

    def density(y):
        jacobian = jax.jacfwd(prior.point)(y).reshape(size, size)
        return jnp.exp(prior.log_prob(y)) / jnp.linalg.det(jacobian)

    points = np.random.default_rng(0).normal(size=(3, *shape))
    np.testing.assert_allclose(jax.jit(jax.vmap(density))(points), 1 / volume)
    draws = jax.jit(lambda key: prior.point(prior.sample(key, (2000,))))(KEY).reshape(
        2000, -1, shape[-1]
    )
    first = np.linalg.norm(draws[:, 0], axis=-1)
    assert stats.kstest(first, stats.beta(shape[-1], size - shape[-1] + 1).cdf).pvalue > 1e-3


def test_diagnostics_catch_chains_that_disagree_or_stand_still():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    assert _diagnostics.r_hat(draws) < 1.01 and _diagnostics.ess(draws) > 1500
    assert _diagnostics.r_hat(draws + np.eye(4, 1)) > 1.05
    assert _diagnostics.r_hat(draws * (1 + 2 * np.eye(4, 1))) > 1.05
    assert _diagnostics.ess(draws.cumsum(1)) < 50
    assert np.isnan(_diagnostics.r_hat(0 * draws))


GOOD = np.random.default_rng(0).uniform(0.1, 3, (30, 3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": GOOD.T}, "transpose"),
        ({"data": GOOD[:5]}, "too few rows"),
        ({"data": np.where(np.eye(30, 3), np.nan, GOOD)}, "NaN"),
        ({"data": -GOOD}, "outside the support"),
        ({"data": GOOD * [0, 1, 1]}, "constant"),
        ({"weights": -np.ones(30)}, "weights"),
        ({"key": 0}, "key"),
        ({"marginals": "circular_nonparametric"}, "no parameters"),
        ({"marginals": "uniform", "dependence": "independent"}, "nothing to infer"),
        ({"dependence": "strong"}, "unknown dependence"),
        ({"num_chains": 0}, "num_chains"),
        ({"num_samples": 10.5}, "num_samples"),
        ({"target_accept_prob": 1}, "target_accept_prob"),
        ({"priors": {"kappa": dist.Gamma(2.0)}}, "no parameter 'kappa'"),
        ({"priors": {"signs": np.ones(4)}}, "no parameter 'signs'"),
        ({"priors": {"scale": 2.0}}, "NumPyro distribution"),
        ({"priors": {"concentration": dist.Gamma(2.0)}}, r"concentration_0 must lie within \[0, 1"),
        ({"priors": {"phi": dist.Normal()}}, "must lie within"),
        ({"priors": {"hub": [1, 1]}}, "3 probabilities"),
        ({"priors": {"phi": dist.Uniform(0.2, 1.0)}, "dependence": "rotated"}, "modulus"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        tn.fit_bayes(**{"key": KEY, "data": GOOD, "marginals": FAMILIES} | changes)
