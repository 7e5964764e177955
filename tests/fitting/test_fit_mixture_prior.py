import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.core import subjaxprs

import twcm_jax as tw
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.em.gaussian_step import GaussianStep
from twcm_jax._fitting.em.summed import complete

KEY = jax.random.key(0)


def tied(rows=300):
    """Angles rounded to 10°, of which a third lie on one point."""
    x = np.random.default_rng(0).vonmises([0, 2], 3, (rows, 2))
    x[::3] = 1.0, -1.0
    return np.deg2rad(np.round(np.rad2deg(x), -1))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["stereographic_t", "von_mises"])
def test_a_prior_holds_what_would_collapse(family):
    x, options = tied(), {"num_starts": 2}
    assert tw.fit_mixture(KEY, x, family, 2, **options).status == tw.Status.COLLAPSED
    result = tw.fit_mixture(KEY, x, family, 2, prior=4, **options)
    assert result.converged and np.isnan(result.bic) and "smoothed" in repr(result)
    np.testing.assert_allclose(result.model.weights, [2 / 3, 1 / 3], atol=0.02)
    np.testing.assert_allclose(result.model.log_prob(x).sum(), result.log_likelihood)
    # No rounding cell gets more than all the mass.
    assert np.exp(result.model.log_prob(x)).max() * np.deg2rad(10) ** 2 < 1


@pytest.mark.slow
def test_averaged_starts_predict_better_than_the_best_and_weights_count_as_rows():
    x = np.random.default_rng(0).normal(size=(3200, 1)) + np.random.default_rng(1).normal(
        0, 0.1, (3200, 2)
    )
    x[:, 1] = np.sin(3 * x[:, 0]) + x[:, 1] - x[:, 0]

    def fit(x, **options):
        return tw.fit_mixture(
            KEY, x, "stereographic_t", 20, prior=3, num_starts=4, max_steps=20, **options
        )

    best, mean = fit(x[:200]), fit(x[:200], average=True)
    assert mean.model.num_components == 80
    np.testing.assert_allclose(mean.model.log_prob(x[:200]).sum(), mean.log_likelihood)
    assert mean.model.log_prob(x[200:]).mean() > best.model.log_prob(x[200:]).mean()
    twice = fit(np.repeat(x[:100], 2, axis=0))
    weighted = fit(np.repeat(x[:100], 2, axis=0), weights=np.tile([2, 0], 100))
    np.testing.assert_allclose(weighted.log_likelihood, twice.log_likelihood, 1e-6)


def test_the_memory_of_a_fit_does_not_grow_with_rows_times_components():
    def largest(jaxpr):
        sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in e.outvars]
        return max([0, *sizes, *map(largest, subjaxprs(jaxpr))])

    def fit(x):
        return tw.fit_mixture(KEY, x, "stereographic_t", 256, prior=4, num_starts=2, average=True)

    traced = jax.make_jaxpr(fit)(jax.ShapeDtypeStruct((300_000, 6), np.float32))
    assert 300_000 * 6 <= largest(traced.jaxpr) < 300_000 * 32


def test_the_quick_gaussian_density_is_the_models_own():
    marginals = (
        tw.VonMises(3.0, 0.6),
        tw.LogNormal(0.2, 0.5),
        tw.VonMises(-1.0, 40.0),
        tw.Normal(5.0, 2.0),
    )
    model = tw.TWCM(tw.GaussianCopula(0.5 * np.eye(4) + 0.5), marginals)
    step, rng = GaussianStep(tuple(map(type, marginals))), np.random.default_rng(0)
    x = np.c_[
        rng.vonmises(3, 0.6, 500),
        rng.lognormal(0.2, 0.5, 500),
        rng.vonmises(-1, 40, 500),
        rng.normal(5, 2, 500),
    ]
    seen = rng.random(x.shape) < 0.8
    rows = Rows(tuple(x.T), np.ones(500), tuple(seen.T))
    quick = jax.jit(lambda m, rows: step.log_density(step.prepared(m), rows))(model, rows)
    assert abs(quick - model.log_prob(x, seen)).mean() < 5e-4


def test_unseen_cells_get_their_conditional_moments():
    scale = np.array([[2, 0.6, -0.4], [0.6, 1, 0.3], [-0.4, 0.3, 1.5]])
    rows = Rows((), jnp.array([2.0]), tuple(jnp.array([[True], [False], [True]])))
    z, form, unknown = complete(
        jnp.linalg.cholesky(scale), list(jnp.array([[1.0], [0], [-2]])), rows
    )
    slopes = np.linalg.solve(scale[::2, ::2], scale[1, ::2])
    np.testing.assert_allclose(z[:, 0], [1, slopes @ [1, -2], -2])
    np.testing.assert_allclose(form, np.linalg.solve(scale[::2, ::2], [1, -2]) @ [1, -2])
    np.testing.assert_allclose(unknown, np.diag([0, 2 * (1 - slopes @ scale[1, ::2]), 0]))
