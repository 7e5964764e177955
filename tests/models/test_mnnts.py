import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TAU, all_finite, torus_grid
from scipy import optimize, stats

import twcm_jax as tw

DEGREES = (2, 1, 3)
ORDERS = np.array(list(itertools.product(*(range(m + 1) for m in DEGREES))))
ROWS = 600


def random_coefficients(seed, shape=(3, 2, 4)):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def paper_density(c, x):
    """The paper's double sum over k and m."""
    c, e = c.ravel() / np.linalg.norm(c), np.exp(1j * x @ ORDERS.T)
    return np.einsum("k,m,...k,...m->...", c, c.conj(), e, e.conj()).real / TAU**3


@pytest.fixture(scope="module")
def model():
    c = random_coefficients(0)
    c[0, 0, 0] = 12
    return tw.MNNTS(c)


@pytest.fixture(scope="module")
def draws(model):
    return np.asarray(model.sample(jax.random.key(0), 40_000))


@pytest.fixture(scope="module")
def result(draws):
    return tw.fit_mnnts(draws[:ROWS], DEGREES)


def test_density_is_the_papers_and_has_mass_one():
    grid, cell = torus_grid(8)
    c = random_coefficients(1, (2, 3, 2, 4))
    density = np.exp(tw.MNNTS(5 * c).log_prob(grid[..., None, :] + 3 * TAU))
    for i in range(2):
        np.testing.assert_allclose(density[..., i], paper_density(c[i], grid), rtol=1e-9)
        assert density[..., i].sum() * cell == pytest.approx(1)


def test_draws_have_every_trigonometric_moment(model, draws):
    grid, cell = torus_grid(10)
    grid = grid.reshape(-1, 3)
    orders = np.array(list(itertools.product(range(4), range(-2, 3), range(-4, 5))))
    exact = (
        cell * paper_density(np.asarray(model.coefficients), grid) @ np.exp(1j * grid @ orders.T)
    )
    found = np.exp(1j * draws @ orders.T).mean(0)
    assert abs(exact[abs(orders).sum(1) > 0]).max() > 0.05
    assert abs(found - exact).max() < 3.5 / len(draws) ** 0.5
    assert ((draws >= -np.pi) & (draws < np.pi)).all()


def test_a_batch_is_drawn_exactly_through_zeros_and_with_degree_zero():
    c = np.array([[[1.0], [1.0]], [[1.0], [-1.0]]], np.float32)  # densities (1 ± cos x) / 4π²
    x = tw.MNNTS(c, num_angles=2).sample(jax.random.key(1), 4000)
    assert x.shape == (4000, 2, 2) and x.dtype == np.float32
    for i, sign in enumerate((1, -1)):
        shares = (x[:, i, 0] + np.pi + sign * np.sin(x[:, i, 0])) / TAU
        assert stats.kstest(np.asarray(shares), "uniform").pvalue > 0.01
        assert stats.kstest(np.asarray(x[:, i, 1]) / TAU + 0.5, "uniform").pvalue > 0.01


def test_draws_have_the_pathwise_gradient():
    def mean_cosine(t):
        model = tw.MNNTS(jnp.stack([1.0, t]), num_angles=1)
        return jnp.cos(model.sample(jax.random.key(2), 20_000)).mean()

    # E cos x = t / (1 + t²).
    assert jax.jit(jax.grad(mean_cosine))(0.3) == pytest.approx(0.91 / 1.09**2, abs=0.02)


def test_free_parameters_round_trip(model):
    assert model.num_params == 2 * (24 - 1)
    again = jax.jit(lambda m: m._with_free(m._to_free()))(model)
    assert abs(np.vdot(again.coefficients, model.coefficients)) == pytest.approx(1)


def test_fit_is_the_maximum_that_scipy_finds(model, draws, result):
    e = np.exp(1j * draws[:ROWS] @ ORDERS.T)

    def loss(v):
        c = v.view(complex)
        slope = 2 * (ROWS * c / (v @ v) - (e / (e @ c)[:, None]).sum(0).conj())
        return ROWS * np.log(v @ v * TAU**3) - 2 * np.log(abs(e @ c)).sum(), slope.view(float)

    start = np.array(model.coefficients).ravel().view(float)
    assert result.converged and result.num_params == 46
    assert result.log_likelihood >= -optimize.minimize(loss, start, jac=True).fun - 1e-6
    value, slope = loss(np.array(result.model.coefficients).ravel().view(float))
    assert result.log_likelihood == pytest.approx(-value) and abs(slope).max() < 1e-5 * ROWS
    assert result.model.coefficients[0, 0, 0].imag == 0
    assert "degree 3" in repr(result)


def test_weighted_float32_batch_isolates_a_bad_data_set(draws, result):
    data = np.stack([draws[: ROWS + 50]] * 2).astype(np.float32)
    data[:, -1] = np.nan
    weights = np.stack([2.0 * (np.arange(ROWS + 50) < ROWS), np.ones(ROWS + 50)])
    both = tw.fit_mnnts(data, DEGREES, weights=weights)
    assert both.converged.tolist() == [True, False]
    assert both.model.dtype == np.float32 and all_finite(both.model[0])
    assert both.log_likelihood[0] == pytest.approx(2 * float(result.log_likelihood), abs=0.05)
    assert np.isnan(both.log_likelihood[1])


def test_degree_zero_is_uniform(draws):
    flat = tw.fit_mnnts(draws[:50, :2], 0)
    assert flat.converged and flat.num_params == 0
    assert flat.log_likelihood == pytest.approx(-100 * np.log(TAU))


@pytest.mark.parametrize("degrees", [-1, 1.5, (1, 2), True, "2", None])
def test_bad_degrees(draws, degrees):
    with pytest.raises(ValueError, match="degrees must be"):
        tw.fit_mnnts(draws, degrees)


def test_other_bad_input(draws):
    with pytest.raises(ValueError, match="too few rows"):
        tw.fit_mnnts(draws[:100], 3)
    with pytest.raises(ValueError, match="an axis for each"):
        tw.MNNTS(np.ones((2, 2)))
    for bad in (0.0, np.nan):
        with pytest.raises(ValueError, match="finite, and not all zero"):
            tw.MNNTS(np.full((2, 2, 2), bad))
