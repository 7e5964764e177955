import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PAIRS, TAU, all_finite, differences, paper_density, torus_grid
from scipy import optimize

import twcm_jax as tw

RHO = (-0.5, -0.3, 0.15)
SKEWNESS = np.array([0.4, -0.3, 0.25])
GRID, CELL = torus_grid(40)
WAVES = np.stack(np.meshgrid(*[[-1, 0, 1]] * 3)).reshape(3, -1)


def rotated(v):
    """The most general kind, with every parameter in one vector."""
    return tw.SineSkewed(tw.TWCC.from_unconstrained(v[:4], 1, signs=[1, -1, 1]), v[4:])


POINT = np.array([0.4, -0.3, 0.2, 0.3, *SKEWNESS])


def test_the_density_is_the_papers_and_its_margins_are_cardioids():
    skewed = tw.SineSkewed(tw.TWCC.from_rho(RHO), SKEWNESS)
    u = torus_grid(64)[0]
    density = np.exp(skewed.log_prob(u))
    np.testing.assert_allclose(density, paper_density(u, RHO) * (1 + np.sin(u) @ SKEWNESS))
    phi = np.eye(3)
    for (i, j), value in zip(PAIRS, skewed.copula.phi, strict=True):
        phi[i, j] = phi[j, i] = value
    for i, tilt in enumerate(phi @ SKEWNESS):
        margin = np.moveaxis(density, i, 0).mean((1, 2)) * TAU**2
        np.testing.assert_allclose(margin, (1 + tilt * np.sin(u[:, 0, 0, 0])) / TAU, atol=1e-6)


def test_a_model_has_mass_one_and_the_marginals_it_was_given():
    marginals = [tw.WrappedCauchy(1.0, 0.2), tw.Uniform(), tw.WrappedCauchy(-2.0, 0.1)]
    model = tw.TWCM(rotated(POINT), marginals, origin="zero")
    density = np.exp(model.log_prob(GRID))
    np.testing.assert_allclose(density.sum() * CELL, 1, atol=1e-6)
    for i, marginal in enumerate(marginals):
        margin = np.moveaxis(density, i, 0).mean((1, 2)) * TAU**2
        np.testing.assert_allclose(margin, np.exp(marginal.log_prob(GRID[:, 0, 0, 0])), atol=1e-4)
    assert jax.eval_shape(model.log_prob, np.ones(3, np.float32)).dtype == np.float32


def test_draws_follow_the_density():
    skewed = rotated(POINT)
    mass = np.exp(skewed.log_prob(GRID)).ravel() * CELL
    np.testing.assert_allclose(mass.sum(), 1, atol=1e-7)
    draws = np.asarray(skewed.sample(jax.random.key(0), 40_000))
    assert draws.min() >= -np.pi and draws.max() < np.pi
    expected = mass @ np.exp(1j * GRID.reshape(-1, 3) @ WAVES)
    np.testing.assert_allclose(np.exp(1j * draws @ WAVES).mean(0), expected, atol=0.015)


@pytest.mark.slow
def test_a_models_draws_and_their_gradient_follow_its_density():
    """The score of the density has mean 0, and gives the same gradient as the draws do."""
    marginals = [tw.WrappedCauchy(0.0, 0.9), tw.Normal(0.0, 1.0), tw.Weibull(1.0, 2.0)]
    direction = np.array([0.3, 0.2, -0.3, 0.1, 1.0, 0.5, -1.0])

    def features(x):
        return jnp.stack([x[:, 1], jnp.tanh(9 * x[:, 0]) * x[:, 1], x[:, 1] * x[:, 2]])

    @jax.jit
    def both_ways(v):
        def draw(v):
            x = tw.TWCM(rotated(v), marginals).sample(jax.random.key(1), 30_000)
            return features(x), x

        values, pathwise, x = jax.jvp(draw, (v,), (direction,), has_aux=True)
        score = jax.jvp(lambda v: tw.TWCM(rotated(v), marginals).log_prob(x), (v,), (direction,))[1]
        return pathwise, values * score[None], score

    pathwise, by_score, score = map(np.asarray, both_ways(POINT))
    assert abs(score.mean()) < 4 * score.std() / len(score) ** 0.5
    error = (pathwise - by_score).std(1) / len(score) ** 0.5
    assert (abs((pathwise - by_score).mean(1)) < 4 * error).all()
    assert abs(by_score.mean(1) / error).max() > 8


def test_the_information_is_singular_only_where_symmetry_meets_independence():
    grid, cell = torus_grid(16)

    @jax.jit
    def scores(v):
        def log_prob(v):
            skewed = tw.SineSkewed(tw.TWCC.from_phi(v[:2]), v[2:])
            return tw.TWCM(skewed, tw.Uniform()).log_prob(grid.reshape(-1, 3))

        return log_prob(v), jax.jacfwd(log_prob)(v)

    def smallest(*phi):
        log_prob, score = map(np.asarray, scores(np.array([*phi, 0, 0, 0.0])))
        return np.linalg.eigvalsh(score.T @ (score * np.exp(log_prob)[:, None]) * cell)[0]

    assert smallest(0.5, -0.5) > 0.05
    assert abs(smallest(0, 0)) < 1e-12 and abs(smallest(0.5, 0)) < 1e-12
    np.testing.assert_allclose(smallest(0.02, 0.02) / smallest(0.01, 0.01), 4, rtol=0.05)
    point = np.array([0.5, -0.3, *SKEWNESS])
    expected = differences(lambda v: scores(v)[0], point)
    np.testing.assert_allclose(scores(point)[1], expected, atol=1e-7)


def copula_draws(skewed, size):
    """Standard dependence is symmetric, so a draw can be skewed by negating it at random."""
    rng, phi = np.random.default_rng(0), np.eye(3)
    u = np.asarray(skewed.copula.sample(jax.random.key(2), size))
    u = np.where(
        rng.uniform(-1, 1, (size, 1)) < np.sin(u) @ np.asarray(skewed.skewness)[:, None], u, -u
    )
    phi[np.triu_indices(3, 1)] = phi[np.tril_indices(3, -1)] = skewed.copula.phi
    return u + (phi @ np.asarray(skewed.skewness)) * (1 - np.cos(u))


@pytest.mark.slow
def test_the_fit_finds_the_truth_even_where_a_symmetric_fit_is_far_from_it():
    # In the second and third, a climb from the best symmetric copula ends on a false peak.
    phi = np.array([[0.7, 0.6], [-0.83, -0.27], [-0.97, 0.95], [0.9, -0.95]])
    skewness = np.array([SKEWNESS, [-0.43, 0.53, 0], [0.02, 0.15, -0.8], [0.75, -0.08, 0.08]])
    truth = tw.SineSkewed(tw.TWCC.from_phi(phi, [0, 1, 0, 2]), skewness)
    model = tw.TWCM(truth, tw.Uniform())
    rows = np.stack([copula_draws(truth[i], 400) for i in range(4)], 1)
    data = np.concatenate([rows, np.full((400, 1, 3), np.nan)], 1).swapaxes(0, 1)
    result = tw.fit_sine_skewed(data, "uniform")
    assert result.converged.tolist() == [True] * 4 + [False] and result.num_params == 5
    fitted = result[:4]
    gain = fitted.log_likelihood - model.log_prob(rows).sum(0)
    assert (gain > 0).all() and (gain < 12).all()
    np.testing.assert_allclose(fitted.log_likelihood, fitted.model.log_prob(rows).sum(0))
    np.testing.assert_allclose(fitted.model.copula.copula.phi, truth.copula.phi, atol=0.08)
    np.testing.assert_allclose(fitted.model.copula.skewness, skewness, atol=0.25)
    assert "skewness" in repr(result[0])


def test_the_bare_fit_matches_a_constrained_search_inside_and_on_the_edge():
    rng = np.random.default_rng(0)
    data = np.stack([rng.vonmises([1.5, -1.0, 0.5], kappa, (400, 3)) for kappa in (0.3, 2.0)])
    result = tw.fit_sine_skewed(data.astype(np.float32), None, dependence="independent")
    assert result.converged.all() and result.at_boundary.tolist() == [False, True]
    assert result.model.skewness.dtype == np.float32
    assert (abs(result.model.skewness).sum(-1) < 1).all()
    for u, found in zip(data, np.asarray(result.model.skewness), strict=True):
        best = optimize.minimize(
            lambda s, u=u: -np.log1p(np.sin(u) @ s).mean(),
            np.zeros(3),
            method="SLSQP",
            constraints=optimize.LinearConstraint(WAVES.T, ub=1),
            tol=1e-12,
        )
        np.testing.assert_allclose(found, best.x, atol=1e-3)


def test_any_free_vector_is_a_valid_skewness():
    z = np.array([[0, 0, 0], [0.3, -2, 0], [9, 9, -9], [1e4, 0, -1e30]])

    @jax.jit
    @jax.vmap
    def through(z):
        skewed = tw.SineSkewed.from_unconstrained(tw.TWCC.from_rho(RHO), z)
        return skewed.skewness, skewed._to_free()[2:]

    skewness, back = through(z)
    assert all_finite((skewness, back)) and (abs(skewness).sum(-1) < 1).all()
    np.testing.assert_allclose(skewness[1], np.sinh(z[1]) / np.cosh(z[1]).sum())
    np.testing.assert_allclose(back[:3], z[:3], atol=1e-7)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda copula: tw.SineSkewed(copula, [0.5, -0.3, 0.2]), "sum to less than 1"),
        (lambda copula: tw.SineSkewed(copula, [np.nan, 0, 0]), "sum to less than 1"),
        (lambda copula: tw.SineSkewed(copula, [0.1, 0.1]), r"shape \(..., 3\)"),
        (lambda copula: tw.SineSkewed(RHO, SKEWNESS), "must be a TWCC"),
        (lambda copula: tw.SineSkewed.from_unconstrained(RHO, SKEWNESS), "must be a TWCC"),
        (lambda _: tw.fit_sine_skewed(GRID[0], "uniform", dependence="independent"), "no effect"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(tw.TWCC.from_rho(RHO))


def test_a_bad_traced_skewness_gives_nan():
    copula = tw.TWCC.from_rho(RHO)
    assert np.isnan(jax.jit(lambda s: tw.SineSkewed(copula, s).log_prob(s))(np.full(3, 0.4)))
