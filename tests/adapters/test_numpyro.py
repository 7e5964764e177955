"""The distributions: their shapes, supports and densities, under each of NumPyro's handlers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import (
    biject_to,
)
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import log_density
from reference import TAU, paper_density
from scipy import stats

import twcm_jax as tw
import twcm_jax.numpyro as tn

KEY = jax.random.key(0)
RHO = (1.0, 0.25, 4.0)
COPULA = tw.TWCC.from_rho(RHO)
CAUCHY = tw.WrappedCauchy(3.0, 0.6)
MODEL = tw.TWCM(COPULA, [CAUCHY, CAUCHY, tw.Weibull(2.0, 1.5)])
PAIR = tw.TWCM(COPULA, [tw.WrappedCauchy(np.array([3.0, 0.0]), 0.6), CAUCHY, tw.Weibull(2.0, 1.5)])
# The angles lie outside [-π, π].
X = np.array([[6.0, 3.5, 1.0], [-4.0, 0.2, 7.0], [1.0, 13.0, 0.3], [3.2, 3.1, 2.0]])

pytestmark = pytest.mark.usefixtures("rank_promotion")


def test_densities_match_the_paper_and_scipy_for_angles_in_any_range():
    np.testing.assert_allclose(tn.TWCC(COPULA).log_prob(X), np.log(paper_density(X, RHO)))
    x, cauchy = X[:, 0], stats.wrapcauchy(0.6).logpdf((X[:, 0] - 3) % TAU)
    expected = [
        (tn.Uniform(), np.full(4, -np.log(TAU))),
        (tn.VonMises(3.0, 2.0), stats.vonmises(2.0, loc=3.0).logpdf(x)),
        (tn.WrappedCauchy(3.0, 0.6), cauchy),
        (tn.KatoJones(3.0, 0.6, 0.6, 0.0), cauchy),
        (tn.Cardioid(3.0, 0.3), np.log((1 + 0.6 * np.cos(x - 3)) / TAU)),
    ]
    for d, values in expected:
        np.testing.assert_allclose(d.log_prob(x), values)
        assert d.has_rsample and d.support(x).all() and not d.support(np.nan)


def test_a_marginal_has_its_parameters_and_its_cdf():
    d = tn.WrappedCauchy(3.0, 0.6).expand((2,))
    np.testing.assert_allclose(d.mean, [3, 3])
    np.testing.assert_allclose(d.get_args()["concentration"], 0.6)
    np.testing.assert_allclose(d.cdf(d.icdf(np.array([0.1, 0.7]))), [0.1, 0.7])
    assert d.log_prob(np.float32(1)).dtype == np.float32


def test_the_mode_entropy_and_divergence_have_the_expanded_shape():
    p, q = tn.WrappedCauchy(3.0, 0.6).expand((2,)), tn.WrappedCauchy(1.0, 0.3).expand((3, 1))
    grid = np.linspace(0, TAU, 400, endpoint=False)
    f, g = (stats.wrapcauchy(r).pdf((grid - loc) % TAU) for loc, r in ((3, 0.6), (1, 0.3)))
    np.testing.assert_allclose(p.mode, [3.0, 3.0], strict=True)
    np.testing.assert_allclose(p.entropy(), [stats.wrapcauchy(0.6).entropy()] * 2, strict=True)
    expected = np.full((3, 2), TAU * np.mean(f * np.log(f / g)))
    np.testing.assert_allclose(dist.kl_divergence(p, q), expected, strict=True)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: tn.Mixture([1, 1], PAIR).entropy(), "model.entropy estimates"),
        (lambda: dist.kl_divergence(tn.Cardioid(0.0, 0.2), tn.VonMises(0.0, 1.0)), "no closed"),
        (lambda: dist.kl_divergence(tn.as_distribution(tw.Normal(0, 1)), tn.Uniform()), "kinds"),
        (lambda: tn.TWCC(COPULA, observed=True).mode, "observed="),
        (lambda: tn.as_distribution(tw.AR2(COPULA, CAUCHY), length=3).entropy(), "time series"),
    ],
)
def test_what_is_not_exact_raises_the_error_that_numpyros_elbos_fall_back_on(ask, message):
    with pytest.raises(NotImplementedError, match=message):
        ask()


# Each model; its length; its kinds of variable; whether it is smooth.
ZOO = {
    "twcm": (lambda: MODEL, None, "aap", True),
    "mixture": (lambda: tw.Mixture([0.3, 0.7], PAIR), None, "aap", False),
    "one given two": (lambda: MODEL.conditional(2, given={0: 1.0, 1: 2.0}), None, "p", True),
    "two given one": (lambda: MODEL.conditional((1, 2), given={0: 1.0}), None, "ap", True),
    "part of a mixture": (lambda: tw.Mixture([1, 1], PAIR).marginal((0, 2)), None, "ap", False),
    "skewed": (lambda: tw.SineSkewed(COPULA, [0.2, -0.3, 0.1]), None, "aaa", True),
    "four": (
        lambda: tw.TWCM(tw.MWCC([1.0, 0.2, -0.3, 0.1]), [CAUCHY] * 3 + [tw.Normal(0.0, 1.0)]),
        None,
        "aaar",
        True,
    ),
    "folded pair": (
        lambda: tw.TWCM(tw.MWCC([1.0, -0.6]), [CAUCHY, tw.Weibull(2.0, 1.5)], fold="linear"),
        None,
        "ap",
        True,
    ),
    "gaussian": (
        lambda: tw.TWCM(tw.GaussianCopula(0.6 * np.eye(5) + 0.4), CAUCHY),
        None,
        "aaaaa",
        True,
    ),
    "stereographic": (
        lambda: tn.StereographicT([3.0, 0.0], np.eye(2), 4.0).model,
        None,
        "aa",
        True,
    ),
    "nonparametric": (
        lambda: tw.fit_marginal(np.sin(np.arange(50.0)), "circular_nonparametric").model,
        None,
        "a",
        True,
    ),
    "mnnts": (lambda: tw.MNNTS(np.full((2, 2), 0.5), num_angles=2), None, "aa", False),
    "ar2": (lambda: tw.AR2(COPULA, tw.Weibull(2.0, 1.5)), 5, "p", True),
    "hmm": (lambda: tw.HMM([1, 1], [[3, 1], [1, 3]], PAIR), 5, "aap", False),
}


@pytest.mark.parametrize("name", ZOO)
def test_every_kind_of_model_is_a_latent_site_with_the_right_support(name):
    build, length, kinds, smooth = ZOO[name]
    model = build()
    d = tn.as_distribution(model, length=length)
    assert d.has_rsample == smooth and d.support.event_dim == d.event_dim

    def program():
        with numpyro.plate("rows", 2):
            return numpyro.sample("x", d)

    shape = (2, *([length] if length else []), *model.event_shape)
    assert jax.eval_shape(numpyro.handlers.seed(program, 0)).shape == shape
    x = jax.jit(lambda z: biject_to(d.support)(z))(np.full(shape, -4.0))
    images = [{"a": TAU - 4, "p": np.exp(-4), "r": -4}[kind] for kind in kinds]
    np.testing.assert_allclose(x, np.broadcast_to(images, shape))
    density = jax.jit(lambda x: log_density(program, (), {}, {"x": x})[0])(x)
    assert np.isfinite(density)
    np.testing.assert_allclose(density, model.log_prob(x).sum())
    assert bool(d.support(np.full(shape, -4.0)).all()) == ("p" not in kinds)


def test_the_weights_of_an_angles_preimages_have_one_sum():
    transform = biject_to(tn.Uniform().support)
    z = np.array([[-3.0], [0.0], [1.3]]) + TAU * np.arange(-40, 41)
    sums = np.exp(transform.log_abs_det_jacobian(z, transform(z))).sum(1)
    np.testing.assert_allclose(sums, sums[0])


def test_expanding_gives_independent_draws_from_the_right_entries():
    loc = np.array([[-2.0], [1.0]])
    d = tn.WrappedCauchy(loc, 0.99).expand((3, 2, 4))
    draws = np.asarray(d.sample(KEY, (50,)))
    assert draws.shape == (50, 3, 2, 4) and len(np.unique(draws)) == draws.size
    np.testing.assert_allclose(np.median(draws, 0), np.broadcast_to(loc, (3, 2, 4)), atol=0.02)
    assert d.log_prob(0.0).shape == (3, 2, 4)
    with pytest.raises(ValueError, match="do not broadcast"):
        d.expand((3, 5, 4))


def test_masked_rows_are_ignored_even_if_nan():
    keep = np.array([True, False, True, True])

    def total(loc):
        d = tn.TWCM(COPULA, [tw.WrappedCauchy(loc, 0.6), CAUCHY, tw.Weibull(2.0, 1.5)])
        return d.mask(keep).log_prob(np.where(keep[:, None], X, np.nan)).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(3.0)
    np.testing.assert_allclose(value, MODEL.log_prob(X)[keep].sum())
    assert np.isfinite(slope) and slope != 0


def test_unobserved_cells_are_integrated_out_under_plate_vmap_and_scan():
    observed = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 0], [1, 1, 1]], bool)
    gappy = np.where(observed, X, np.nan)

    def build(loc, observed):
        marginals = [tn.WrappedCauchy(loc, 0.6), CAUCHY, dist.Weibull(2.0, 1.5)]
        return tn.TWCM(COPULA, marginals, fold="linear", observed=observed)

    def plated(loc):
        with numpyro.plate("rows", 4):
            numpyro.sample("x", build(loc, observed), obs=gappy)

    def scanned(loc):
        def step(_, row):
            return None, numpyro.sample("x", build(loc, row[0]), obs=row[1])

        scan(step, None, (observed, gappy))

    whole = tw.TWCM(COPULA, MODEL.marginals, fold="linear").log_prob(X[3])
    cauchy = stats.wrapcauchy(0.6).logpdf(X[0, 0] - 3)
    expected = np.array([cauchy, stats.weibull_min(1.5, scale=2).logpdf(X[1, 2]), 0, whole])
    for program in (plated, scanned):
        total = jax.value_and_grad(lambda loc, p=program: log_density(p, (loc,), {}, {})[0])
        value, slope = jax.jit(total)(3.0)
        np.testing.assert_allclose(value, expected.sum())
        assert np.isfinite(slope) and slope != 0
    mapped = jax.vmap(build)(np.full(4, 3.0), observed)
    assert mapped.batch_shape == (4,) and build(3.0, observed).expand((2, 4)).batch_shape == (2, 4)
    np.testing.assert_allclose(mapped.log_prob(gappy), expected, atol=1e-12)
    assert jax.eval_shape(build(3.0, observed).sample, KEY).shape == (4, 3)


def test_a_distribution_passes_through_vmap_with_its_batch_shape():
    d = jax.vmap(lambda loc: tn.WrappedCauchy(loc, 0.6).expand((4,)))(np.array([3.0, 0.0]))
    assert d.batch_shape == (2, 4)
    np.testing.assert_allclose(d.log_prob(X[:, 0])[0], CAUCHY.log_prob(X[:, 0]))
    assert jax.vmap(lambda d, key: d.sample(key))(d, jax.random.split(KEY)).shape == (2, 4)


@pytest.mark.parametrize("masked", [False, True])
def test_scan_with_a_plate_inside(masked):
    series = np.stack([X, X[::-1], X + 0.5])

    def program():
        def step(loc, x):
            d = tn.TWCM(COPULA, [tw.WrappedCauchy(loc, 0.6), CAUCHY, tw.Weibull(2.0, 1.5)])
            with numpyro.plate("rows", 4):
                numpyro.sample("x", d.mask(jnp.array(True)) if masked else d, obs=x)
            return x[0, 0], None

        scan(step, jnp.array(3.0), series)

    first = tw.WrappedCauchy(np.array([[3.0], [6.0], [3.2]]), 0.6)
    expected = tw.TWCM(COPULA, [first, CAUCHY, tw.Weibull(2.0, 1.5)]).log_prob(series).sum()
    np.testing.assert_allclose(jax.jit(lambda: log_density(program, (), {}, {})[0])(), expected)


@pytest.mark.parametrize("components", [PAIR, tw.TWCC.from_phi([[0.5, 0.1], [-0.2, 0.7]])])
def test_numpyros_mixture_agrees_with_ours(components):
    weights, parts = np.array([0.3, 0.7]), tn.as_distribution(components)
    theirs = dist.MixtureSameFamily(dist.Categorical(weights), parts)
    expected = np.log(np.exp(components.log_prob(X[:, None])) @ weights)
    np.testing.assert_allclose(jax.jit(theirs.log_prob)(X), expected)
    np.testing.assert_allclose(tn.Mixture(weights, parts).log_prob(X), expected)
    assert jax.eval_shape(lambda: theirs.sample(KEY, (5,))).shape == (5, 3)


def test_circular_reparam_accepts_angles():
    def program():
        numpyro.sample("u", tn.TWCC(COPULA))
        numpyro.sample("a", tn.WrappedCauchy(3.0, 0.6))

    config = dict.fromkeys("ua", CircularReparam())
    values = {"u_unwrapped": X[0], "a_unwrapped": X[0, 0]}
    density = jax.jit(
        lambda: log_density(numpyro.handlers.reparam(program, config), (), {}, values)[0]
    )
    np.testing.assert_allclose(density(), COPULA.log_prob(X)[0] + CAUCHY.log_prob(X[:, 0])[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tn.TWCC(RHO), "must be a copula"),
        (lambda: tn.TWCC(COPULA, observed=[True, False]), "observed must have shape"),
        (lambda: tn.Mixture([1, 1], tn.as_distribution(PAIR, observed=True)), "its own mask"),
        (lambda: CircularReparam()("x", tn.as_distribution(MODEL), None), "all angles, and x is"),
        (lambda: tn.init_to_circular_mean(X), "names of sites"),
        (lambda: tn.VonMises(0.0, -1.0), "not negative"),
        (lambda: tn.as_distribution(dist.Normal()), "twcm_jax model"),
        (lambda: tn.as_distribution(MODEL, length=3), "takes no length"),
        (lambda: tn.as_distribution(tw.AR2(COPULA, CAUCHY)), "needs a length"),
        (lambda: tn.as_distribution(tw.AR2(COPULA, CAUCHY), length=3).log_prob(X[:, 0]), "shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
