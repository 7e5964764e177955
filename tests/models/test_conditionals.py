"""Marginals and conditionals, against the paper's formulas and quadrature."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAIRS, TAU, circular_distance, paper_constants, paper_density
from scipy import integrate, stats

import twcm_jax as tw

KEY = jax.random.key(0)
# Every hub, and every pattern of signs.
RHOS = np.array([(1, 0.25, 4), (-0.5, -0.3, 0.15), (9.18, -1.17, -0.09), (-0.2, 0.7, -2.0)])
LOCS, SIZES = np.array([1.0, 3.0, -2.0]), np.array([0.6, 0.3, 0.8])


def wrapped_cauchy(x, loc, size):
    return abs(1 - size**2) / (1 + size**2 - 2 * size * np.cos(x - loc)) / TAU


def entry(rho, i, j):
    return rho[PAIRS.index((min(i, j), max(i, j)))]


def paper_phi(rho, i, j, k):
    """As printed, so perhaps the reciprocal."""
    ij, ik, jk = entry(rho, i, j), entry(rho, i, k), entry(rho, j, k)
    return (ik * jk / ij - ij * ik / jk - ij * jk / ik - TAU**3 * paper_constants(rho)[1]) / 2 / ij


@jax.jit
def densities(model, x):
    """For each order (i, j, k): f(i), f(i, j), f(i, j | k), f(i | j) and f(i | j, k)."""

    def parts(i, j, k):
        pair = x[..., [i, j]]
        return [
            model.marginal(i).log_prob(x[..., i]),
            model.marginal((i, j)).log_prob(pair),
            model.conditional((i, j), {k: x[..., k]}).log_prob(pair),
            model.conditional(i, {j: x[..., j]}).log_prob(x[..., i]),
            model.conditional(i, {j: x[..., j], k: x[..., k]}).log_prob(x[..., i]),
        ]

    # Each variable comes in each place, and pairs come in both orders.
    return {order: jnp.exp(jnp.stack(parts(*order))) for order in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]}


@pytest.fixture(scope="module")
def closed_forms():
    x = np.random.default_rng(0).uniform(-7, 7, (20, 1, 3))
    marginals = list(map(tw.WrappedCauchy, LOCS, SIZES))
    return x, densities(tw.TWCM(tw.TWCC.from_rho(RHOS), marginals), x)


def test_theorem_1(closed_forms):
    x, found = closed_forms
    u = 2 * np.arctan((1 + SIZES) / (1 - SIZES) * np.tan((x - LOCS) / 2))
    f, rho = wrapped_cauchy(x, LOCS, SIZES).T[..., 0, :, None], RHOS.T
    for (i, j, k), values in found.items():
        t = wrapped_cauchy(u[..., i], u[..., j], paper_phi(rho, i, j, k))
        e = np.exp(1j * u)
        w = -entry(rho, j, k) * (e[..., j] / entry(rho, i, k) + e[..., k] / entry(rho, i, j))
        expected = [
            f[i],
            TAU * t * f[i] * f[j],
            TAU**3 * paper_density(u, rho) * f[i] * f[j],
            TAU * t * f[i],
            TAU * wrapped_cauchy(u[..., i], np.angle(w), abs(w)) * f[i],
        ]
        assert_allclose(values, np.broadcast_arrays(*expected), rtol=1e-10)


def test_a_pair_is_bivariate_wrapped_cauchy_with_phi_for_the_papers_rho(closed_forms):
    x, found = closed_forms
    for (i, j, k), values in found.items():
        phi = paper_phi(RHOS.T, i, j, k)
        phi = np.where(abs(phi) > 1, 1 / phi, phi)
        a, b, s, t = SIZES[i], SIZES[j], x[..., i] - LOCS[i], x[..., j] - LOCS[j]
        p, aa, bb, ab = 1 + phi**2, 1 + a * a, 1 + b * b, (1 - a * a) * (1 - b * b)
        below = (
            (p * aa * bb - 8 * phi * a * b)
            - (2 * p * a * bb - 4 * phi * aa * b) * np.cos(s)
            - (2 * p * aa * b - 4 * phi * a * bb) * np.cos(t)
            - (2 * phi * aa * bb - 4 * p * a * b) * np.cos(s) * np.cos(t)
            - 2 * phi * ab * np.sin(s) * np.sin(t)
        )
        assert_allclose(values[1], (1 - phi**2) * ab / TAU**2 / below, rtol=1e-10)


def test_the_trivariate_closed_form_sums_over_each_pair_once(closed_forms):
    x, found = closed_forms
    g = 1 + SIZES**2 - 2 * SIZES * np.cos(x - LOCS)
    cos, sin = (1 + SIZES**2) * np.cos(x - LOCS) - 2 * SIZES, (1 - SIZES**2) * np.sin(x - LOCS)
    c1, c2 = paper_constants(RHOS.T)
    terms = (
        rho * g[..., 3 - i - j] * (cos[..., i] * cos[..., j] + sin[..., i] * sin[..., j])
        for rho, (i, j) in zip(RHOS.T, PAIRS, strict=True)
    )
    expected = c2 * np.prod(1 - SIZES**2) / (c1 * g.prod(-1) + 2 * sum(terms))
    assert_allclose(found[0, 1, 2][2] * found[2, 0, 1][0], expected, rtol=1e-10)


def copulas(kind):
    """A batch with every hub."""
    signs = [[1, -1, 1], [1, 1, -1], [-1, 1, -1]]
    phi = np.array([[0.6, -0.4], [-0.3, 0.5], [0.55, 0.2]])
    phases = np.exp(1j * np.array([0.7, -2.0])) if kind == "rotated" else 1
    copula = tw.TWCC.from_phi(phi * phases, np.arange(3), signs=signs)
    return copula._replace(dependence=kind)


@pytest.mark.parametrize("kind", ["reflected", "rotated", "independent"])
def test_the_copulas_conditionals_against_quadrature(kind):
    copula, x = copulas(kind), np.random.default_rng(1).uniform(-3, 3, (4, 1, 3))
    nodes = np.arange(100) * TAU / 100
    orders = list(permutations(range(3)))

    @jax.jit
    def both(copula):
        one = [copula.conditional(i, {j: x[..., j]}).log_prob(x[..., i]) for i, j, _ in orders]
        laws = [copula.conditional(k, {i: x[..., i], j: x[..., j]}) for i, j, k in orders]
        return one, [law.log_prob(x[..., k]) for law, (*_, k) in zip(laws, orders, strict=True)]

    lines = np.where(np.eye(3, dtype=bool)[:, None, None, None], x + nodes[:, None, None, None], x)
    density = np.exp(copula.log_prob(lines))
    pairs, joint = density.mean(1) * TAU, density[0, 0]
    for (*_, k), one, two in zip(orders, *both(copula), strict=True):
        assert_allclose(np.exp(one), pairs[k] * TAU, rtol=1e-9)
        assert_allclose(np.exp(two), joint / pairs[k], rtol=1e-9)


@pytest.fixture(scope="module")
def model():
    """Fixed origins, a skewed angle and a linear variable, under every hub."""
    marginals = [tw.WrappedCauchy(3.0, 0.5), tw.KatoJones(1, 0.5, 0.6, 0.4), tw.Weibull(2.0, 2.0)]
    return tw.TWCM(copulas("rotated"), marginals, origin=[0.5, "zero", None])


@pytest.mark.parametrize(("i", "start", "stop"), [(1, 1 - np.pi, 1 + np.pi), (2, 0.0, 11.0)])
def test_density_and_cdf_against_quadrature_of_the_joint(model, i, start, stop):
    point, nodes = np.array([2.0, 0.3, 1.4]), np.linspace(start + 1e-9, stop - 1e-9, 4001)[:, None]
    p = np.array([0, 1e-6, 0.2, 0.7, 1 - 1e-6, 1])[:, None]

    @jax.jit
    def run(model):
        law = model.conditional(i, {j: point[j] for j in range(3) if j != i})
        joint = model.log_prob(
            jnp.where(np.arange(3)[None, None] == i, nodes[..., None], point[None, None])
        )
        ends = law.icdf(p)
        return jnp.exp(joint), law.log_prob(nodes), law.cdf(nodes), ends, law.cdf(ends)

    joint, log, cdf, quantiles, back = map(np.asarray, run(model))
    mass = integrate.cumulative_simpson(joint, x=nodes[:, 0], axis=0, initial=0)
    assert_allclose(np.exp(log), joint / mass[-1], rtol=1e-6)
    assert_allclose(cdf, mass / mass[-1], atol=1e-6)
    assert_allclose(back, np.broadcast_to(p, back.shape), atol=1e-12)
    assert_allclose(quantiles[0], start, atol=1e-12)
    assert_allclose(quantiles[-1], np.inf if i == 2 else stop)


def assert_uniform(p):
    """On the cube: each margin, and the counts in a coarse grid."""
    assert min(stats.kstest(column, "uniform").pvalue for column in p.T) > 1e-3
    counts = np.histogramdd(p, 4, [(0, 1)] * p.shape[1])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_rosenblatt_makes_draws_uniform_and_inverts(model):
    x = model.sample(KEY, 4000)
    p = model.rosenblatt(x)
    for hub in range(3):
        assert_uniform(np.asarray(p[:, hub]))
    assert circular_distance(model.inverse_rosenblatt(p), x).max() < 1e-9


def test_a_pair_given_one_completes_a_draw_of_the_model():
    copula, first = copulas("rotated"), np.random.default_rng(2).uniform(-3.1416, 3.1416, (4000, 1))
    pair = copula.conditional((2, 0), {1: first})
    assert (pair.batch_shape, pair.event_shape, pair.circular) == ((4000, 3), (2,), (True, True))
    assert pair[5].batch_shape == (3,)
    last, zeroth = np.moveaxis(np.asarray(pair.sample(KEY)), -1, 0)
    p = copula.rosenblatt(np.stack(np.broadcast_arrays(zeroth, first, last), -1))
    for hub in range(3):
        assert_uniform(np.asarray(p[:, hub]))


def test_pathwise_gradients_are_unbiased():
    """For a linear variable, and for angles so concentrated that no draw nears the antipode."""
    marginals = [tw.VonMises(0.0, 30.0), tw.Normal(0.0, 1.0), tw.VonMises(0.0, 30.0)]

    def means(v):
        copula = tw.TWCC.from_unconstrained(v[:4], hub=1, signs=[1, 1, -1])
        model = tw.TWCM(copula, marginals, origin=["mean", None, 0.1])
        x = model.sample(KEY, 40_000)
        y = model.conditional((1, 2), {0: v[4]}).sample(KEY, 40_000)
        terms = [30 * x[:, 0] * x[:, 2], 5 * x[:, 1] * x[:, 0], y[:, 0], 5 * y[:, 1]]
        return jnp.stack(terms)

    # With the draws' own noise shared, a wide difference sees jumps that a derivative misses.
    v, direction = np.array([0.5, 0.4, 0.3, -0.4, 0.1]), np.array([1.0, 0.5, -1.0, 1.0, 0.3])
    run = jax.jit(lambda v: jax.jvp(means, (v,), (direction,)))
    wide = np.subtract(run(v + 0.01 * direction)[0], run(v - 0.01 * direction)[0]).mean(1) / 0.02
    assert abs(wide).min() > 0.1
    assert_allclose(np.asarray(run(v)[1]).mean(1), wide, atol=0.03)


def test_float32_follows_the_values_and_keeps_draws_finite():
    marginals = [tw.WrappedCauchy(3.0, 0.9), tw.Uniform(), tw.Normal(0.0, 1.0)]
    model = tw.TWCM(tw.TWCC.from_phi([0.999, 0.9], hub=2), marginals)
    law = model.conditional(2, {0: np.float32([2.9, 3.0, 3.1])})
    p = np.float32([[1e-30], [0.3], [1 - 6e-8]])
    x = law.icdf(p)
    assert law.dtype == x.dtype == np.float32
    assert np.isfinite(x).all()
    assert_allclose(law.cdf(x), np.broadcast_to(p, (3, 3)), atol=2e-4)
    assert (law.cdf(np.float32([[-np.inf], [50], [np.inf]])) == np.array([[0], [1], [1]])).all()


def test_a_copulas_cdf_starts_at_minus_pi():
    law = tw.TWCC.from_phi([0.7, 0.2]).conditional(1, {0: 0.0})
    x = np.array([-np.pi, -1.0, 2.0, 2.0 + TAU, np.pi])
    assert_allclose(
        law.cdf(x), stats.wrapcauchy(0.7).cdf(x % TAU) - 0.5 + (x % TAU < np.pi), atol=1e-12
    )
    assert_allclose(law.cdf(law.icdf(np.linspace(0, 1, 5))), np.linspace(0, 1, 5), atol=1e-12)


def test_one_marginal_is_the_family_itself(model):
    assert isinstance(model.marginal(np.int64(2)), tw.Weibull)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.marginal(3), "position from 0 to 2"),
        (lambda m: m.marginal(-1), "position from 0 to 2"),
        (lambda m: m.marginal("phi"), "position from 0 to 2"),
        (lambda m: m.marginal(True), "position from 0 to 2"),
        (lambda m: m.marginal((1, 1)), "two or more different"),
        (lambda m: m.marginal((0, 1, 0)), "two or more different"),
        (lambda m: m.conditional(0, [1.0]), "must map positions"),
        (lambda m: m.conditional((0, 1), {1: 0.0}), "both asked for and given"),
        (lambda m: m.conditional(0, {1.0: 0.0}), "key of given"),
        (lambda m: m.conditional(0, {1: np.nan}), r"given\[1\] must be finite"),
        (lambda m: m.conditional(0, {2: [1.0, -1.0, 2.0]}), "support .* at index 1"),
        (lambda m: m.conditional(0, {1: np.zeros(2)}), "do not broadcast"),
        (lambda m: m.predict((0, 1), {2: 1.0}), "variable must be a position"),
        (lambda m: m.predict(0, {2: 1.0}, level=95), "level must be"),
        (lambda m: m.rosenblatt(np.ones(2)), "must have shape"),
        (lambda m: m.inverse_rosenblatt([0.1, 0.2, 1.5]), "between 0 and 1"),
        (lambda m: m.inverse_rosenblatt([0.1, 0.2]), "p must have shape"),
    ],
)
def test_bad_input_names_its_cause(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_other_copulas_refuse():
    skewed = tw.SineSkewed(tw.TWCC.from_phi([0.5, 0.2]), [0.2, 0.1, 0.0])
    model = tw.TWCM(skewed, tw.Uniform())
    for call in (
        lambda: skewed.marginal(0),
        lambda: model.predict(0, {1: 0.0}),
        lambda: model.rosenblatt(np.zeros(3)),
        lambda: model.inverse_rosenblatt(np.zeros(3)),
        lambda: tw.Mixture([1, 1], [model, model]).conditional(0, {1: 0.0}),
    ):
        with pytest.raises(ValueError, match=r"SineSkewed has no closed form.*gaussian"):
            call()
