import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PAIRS, PROTEIN_RHO, TAU, differences, paper_constants, protein, torus_grid
from scipy import stats

import twcm_jax as tw
from twcm_jax._core.rows import working_set

POINTS = np.array([(1.9, 2.8, 6.2), (2.2, 2.4, 0.1), (1.5, 3.3, 6.0)])
KEY = jax.random.key(0)


def cylinder(v):
    """A rotated model of an angle, a concentrated angle and a length, from ten numbers."""
    copula = tw.TWCC.from_unconstrained(v[:4], 2, signs=(1, -1, 1))
    return tw.TWCM(copula, [tw.WrappedCauchy(*v[4:6]), tw.VonMises(*v[6:8]), tw.Weibull(*v[8:])])


CYLINDER = np.array([0.4, -0.5, 0.2, 0.1, 3.0, 0.3, -1.0, 12.0, 1.5, 3.0])


def test_published_log_densities():
    at_zero = tw.twcm_log_prob(POINTS, PROTEIN_RHO, protein().marginals, origin="zero")
    np.testing.assert_allclose(at_zero, [2.32407763829, -1.08268015141, -4.31680032009], atol=1e-9)
    at_mean = protein().log_prob(POINTS)
    np.testing.assert_allclose(at_mean, [2.3433033934, -1.0577980271, -4.2906448552], atol=1e-9)
    marginals = tw.WrappedCauchy(1, 0.6), tw.Cardioid(3, 0.3), tw.VonMises(5, 2)
    mixed = tw.twcm_log_prob(POINTS, (-0.5, -0.3, 0.15), marginals, origin=(0.0, "zero", TAU))
    np.testing.assert_allclose(mixed, [-5.89513018, -7.19230326, -3.85378965], atol=1e-8)


def test_the_corrected_closed_form_with_wrapped_cauchy_marginals():
    rho, mu, xi = (-0.5, -0.3, 0.15), np.array([1.0, -2.0, 3.0]), np.array([0.6, 0.2, 0.85])
    x = np.random.default_rng(0).uniform(0, TAU, (3, 50))
    cos, sin = np.cos(x - mu[:, None]), np.sin(x - mu[:, None])
    plus, minus = 1 + xi**2, 1 - xi**2
    g = plus[:, None] - 2 * xi[:, None] * cos

    def h(i, j):
        both = plus[i] * plus[j] * cos[i] * cos[j] + minus[i] * minus[j] * sin[i] * sin[j]
        return both - 2 * (xi[j] * plus[i] * cos[i] + xi[i] * plus[j] * cos[j]) + 4 * xi[i] * xi[j]

    c1, c2 = paper_constants(rho)
    pairs = sum(r * g[3 - i - j] * h(i, j) for r, (i, j) in zip(rho, PAIRS, strict=True))
    expected = np.log(c2 * minus.prod() / (c1 * g.prod(0) + 2 * pairs))
    marginals = list(map(tw.WrappedCauchy, mu, xi))
    np.testing.assert_allclose(tw.twcm_log_prob(x.T, rho, marginals), expected, atol=1e-11)


def cylinder_grid():
    grid, cell = torus_grid(96)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    grid[..., 2] = (nodes + 1) * 2.5
    return grid, cell * 96 / TAU * 2.5 * weights[None, None]


def features(x, xp=np):
    a, b, c = x[..., 0], x[..., 1], x[..., 2]
    return xp.stack([c * xp.cos(a), c * xp.sin(b + 1), xp.sin(a) * xp.sin(b + 1), c**2], -1)


def test_mass_draws_and_pathwise_gradients_against_quadrature():
    grid, cells = cylinder_grid()
    values = features(grid)
    density = jax.jit(lambda v: jnp.exp(cylinder(v).log_prob(grid)) * cells)
    assert abs(density(CYLINDER).sum() - 1) < 1e-6

    def exact(v):
        return np.tensordot(density(v), values, 3)

    @jax.jit
    def drawn(v):
        def means(v):
            return (features(cylinder(v).sample(KEY, (100, 2000)), jnp).mean(1),) * 2

        return jax.jacfwd(means, has_aux=True)(v)

    slopes, means = map(np.asarray, drawn(CYLINDER))
    for found, expected in ((means, exact(CYLINDER)), (slopes, differences(exact, CYLINDER, 1e-4))):
        error = found.std(0) / 10
        assert (abs(found.mean(0) - expected) < 4.5 * error + 1e-3).all()
        assert error.max() < 0.05


def test_margins_are_the_stated_ones():
    x = np.asarray(protein("zero").sample(KEY, 40_000))
    for column, marginal in zip(x.T, protein().marginals, strict=True):
        centred = (column - float(marginal.loc) + np.pi) % TAU - np.pi
        assert stats.kstest(centred, "vonmises", (float(marginal.concentration),)).pvalue > 0.01 / 3


@pytest.mark.slow
def test_gradients_of_the_density_whole_and_in_blocks():
    x = np.asarray(cylinder(CYLINDER).sample(KEY, 2 * working_set() + 7))

    def mean(v, x):
        return cylinder(v[:-1]).log_prob(x * v[-1]).mean()

    point = np.append(CYLINDER, 1.01)
    for rows in (x[:50], x):
        expected = differences(lambda v, rows=rows: jax.jit(mean)(v, rows), point)
        np.testing.assert_allclose(jax.jit(jax.grad(mean))(point, rows), expected, atol=1e-7)


def test_batches_broadcast_and_index():
    copula = tw.TWCC.from_phi(np.array([[[0.1, 0.2]], [[0.5, -0.6]]]))
    model = tw.TWCM(copula, [tw.VonMises(np.arange(3.0), 2.0), tw.Uniform(), tw.Normal(0.0, 9.0)])
    assert model.batch_shape == (2, 3) and model.num_params == 6
    scores = model.log_prob(POINTS[:, None, None])
    assert scores.shape == (3, 2, 3)
    np.testing.assert_allclose(scores[:, 1, 2], model[1, 2].log_prob(POINTS), atol=1e-12)
    np.testing.assert_allclose(jax.vmap(tw.TWCM.log_prob, (0, None))(model, POINTS[0]), scores[0])
    assert jax.eval_shape(lambda: model.sample(KEY, 5)).shape == (5, 2, 3, 3)
    for index in (2, np.int64(-3), (0, 3), (slice(None), np.array([0, 7])), (0, 0, 0)):
        with pytest.raises(IndexError, match="out of range"):
            model[index]
    with pytest.raises(ValueError, match="must be one JAX random key"):
        model.sample(1000)
    with pytest.raises(AttributeError, match="immutable"):
        model.copula = copula


@pytest.mark.parametrize(
    "marginals, origin, message",
    [
        ([tw.Uniform()] * 2, "mean", "needs 3 marginals"),
        (["von_mises"] * 3, "mean", "must be distributions"),
        (tw.Uniform(), "middle", "origin must be"),
        (tw.Uniform(), (0.0, np.nan, 0.0), "finite"),
    ],
)
def test_bad_input(marginals, origin, message):
    with pytest.raises(ValueError, match=message):
        tw.TWCM(protein().copula, marginals, origin)
