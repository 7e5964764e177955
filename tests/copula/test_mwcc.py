from itertools import pairwise

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from reference import PAIRS, TAU, differences, paper_density
from scipy import integrate, optimize, special

import twcm_jax as tw

FOUR = np.array([0.5, -0.7, 2.0, -0.3])
KEY = jax.random.key(1)


def denominator(u, a):
    return abs((a * np.exp(1j * u)).sum(-1)) ** 2


def test_the_normaliser_is_accurate_up_to_the_edge():
    """Every case is padded with zeros to 30 variables."""

    def by_elliptic_integral(b, c, d):
        # Two spokes sum to a length s, and the mean over the third has a closed form.
        def mean(angle):
            s = abs(b + c * mpmath.expj(angle))
            return ((1 - (s + d) ** 2) * (1 - (s - d) ** 2)) ** -0.5

        return float(mpmath.quad(mean, [0, 0.01, 0.1, 1, mpmath.pi]) / mpmath.pi)

    def by_bessel_integral(b):
        def integrand(t):
            return t * special.k0e(t) * special.i0e(b * t).prod() * np.exp((b.sum() - 1) * t)

        ends = [0, *np.logspace(-3, 6, 19)]
        pieces = pairwise(ends)
        return sum(integrate.quad(integrand, *ab, epsabs=1e-14, epsrel=1e-13)[0] for ab in pieces)

    rng, cases = np.random.default_rng(0), []
    for total in (0.0, 0.3, 0.9, 0.99, 0.999):
        b, c, d = total * np.array([0.5, 0.3, 0.2])
        cases += [([total], 1 / (1 - total**2)), ([b, c, d], by_elliptic_integral(b, c, d))]
        many = [total * rng.dirichlet(np.full(29, evenness)) for evenness in (0.1, 50)]
        cases += [(b, by_bessel_integral(b)) for b in many]
    a = np.array([np.r_[1, b, np.zeros(29 - len(b))] for b, _ in cases])
    a, u = a * rng.choice([-3, 3], a.shape), rng.uniform(-4, 4, a.shape)
    expected = -np.log(denominator(u, a / 3) * [z for _, z in cases]) - 30 * np.log(TAU)
    np.testing.assert_allclose(tw.MWCC(a).log_prob(u), expected, rtol=0, atol=1e-11)
    single = tw.MWCC(a).log_prob(u.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=0, atol=3e-4)


def test_three_variables_give_the_twcc():
    a = np.array([[1, -0.5, -0.3], [0.4, -2, 1.5], [0.4995, 0.4995, 1]])
    rho = np.stack([a[:, 0] * a[:, 1], a[:, 0] * a[:, 2], a[:, 1] * a[:, 2]], -1)
    u = np.random.default_rng(0).uniform(-4, 4, (50, 3, 3))
    copula, same = tw.MWCC(a), tw.TWCC.from_rho(rho)
    np.testing.assert_allclose(np.exp(copula.log_prob(u)), paper_density(u, rho.T), rtol=1e-10)
    np.testing.assert_allclose(copula.phi, same.phi, atol=1e-11)
    assert copula.hub.tolist() == same.hub.tolist() == [0, 1, 2]


def test_two_derivatives_are_right_even_where_an_entry_is_zero():
    u = np.array([0.3, -1.0, 2.0, 0.5])

    @jax.jit
    def orders(a):
        value_and_slope = jax.value_and_grad(lambda a: tw.MWCC(a).log_prob(u))
        return value_and_slope(a), jax.jacfwd(value_and_slope)(a)[1]

    for a in (FOUR, np.array([0, -0.7, 2.0, 0]), np.array([1.0, 0, 0, 0])):
        (_, slope), curvature = orders(a)
        np.testing.assert_allclose(slope, differences(lambda a: orders(a)[0][0], a), atol=1e-7)
        np.testing.assert_allclose(curvature, differences(lambda a: orders(a)[0][1], a), atol=1e-6)


@jax.jit
def draws_and_gradients(a):
    """Draws through normal marginals, and two estimates of one derivative of three moments."""
    direction = np.array([0, -1, 0, -0.5])

    def draw(a):
        x = tw.TWCM(tw.MWCC(a), tw.Normal(0.0, 1.0)).sample(KEY, 20_000)
        return (x[:, 1:] * jnp.roll(x[:, 1:], 1, 1)).T, x

    values, pathwise, x = jax.jvp(draw, (a,), (direction,), has_aux=True)
    u = TAU * tw.Normal(0.0, 1.0).cdf(x)
    score = jax.jvp(lambda a: tw.MWCC(a).log_prob(u), (a,), (direction,))[1]
    return u, pathwise, (values - values.mean(1, keepdims=True)) * score[None]


@pytest.mark.slow
def test_the_mass_is_one_and_draws_follow_the_density():
    # The density depends on differences alone, so the first angle is held at 0.
    axis = np.arange(48) * TAU / 48
    u = np.stack(np.meshgrid([0.0], axis, axis, axis), -1).reshape(-1, 4)
    copula = tw.MWCC(FOUR)
    mass = np.exp(copula.log_prob(u)) * TAU**4 / len(u)
    np.testing.assert_allclose(mass.sum(), 1, atol=1e-8)
    i, j = np.triu_indices(4, 1)
    np.testing.assert_allclose(copula.phi, mass @ np.cos(u[:, i] - u[:, j]), atol=1e-8)

    draws = np.asarray(draws_and_gradients(FOUR)[0])
    waves = np.array([[1, 1, -1, -1], [1, -2, 1, 0], [2, 0, -2, 0], [0, 1, -2, 1], [1, 0, 0, -1]]).T
    found = np.exp(1j * draws @ waves).mean(0)
    np.testing.assert_allclose(found, mass @ np.exp(1j * u @ waves), atol=0.02)
    assert abs(np.exp(1j * draws).mean(0)).max() < 0.02
    single = jax.eval_shape(lambda key: tw.MWCC(np.float32([FOUR] * 2)).sample(key, 5), KEY)
    assert (single.shape, single.dtype) == ((5, 2, 4), np.float32)


def test_draws_of_linear_variables_have_the_right_gradient_under_strong_dependence():
    _, pathwise, by_score = map(np.asarray, draws_and_gradients(np.array([0, -0.55, 1, -0.43])))
    error = (pathwise - by_score).std(1) / pathwise.shape[1] ** 0.5
    assert (abs((pathwise - by_score).mean(1)) < 4 * error).all()
    assert (by_score.mean(1) > 10 * error).all()


def test_the_fit_to_three_variables_is_the_twccs():
    rng = np.random.default_rng(1)
    noise = rng.standard_cauchy((6, 200, 3)) * rng.choice([0.03, 0.3, 2], (6, 1, 3))
    data = (rng.uniform(0, TAU, (6, 200, 1)) + noise + rng.choice([0, np.pi], (6, 1, 3))) % TAU
    data[4, :, 1], data[5, 0, 0] = data[4, :, 0], np.nan
    weights = rng.poisson(2.0, 200) + 1
    result = tw.fit_mwcc(np.float32(data), "uniform", weights=weights)
    assert result.status.tolist() == [0] * 4 + [tw.Status.COPULA_BOUNDARY, tw.Status.BAD_VALUES]
    assert not result.at_boundary[:4].any() and result.model.dtype == np.float32

    def loss(z, u, hub):
        f, g = np.tanh(z)
        a = np.insert([-f * (1 - g * g), -g * (1 - f * f)], hub, 1 - (f * g) ** 2)
        return -weights @ np.log(paper_density(u, [a[i] * a[j] for i, j in PAIRS]))

    for u, found in zip(data[:4], np.asarray(result.log_likelihood), strict=False):
        starts = [np.delete(np.cos(u - u[:, [hub]]).mean(0), hub) for hub in range(3)]
        best = [optimize.fmin(loss, z, (u, h), disp=0, full_output=1) for h, z in enumerate(starts)]
        np.testing.assert_allclose(found, -min(each[1] for each in best), atol=0.05)


@pytest.mark.slow
def test_thirty_variables_are_recovered_and_the_edge_is_flagged():
    rng = np.random.default_rng(2)
    a = np.zeros(30)
    a[[4, 11, 20, 29]] = -0.3, 1, 0.2, -0.1
    # Rejection from the uniform distribution, so that the data owe nothing to our sampler.
    u = rng.uniform(-np.pi, np.pi, (12_000, 30))
    u = u[rng.uniform(size=len(u)) < 0.4**2 / denominator(u, a)][:500]
    shared = rng.vonmises(rng.uniform(-3, 3, (len(u), 1)), 3, u.shape)
    result = tw.fit_mwcc(np.stack([u, shared]), "uniform")
    assert result.converged.all() and result.at_boundary[1] and result.num_params == 29
    np.testing.assert_allclose(result.model.copula.a[0], a, atol=0.08)
    found = tw.MWCC(result.model.copula.a).log_prob(np.stack([u, shared], 1)).sum(0)
    np.testing.assert_allclose(result.log_likelihood, found, atol=1e-6)
    assert "hub x12" in repr(result[0])


def test_any_free_vector_is_a_valid_copula():
    z = np.array([[0, 0, 0], [0.3, -2, 0], [9, 9, -9], [1e4, 0, -1e30]])
    copula = tw.MWCC.from_unconstrained(z, [0, 1, 2, 3])
    assert tw.MWCC(copula.a).hub.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(np.delete(copula.a[1], 1), -np.sinh(z[1]) / np.cosh(z[1]).sum())
    np.testing.assert_allclose(jax.jit(jax.vmap(tw.MWCC._to_free))(copula)[:3], z[:3], atol=1e-7)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: tw.MWCC([1, 0.5, -0.5]), "must exceed the sum of the others"),
        (lambda: tw.MWCC([[1, 0.5], [0, 0]]), "must exceed the sum of the others.*index 1"),
        (lambda: tw.MWCC([np.inf, 0.5]), "must be finite"),
        (lambda: tw.MWCC([1.0]), "d ≥ 2"),
        (lambda: tw.MWCC(FOUR).log_prob(np.zeros(3)), r"shape \(..., 4\)"),
        (lambda: tw.MWCC.from_unconstrained([0.0, 1.0], 3), "from 0 to 2"),
        (lambda: tw.fit_mwcc(np.ones((9, 1)), "uniform"), "two or more columns"),
        (lambda: tw.fit_mwcc(np.ones((9, 4)), ["uniform"] * 3), "one family or 4"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_traced_value_gives_nan():
    assert np.isnan(jax.jit(lambda a: tw.MWCC(a).log_prob(a))(np.ones(3)))
