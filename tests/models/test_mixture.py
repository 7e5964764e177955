"""The mixture model, and its marginals and conditionals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import all_finite, circular_distance
from scipy import integrate, stats

import twcm_jax as tw

KEY = jax.random.key(0)
WEIGHTS = np.array([0.3, 0.7])


@pytest.fixture(scope="module")
def parts():
    first = [tw.WrappedCauchy(3.0, 0.7), tw.WrappedCauchy(1.0, 0.5), tw.Weibull(2.0, 2.0)]
    second = [tw.WrappedCauchy(-1.0, 0.6), tw.WrappedCauchy(-2.5, 0.4), tw.Weibull(4.0, 4.0)]
    return [
        tw.TWCM(tw.TWCC.from_phi([0.6 + 0.3j, -0.5j], hub=1, signs=[1, -1, 1]), first),
        tw.TWCM(tw.TWCC.from_phi([0.2 + 0.3j, 0.5], hub=2, signs=[1, 1, -1]), second),
    ]


@pytest.fixture(scope="module")
def mixture(parts):
    return tw.Mixture(10 * WEIGHTS, parts)


@pytest.fixture(scope="module")
def draws(mixture):
    return np.asarray(mixture.sample(KEY, 4001))


def test_density_responsibilities_and_labels(mixture, parts, draws):
    terms = WEIGHTS * np.exp([part.log_prob(draws) for part in parts]).T
    assert_allclose(mixture.weights, WEIGHTS)
    assert_allclose(mixture.log_prob(draws), np.log(terms.sum(1)), rtol=1e-12)
    assert_allclose(mixture.responsibilities(draws), terms / terms.sum(1)[:, None], rtol=1e-10)
    assert (mixture.labels(draws) == terms.argmax(1)).all()
    assert (mixture.num_components, mixture.num_params) == (2, 21)
    assert mixture.circular == (True, True, False)


def test_a_point_outside_the_support_has_no_label(mixture, draws):
    x = draws * [1, 1, -1]
    assert np.isneginf(mixture.log_prob(x)).all()
    assert (mixture.labels(x) == -1).all()


def test_draws_follow_the_density_and_rosenblatt_inverts(mixture, draws):
    p = np.asarray(mixture.rosenblatt(draws))
    assert stats.chisquare(np.histogramdd(p, 4, [(0, 1)] * 3)[0].ravel()).pvalue > 1e-3
    assert circular_distance(mixture.inverse_rosenblatt(p), draws).max() < 1e-9


@pytest.mark.parametrize(("i", "start", "stop"), [(1, -np.pi, np.pi), (2, 0.0, 11.0)])
def test_conditionals_against_quadrature_of_the_joint(mixture, i, start, stop):
    point, nodes = np.array([2.0, 0.3, 2.6]), np.linspace(start + 1e-9, stop - 1e-9, 4001)
    p, other = np.array([0, 1e-6, 0.2, 0.7, 1 - 1e-6, 1]), 3 - i

    @jax.jit
    def run(mixture):
        law = mixture.conditional(i, {0: point[0], other: point[other]})
        pair = mixture.conditional((other, 0), {}).log_prob(point[[other, 0]])
        return pair, law.log_prob(nodes), law.cdf(nodes), law.icdf(p)

    pair, log, cdf, quantiles = run(mixture)
    joint = np.exp(mixture.log_prob(np.where(np.arange(3) == i, nodes[:, None], point)))
    mass = integrate.cumulative_simpson(joint, x=nodes, initial=0)
    assert_allclose(np.exp(pair), mass[-1], rtol=1e-6)
    assert_allclose(np.exp(log), joint / mass[-1], rtol=1e-6)
    assert_allclose(cdf, mass / mass[-1], atol=1e-6)
    assert_allclose(np.interp(quantiles, nodes, cdf), p, atol=1e-5)
    assert_allclose(quantiles[::5], [start, np.inf if i == 2 else stop], atol=1e-12)


def test_a_pair_given_one_and_a_marginal(mixture, draws):
    margin = WEIGHTS @ stats.weibull_min([[2], [4]], scale=[[2], [4]]).pdf(draws[:, 2])
    pair = mixture.conditional((1, 0), {2: draws[:, 2]})
    assert (pair.batch_shape, pair.event_shape) == ((4001,), (2,))
    expected = mixture.log_prob(draws) - np.log(margin)
    assert_allclose(pair.log_prob(draws[:, [1, 0]]), expected, atol=1e-10)
    assert_allclose(np.exp(mixture.marginal(2).log_prob(draws[:, 2])), margin)


@pytest.mark.slow
def test_pathwise_gradients_include_the_weights():
    """The components straddle ±π, where mass must take the short way between them."""
    locs, sizes, scales = np.array([2.9, -2.9]), 30.0, np.array([1.0, 2.0])
    marginals = [tw.VonMises(locs, sizes), tw.Normal(scales, 1.0), tw.Uniform()]

    def means(v):
        model = tw.TWCM(tw.TWCC.from_phi([0.0, 0.0]), marginals)
        x = tw.Mixture(jnp.stack([v, 1 - v]), model).marginal((0, 1)).sample(KEY, 20_000)
        return jnp.stack([jnp.sin(x[:, 0]), x[:, 1], jnp.sin(x[:, 0]) * x[:, 1]]).mean(1)

    sines = np.sin(locs) * stats.vonmises(sizes).expect(np.cos)
    expected = np.array([sines, scales, sines * scales]) @ [1, -1]
    assert_allclose(jax.jit(jax.jacrev(means))(0.4), expected, rtol=0.03)


def test_gradients_of_a_conditionals_quantile_and_draws_in_the_given_value():
    marginals = [tw.Normal([0.0, 1.0], 1.0), tw.Normal([0.0, 2.0], 1.0), tw.Uniform()]
    mixture = tw.Mixture(WEIGHTS, tw.TWCM(tw.TWCC.from_phi([0.0, 0.0]), marginals))

    def both(value):
        law = mixture.conditional(1, {0: value})
        return jnp.stack([law.icdf(0.3), law.sample(KEY, 20_000).mean()])

    share = 0.7 * stats.norm.pdf(0.2, 1) / (WEIGHTS @ stats.norm.pdf(0.2, [0, 1]))
    (x, _), pull = np.asarray(jax.jit(lambda v: jax.jvp(both, (v,), (1.0,)))(0.2))
    rate, cdfs, pdfs = share * (1 - share), stats.norm.cdf(x, [0, 2]), stats.norm.pdf(x, [0, 2])
    assert_allclose(pull[0], rate * (cdfs[0] - cdfs[1]) / (pdfs @ [1 - share, share]), rtol=1e-9)
    assert_allclose(pull[1], 2 * rate, rtol=0.03)


def test_batches_and_float32():
    weights, locs = np.float32([[1, 0], [1, 3], [0, 2]]), np.float32([-5, 5])
    mixture = tw.Mixture(weights, tw.Normal(locs, np.float32(1)))
    x = mixture.sample(KEY, (2, 1000))
    assert (x.shape, x.dtype, mixture.batch_shape) == ((2, 1000, 3), np.float32, (3,))
    assert_allclose((np.asarray(x) > 0).mean((0, 1)), [0, 0.75, 1], atol=0.03)
    assert_allclose(mixture[1].weights, [0.25, 0.75], rtol=1e-6)
    x = np.float32([[0.5], [-1.0]])
    expected = stats.norm.pdf(x, locs) @ (weights / weights.sum(1)[:, None]).T
    assert_allclose(np.exp(mixture.log_prob(x)), expected, rtol=1e-5)
    assert mixture.responsibilities(x).shape == (2, 3, 2)
    assert all_finite(jax.jit(jax.grad(lambda m: m.log_prob(x).sum()))(mixture))


def test_traced_bad_weights_give_nan():
    @jax.jit
    def run(weights):
        mixture = tw.Mixture(weights, tw.Normal([0.0, 1.0], 1.0))
        return mixture.log_prob(0.0), mixture.sample(KEY)

    for values in run(np.array([[1.0, 1.0], [2.0, -1.0], [0.0, 0.0]])):
        assert np.isnan(values).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: tw.Mixture([1, 1, 1], p), "weights must have shape"),
        (lambda p: tw.Mixture([2, -1], p), "not negative"),
        (lambda p: tw.Mixture([0, 0], p), "not all zero"),
        (lambda p: tw.Mixture([1, np.nan], p), "finite"),
        (lambda p: tw.Mixture([1], p[0]), "batch axis"),
        (lambda p: tw.Mixture([], []), "one or more"),
        (lambda p: tw.Mixture([1, 1], [p[0], p[1].copula]), "must share"),
        (lambda p: tw.Mixture([1, 1], p).log_prob([0.0, 1.0]), "must have shape"),
        (lambda p: tw.Mixture([1, 1], p).labels([np.nan, 1.0, 1.0]), "NaN"),
        (lambda p: tw.Mixture([1, 1], p).predict(0, {2: 0.0}), "support"),
        (lambda p: tw.Mixture([1, 1], p[0].marginals[:2]).marginal(0), "mixture of WrappedCauchy"),
    ],
)
def test_bad_input_names_its_cause(parts, call, message):
    with pytest.raises(ValueError, match=message):
        call(parts)
