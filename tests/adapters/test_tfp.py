import importlib
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PROTEIN_RHO, circular_distance, paper_density, protein
from scipy import stats

import twcm_jax as tw

twp = pytest.importorskip("twcm_jax.tfp", exc_type=ImportError)
tfp = importlib.import_module("tensorflow_probability.substrates.jax")
tfd = tfp.distributions

# TFP's uniform sampler asks for the shape of None.
pytestmark = [
    pytest.mark.filterwarnings("ignore:shape requires ndarray:DeprecationWarning"),
    pytest.mark.usefixtures("rank_promotion"),
]

KEY = jax.random.key(0)
POINTS = np.array([[1.9, 2.8, 6.2], [2.2, 2.4, 0.1], [1.5, 3.3, 6.0]])
Z = np.array([[0.5, -0.3], [0.2, 0.8]])


def cylinder(z=Z[0], loc=3.1, origin=("mean", 0.4, "mean")):
    marginals = [tw.WrappedCauchy(loc, 0.8), tw.WrappedCauchy(-1.0, 0.5), tw.Weibull(1.5, 2.0)]
    return twp.TWCM(tw.TWCC.from_unconstrained(z, hub=1), marginals, origin)


def test_densities_match_the_paper_and_the_authors_code():
    copula = tw.TWCC.from_rho(PROTEIN_RHO)
    np.testing.assert_allclose(twp.TWCC(copula).prob(POINTS), paper_density(POINTS, PROTEIN_RHO))
    published = [2.32407763829, -1.08268015141, -4.31680032009]
    for made in (
        twp.TWCM(copula, protein().marginals, "zero", validate_args=True),
        twp.TWCM.from_model(protein("zero")),
    ):
        np.testing.assert_allclose(made.log_prob(POINTS), published, atol=1e-8)


@pytest.mark.parametrize("make", [cylinder, lambda z: twp.TWCC(tw.TWCC.from_unconstrained(z))])
def test_shapes_slices_and_transformations(make):
    batch, traces = make(Z), []
    assert (batch.batch_shape, batch.event_shape) == ((2,), (3,))
    assert list(batch.batch_shape_tensor()) == [2] and list(batch.event_shape_tensor()) == [3]
    assert batch.sample((4, 1), seed=KEY).shape == (4, 1, 2, 3)
    assert batch[:, None].batch_shape == (2, 1) and batch[..., 1:].batch_shape == (1,)

    @jax.jit
    def evaluate(distribution):
        traces.append(1)
        return distribution.log_prob(POINTS[0]), distribution

    each = [make(z).log_prob(POINTS[0]) for z in Z]
    np.testing.assert_allclose(evaluate(batch)[0], each)
    values, returned = evaluate(make(Z[::-1]))
    np.testing.assert_allclose(values, each[::-1])
    assert len(traces) == 1 and type(returned) is type(batch)
    np.testing.assert_allclose(batch[1].log_prob(POINTS[0]), each[1])
    np.testing.assert_allclose(jax.vmap(lambda d: d.log_prob(POINTS[0]))(batch), each)
    assert jax.vmap(make)(Z).batch_shape == (2,)
    assert tfd.Independent(batch, 1).event_shape == (2, 3)
    assert jax.tree.structure(jax.tree.map(lambda _: 0, batch)) == jax.tree.structure(batch)


def test_a_gradient_in_the_whole_distribution_is_not_checked_or_wrapped():
    gradient = jax.jit(jax.grad(lambda d: 100 * d.log_prob(POINTS[0])))
    ours, plain = gradient(cylinder()), gradient(cylinder().model)
    assert abs(plain.origins[1]) > np.pi
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(g)) for g in (ours.model, plain)))


def test_copy_checks_and_broadcasts_even_after_a_round_trip():
    rebuilt = jax.tree.map(lambda a: a, cylinder())
    wider = rebuilt.copy(copula=tw.TWCC.from_unconstrained(Z, hub=1))
    np.testing.assert_allclose(wider.log_prob(POINTS[0]), cylinder(Z).log_prob(POINTS[0]))
    with pytest.raises(ValueError, match="needs 3 marginals"):
        rebuilt.copy(marginals=[tw.Uniform()])


def test_float32_is_kept():
    single = twp.TWCM.from_model(cylinder().model._astype(np.float32))
    bijector = single.experimental_default_event_space_bijector()

    def use():
        draws = single.sample(2, seed=KEY)
        free = bijector.inverse(draws)
        return draws, single.log_prob(draws), free, bijector.forward_log_det_jacobian(free, 1)

    assert {single.dtype, *(a.dtype.type for a in jax.eval_shape(use))} == {np.float32}


def test_mixture_same_family():
    components = cylinder(Z, loc=np.array([3.1, 0.0]))
    weights = np.array([[0.2, 0.8], [0.9, 0.1]])
    mixture = tfd.MixtureSameFamily(tfd.Categorical(probs=weights), components)
    assert mixture.batch_shape == (2,)

    @jax.jit
    def use(mixture):
        return mixture.log_prob(POINTS[0]), mixture.sample(4000, seed=KEY)

    values, draws = use(mixture)
    expected = np.log(weights @ components.prob(POINTS[0]))
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(mixture[1].log_prob(POINTS[0]), expected[1])
    cosines = weights @ (0.8 * np.cos([3.1, 0.0]))
    np.testing.assert_allclose(np.cos(draws[..., 0]).mean(0), cosines, atol=0.04)


class Interval(tw.LinearMarginal):
    parameters: ClassVar = {"scale": "positive"}
    support = (2.0, 5.0)


class Negative(Interval):
    support = (-np.inf, -1.0)


@pytest.mark.parametrize(
    "marginals",
    [
        [tw.VonMises(3.1, 50.0), tw.Weibull(1.0, 2.0), tw.Normal(0.0, 1.0)],
        [tw.Uniform(), Interval(1.0), Negative(1.0)],
    ],
)
def test_the_default_bijector_is_onto_the_support(marginals):
    model = twp.TWCM(tw.TWCC.from_rho(PROTEIN_RHO), marginals)
    free = np.linspace(-12, 12, 9)[:, None] * np.ones(3)

    @jax.jit
    def use(bijector):
        x = bijector.forward(free)
        turned = x + np.array([2 * np.pi, 0, 0])
        slopes = jax.vmap(jax.jacfwd(bijector.forward))(free)
        return x, bijector.inverse(turned), slopes, bijector.forward_log_det_jacobian(free, 1)

    x, back, slopes, log_det = use(model.experimental_default_event_space_bijector())
    np.testing.assert_allclose(back, free, atol=1e-8)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(slopes)[1], atol=1e-8)
    assert (abs(x[:, 0]) <= np.pi).all()
    assert (circular_distance(x[::8, 0], marginals[0].loc + np.pi) < 1e-4).all()
    for column, marginal in zip(x.T[1:], marginals[1:], strict=True):
        low, high = marginal.support
        assert (
            low < column.min() < max(low + 1e-4, -10) and min(high - 1e-4, 10) < column.max() < high
        )


def test_the_copulas_bijector_gives_a_start_on_the_cut_a_finite_image():
    bijector = twp.TWCC(tw.TWCC.from_rho(PROTEIN_RHO)).experimental_default_event_space_bijector()
    start = np.array([np.pi, -np.pi, 5.0])
    free = jax.jit(bijector.inverse)(start)
    assert np.isfinite(free).all()
    assert (circular_distance(jax.jit(bijector.forward)(free), start) < 1e-12).all()


def run_chain(log_prob, start, bijector, step, draws):
    kernel = tfp.mcmc.HamiltonianMonteCarlo(log_prob, step, num_leapfrog_steps=5)
    kernel = tfp.mcmc.TransformedTransitionKernel(kernel, bijector)
    return tfp.mcmc.sample_chain(
        draws, start, kernel=kernel, num_burnin_steps=100, trace_fn=None, seed=KEY
    )


@pytest.mark.slow
def test_a_latent_value_crosses_the_cut_and_has_the_right_margins():
    @jax.jit
    def run(model):
        bijector = model.experimental_default_event_space_bijector()
        return run_chain(model.log_prob, jnp.tile(POINTS[0], (64, 1)), bijector, 0.12, 700)

    draws = np.asarray(run(cylinder()))
    assert (abs((draws[..., 0] > 0).mean(0) - 0.5) < 0.25).all()
    means = np.exp(1j * draws[..., :2]).mean((0, 1))
    np.testing.assert_allclose(means, [0.8 * np.exp(3.1j), 0.5 * np.exp(-1j)], atol=0.04)
    assert stats.kstest(draws[..., 2].ravel(), stats.weibull_min(2, scale=1.5).cdf).statistic < 0.03


@pytest.mark.slow
def test_a_joint_distribution_recovers_known_parameters():
    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        z = yield tfd.Normal(jnp.zeros(2), 1.0, name="z")
        loc = yield tfd.Normal(jnp.float64(3), 1.0, name="loc")
        yield tfd.Sample(cylinder(z, loc), 400, name="x")

    assert jax.eval_shape(lambda: joint.sample(5, seed=KEY)).x.shape == (5, 400, 3)

    @jax.jit
    def run():
        posterior = joint.experimental_pin(x=cylinder(Z[0], np.pi).sample(400, seed=KEY))
        start, same = [jnp.array([0.3, 0.0]), jnp.float64(3)], [tfp.bijectors.Identity()] * 2
        return run_chain(posterior.unnormalized_log_prob, start, same, 0.008, 200)

    z, loc = run()
    draws = np.column_stack([z, loc])
    assert (draws.std(0) < 0.06).all()
    assert (abs(draws.mean(0) - [*Z[0], np.pi]) < 3.5 * draws.std(0)).all()


def test_a_joint_distribution_has_a_bijector_for_latent_angles():
    joint = tfd.JointDistributionSequential(
        [twp.TWCC(tw.TWCC.from_rho(PROTEIN_RHO)), lambda u: cylinder(loc=u[..., 0])]
    )
    free = [jnp.array([1.0, 0.0, 2.0]), jnp.zeros(3)]
    u, x = jax.jit(joint.experimental_default_event_space_bijector().forward)(free)
    np.testing.assert_allclose(x, [u[0], -1, np.log(2)])


ROUND = tw.WrappedCauchy(3.0, 0.6)
STEREOGRAPHIC = tw.StereographicT([[3.0, 0.0], [1.0, -2.0]], 0.3 * np.eye(2), 4.0)
OTHERS = {
    "folded pair": lambda: tw.TWCM(
        tw.MWCC([1, -0.6]), [ROUND, tw.Weibull(1.5, 2.0)], fold="linear"
    ),
    "gaussian": lambda: tw.TWCM(tw.GaussianCopula(0.6 * np.eye(4) + 0.4), ROUND),
    "stereographic": lambda: STEREOGRAPHIC[0],
    "mixture": lambda: tw.Mixture([0.7, 0.3], STEREOGRAPHIC),
}


QUICK = ("folded pair", "mixture")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in OTHERS]
)
def test_any_model_keeps_its_folds_and_its_mask_through_jit_and_slices(name):
    model = OTHERS[name]()
    (size,) = model.event_shape
    observed = np.array([np.arange(size) > 0, np.arange(size) >= 0])
    x = np.where(observed, 0.7 + np.arange(size), np.nan)
    wrap = twp.TWCM.from_model if isinstance(model, tw.TWCM) else twp.as_distribution

    @jax.jit
    def use(d):
        bijector = d.experimental_default_event_space_bijector()
        return d.log_prob(x), d[1].log_prob(x[1]), bijector.forward(np.zeros((2, size))), d

    values, second, centre, d = use(wrap(model, observed=observed))
    np.testing.assert_allclose(values, model.log_prob(x, observed))
    np.testing.assert_allclose(second, values[1])
    np.testing.assert_allclose(centre[:, 0], 3.0)
    assert d.batch_shape == (2,) and d.copy().batch_shape == (2,)
    assert jax.eval_shape(lambda: d.sample(5, seed=KEY)).shape == (5, 2, size)
    assert (d.reparameterization_type == tfd.NOT_REPARAMETERIZED) == (name == "mixture")


def test_a_single_angle_has_a_bijector():
    bijector = twp.as_distribution(ROUND).experimental_default_event_space_bijector()
    np.testing.assert_allclose(jax.jit(bijector.forward)(np.zeros(2)), [3.0, 3.0])


def test_the_mode_entropy_and_divergence_match_tfps_own_von_mises():
    ours = [twp.as_distribution(tw.VonMises(loc, 2.0 + loc)) for loc in (3.0, 1.0)]
    theirs = [tfd.VonMises(np.float64(loc), 2.0 + loc) for loc in (3.0, 1.0)]

    @jax.jit
    def summarise(p, q):
        return p.mode(), p.entropy(), tfd.kl_divergence(p, q)

    np.testing.assert_allclose(summarise(*ours), summarise(*theirs))
    with pytest.raises(NotImplementedError, match=r"model\.entropy estimates"):
        twp.as_distribution(OTHERS["mixture"]()).entropy()


def test_bad_arguments():
    with pytest.raises(ValueError, match="distribution of rows"):
        twp.as_distribution(tw.AR2(protein().copula, ROUND))
    with pytest.raises(ValueError, match="observed must have shape"):
        twp.TWCC(protein().copula, observed=[True, False])
    with pytest.raises(ValueError, match="copula must be a copula"):
        twp.TWCC(PROTEIN_RHO)
    with pytest.raises(ValueError, match="marginals must be distributions"):
        twp.TWCM(protein().copula, [tfd.Normal(0.0, 1.0)] * 3)
    with pytest.raises(ValueError, match="model must be"):
        twp.TWCM.from_model(protein().copula)
    with pytest.raises(ValueError, match=r"shape \(..., 3\)"):
        cylinder().log_prob(np.zeros(2))


def test_without_tfp_the_import_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "twcm_jax.tfp")
    monkeypatch.setitem(sys.modules, "tensorflow_probability.substrates.jax", None)
    with pytest.raises(ImportError, match=r"pip install 'twcm_jax\[tfp\]'"):
        importlib.import_module("twcm_jax.tfp")
