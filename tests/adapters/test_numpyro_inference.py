"""NUTS, SVI and `Predictive`, run for real."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import initialize_model
from reference import circular_distance
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn

KEY = jax.random.key(0)
COPULA = tw.TWCC.from_phi([0.5, -0.3])

pytestmark = pytest.mark.usefixtures("rank_promotion")


def cylinder(loc, scale):
    return tn.TWCM(COPULA, [tn.WrappedCauchy(loc, 0.8), tn.Uniform(), dist.Exponential(1 / scale)])


def program(data=None):
    loc = numpyro.sample("loc", tn.Uniform())
    scale = numpyro.sample("scale", dist.LogNormal())
    numpyro.sample("latent", cylinder(np.pi, 1.0))
    with numpyro.plate("rows", 100):
        numpyro.sample("x", cylinder(loc, scale), obs=data)


@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")
@pytest.mark.slow
def test_nuts_recovers_parameters_at_the_cut_and_samples_a_latent_site():
    data = np.array(cylinder(np.pi, 2.0).sample(KEY, (100,)))
    data[:, :2] %= 2 * np.pi

    @jax.jit
    def run(key):
        mcmc = MCMC(NUTS(program), num_warmup=200, num_samples=600, progress_bar=False)
        mcmc.run(key, data)
        return mcmc.get_samples()

    samples = jax.tree.map(np.asarray, run(KEY))
    assert circular_distance(samples["loc"], np.pi).mean() < 0.1
    assert (np.diff(np.sign(samples["loc"])) != 0).sum() > 20
    assert samples["scale"].mean() == pytest.approx(2.0, abs=0.4)
    angle, _, height = samples["latent"].T
    assert np.cos(angle).mean() == pytest.approx(-0.8, abs=0.12)
    assert (angle > 0).mean() == pytest.approx(0.5, abs=0.15)
    assert height.mean() == pytest.approx(1.0, abs=0.3)

    after = np.asarray(jax.jit(Predictive(program, samples))(KEY)["x"])
    assert after.shape == (600, 100, 3)
    assert np.cos(after[..., 0]).mean() == pytest.approx(-0.8, abs=0.02)


def test_prior_predictive():
    before = jax.jit(Predictive(program, num_samples=300))(KEY)
    assert (
        stats.kstest(np.asarray(before["loc"]), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    )
    offsets = np.asarray(before["x"])[..., 0] - np.asarray(before["loc"])[:, None]
    assert np.cos(offsets).mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_svi_with_a_reparameterised_guide_finds_its_target():
    def guide():
        loc, z = numpyro.param("loc", -2.0), numpyro.param("z", jnp.zeros(2))
        scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
        marginals = [tn.WrappedCauchy(loc, 0.8), tn.Uniform(), dist.Exponential(1 / scale)]
        with numpyro.plate("copies", 64):
            numpyro.sample("x", tn.TWCM(tw.TWCC.from_unconstrained(z), marginals))

    def target():
        with numpyro.plate("copies", 64):
            numpyro.sample("x", cylinder(3.0, 2.0))

    svi = SVI(target, guide, numpyro.optim.Adam(lambda t: 0.05 / (1 + t / 50)), Trace_ELBO())
    found = jax.jit(lambda key: svi.run(key, 1000, progress_bar=False).params)(KEY)
    assert circular_distance(found["loc"], 3.0) < 0.05
    assert float(found["scale"]) == pytest.approx(2.0, abs=0.15)
    np.testing.assert_allclose(np.tanh(found["z"]), [0.5, -0.3], atol=0.05)


@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")
@pytest.mark.parametrize(
    "kind", [AutoNormal, pytest.param(AutoMultivariateNormal, marks=pytest.mark.slow)]
)
def test_the_elbo_of_latent_angles_is_their_log_evidence(kind):
    def model():
        numpyro.sample("alone", tn.VonMises(0.0, 50.0))
        loc = numpyro.sample("loc", tn.Uniform())
        numpyro.sample("x", dist.VonMises(loc, 50.0), obs=3.1)  # its evidence is 1 / 2π

    guide = kind(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda t: 0.1 / (1 + t / 50)), Trace_ELBO(16))
    losses = jax.jit(lambda key: svi.run(key, 1500, progress_bar=False).losses)(KEY)
    assert float(losses[-300:].mean()) == pytest.approx(np.log(2 * np.pi), abs=0.05)


def test_a_circular_guide_gets_the_elbo_of_a_diffuse_angle():
    def model():
        numpyro.sample("loc", tn.Uniform())

    def guide():
        numpyro.sample("loc", tn.WrappedCauchy(1.0, 0.3))

    loss = jax.jit(lambda key: Trace_ELBO(4000).loss(key, {}, model, guide))(KEY)
    assert float(loss) == pytest.approx(-np.log(1 - 0.3**2), abs=0.02)


def test_a_model_with_numpyros_circular_reparam_has_a_prior_predictive():
    @numpyro.handlers.reparam(config=dict.fromkeys(["loc", "pair", "u"], CircularReparam()))
    def model():
        with numpyro.plate("groups", 2):
            numpyro.sample("loc", tn.WrappedCauchy(3.0, 0.6))
        numpyro.sample("pair", tn.WrappedCauchy(3.0, 0.6).expand([2]).to_event(1))
        numpyro.sample("u", tn.TWCC(COPULA))

    drawn = jax.device_get(jax.jit(Predictive(model, num_samples=1000))(KEY))
    for angles in (drawn["loc"], drawn["pair"]):
        assert angles.shape == (1000, 2) and (angles[:, 0] != angles[:, 1]).all()
        assert np.cos(angles - 3).mean() == pytest.approx(0.6, abs=0.05)
    assert np.cos(drawn["u"][:, 0] - drawn["u"][:, 1]).mean() == pytest.approx(0.5, abs=0.06)


def test_circular_reparam_is_unchanged_for_numpyros_own_sites():
    @numpyro.handlers.reparam(config={"loc": CircularReparam()})
    def model():
        numpyro.sample("loc", dist.VonMises(3.0, 2.0))

    trace = numpyro.handlers.trace(numpyro.handlers.substitute(model, {"loc_unwrapped": 4.0}))
    assert isinstance(trace.get_trace()["loc_unwrapped"]["fn"], dist.ImproperUniform)


def groups(x, prior=None):
    mean = numpyro.sample("mean", prior or dist.Normal(0.0, 3.0))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("groups", x.shape[1]):
        loc = numpyro.sample("loc", dist.Normal(mean, spread))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", tn.WrappedCauchy(loc, 0.9), obs=x)


LOCS = np.pi + 0.15 * stats.norm.ppf((np.arange(8) + 0.5) / 8)
GROUPED = np.angle(np.exp(1j * (LOCS + stats.cauchy(0, 0.105).rvs((30, 8), 0))))


def test_locations_on_both_sides_of_the_cut_start_on_one_turn():
    gappy = np.where(np.eye(30, 8), np.nan, GROUPED)
    start = tn.init_to_circular_mean({"mean": gappy.ravel(), "loc": gappy})
    started = numpyro.handlers.substitute(numpyro.handlers.seed(groups, 0), substitute_fn=start)
    trace = numpyro.handlers.trace(started).get_trace(GROUPED)
    assert circular_distance(trace["loc"]["value"], LOCS).max() < 0.2
    assert abs(trace["loc"]["value"] - trace["mean"]["value"]).max() < 0.5


@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")
@pytest.mark.parametrize(
    ("prior", "config"),
    [
        (tn.WrappedCauchy(-2.0, 0.1), {}),
        (dist.VonMises(-2.0, 0.1), {}),
        (tn.WrappedCauchy(-2.0, 0.1), {"mean": CircularReparam()}),
    ],
)
def test_groups_start_beside_a_common_mean_that_is_wrapped(prior, config):
    x, model = GROUPED - 0.6, numpyro.handlers.reparam(groups, config)
    start = tn.init_to_circular_mean({"mean": x.ravel(), "loc": x})

    @jax.jit
    def begin(key):
        found = initialize_model(key, model, init_strategy=start, model_args=(x, prior))
        return found.postprocess_fn(found.param_info.z)

    values = begin(KEY)
    assert float(values["mean"]) == pytest.approx(np.pi - 0.6, abs=0.1)
    assert abs(values["loc"] - values["mean"]).max() < 0.5


@pytest.mark.slow
def test_a_hierarchy_at_the_cut_recovers_its_spread():
    start = tn.init_to_circular_mean(dict.fromkeys(["mean", "loc"], GROUPED.ravel()))
    mcmc = MCMC(
        NUTS(groups, init_strategy=start), num_warmup=200, num_samples=300, progress_bar=False
    )
    mcmc.run(KEY, GROUPED)
    assert float(mcmc.get_samples()["spread"].mean()) == pytest.approx(0.17, abs=0.06)
