import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import twcm_jax as tw
from twcm_jax._numerics import student

KEY = jax.random.key(0)
LOC = np.array([-1.1, -0.7, 3.1])
SCALE = np.array([[0.04, -0.02, 0.003], [-0.02, 0.09, 0], [0.003, 0, 0.01]])
POINTS = np.array([(1.9, 2.8, 6.2), (-1, -0.9, 3), (-1.5, 0, -3)])


def model(df=6.0, dtype=np.float64):
    return tw.StereographicT(LOC.astype(dtype), np.linalg.cholesky(SCALE).astype(dtype), df)


def by_scipy(x, keep=(0, 1, 2), df=6.0):
    keep = list(keep)
    z = np.tan((x[..., keep] - LOC[keep]) / 2)
    inner = stats.multivariate_t(shape=SCALE[np.ix_(keep, keep)], df=df).logpdf(z)
    return inner + np.log((1 + z * z) / 2).sum(-1)


def test_the_density_against_scipy():
    np.testing.assert_allclose(model().log_prob(POINTS), [-30.56693954, 0.17816217, -1.16970025])
    for df in (0.5, 3, 40, 1e4):
        np.testing.assert_allclose(model(df).log_prob(POINTS), by_scipy(POINTS, df=df), 1e-10)
        single = model(df, np.float32).log_prob(POINTS[1:].astype(np.float32))
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, by_scipy(POINTS[1:], df=df), atol=2e-5)


def test_one_angle_with_one_degree_of_freedom_is_the_wrapped_cauchy():
    x = np.linspace(-7, 7, 15)
    one = tw.StereographicT([0.4], [[0.3 / 1.7]], 1)
    np.testing.assert_allclose(one.log_prob(x[:, None]), tw.WrappedCauchy(0.4, 0.7).log_prob(x))


def test_unobserved_cells_are_integrated_out_and_reach_no_gradient():
    seen = np.array([[True, False, True], [False, True, False], [False] * 3])
    x = np.where(seen, POINTS, np.nan)
    expected = [by_scipy(POINTS[0], (0, 2)), by_scipy(POINTS[1], (1,)), 0]
    np.testing.assert_allclose(model().log_prob(x, seen), expected, atol=1e-12)
    slopes = jax.jit(jax.grad(lambda m: m.log_prob(x, seen).sum()))(model())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_float32_is_finite_at_and_opposite_loc():
    loc = np.linspace(-np.pi, np.pi, 12, dtype=np.float32) * (np.arange(12) > 0)
    sharp = tw.StereographicT(loc, np.eye(12, dtype=np.float32) / 1000, 12)
    x = np.stack([loc, loc + np.float32(np.pi), loc - np.float32(np.pi)])
    found = jax.jit(jax.vmap(jax.value_and_grad(tw.StereographicT.log_prob, (0, 1)), (None, 0)))(
        sharp, x
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_the_cosines_of_many_opposite_angles_do_not_underflow():
    law = tw.StereographicT(np.full(11, np.float32(np.pi / 2)), np.eye(11, dtype=np.float32), 11)
    # With as many degrees of freedom as angles, the density has a limit along the diagonal.
    limit = stats.multivariate_t(shape=np.eye(11), df=11).logpdf(np.full(11, 1e8))
    value = law.log_prob(-law.loc)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, limit + 11 * np.log(1e16 / 2), atol=1e-3)


def test_students_cdf_and_quantile_against_scipy_and_mpmath():
    df, t = np.array([[1], [2.5], [30], [1e6]]), np.array([[-20, -1.3, -1e-4, 0, 3]])
    p = np.array([[1e-12, 0.01, 0.4999, 0.5, 0.999]])
    np.testing.assert_allclose(jax.jit(student.cdf)(t, df), stats.t.cdf(t, df), 1e-11)
    np.testing.assert_allclose(stats.t.cdf(jax.jit(student.quantile)(p, df), df), p + 0 * df, 1e-10)
    exact = mpmath.diff(
        lambda v: mpmath.betainc(v / 2, 0.5, 0, v / (v + 4), regularized=True) / 2, 3
    )
    slope = jax.jit(jax.grad(student.cdf, 1))(jnp.array(-2.0), jnp.array(3.0))
    np.testing.assert_allclose(slope, float(exact), 1e-10)


def test_a_conditional_is_the_ratio_of_margins_and_its_cdf_is_its_integral():
    law = model().conditional(1, {2: -3.0, 0: -1.5})
    edges = LOC[1] + np.linspace(-np.pi, np.pi, 4001)
    x = np.tile([-1.5, 0, -3.0], (4000, 1))
    x[:, 1] = (edges[1:] + edges[:-1]) / 2
    expected = by_scipy(x) - by_scipy(x, (0, 2))
    np.testing.assert_allclose(law.log_prob(x[:, 1]), expected, atol=1e-9)
    mass = np.exp(expected).cumsum()[:-1] * np.diff(edges)[0]
    np.testing.assert_allclose(law.cdf(edges[1:-1]), mass, atol=1e-6)
    np.testing.assert_allclose(law.icdf(mass[1000:3000:100]), edges[1001:3001:100], atol=1e-3)
    np.testing.assert_allclose(
        model().marginal((2, 0)).log_prob(POINTS[:, ::-2]), by_scipy(POINTS, (0, 2))
    )


def test_draws_follow_the_law_and_carry_unbiased_gradients():
    def spread(m):
        x = m.sample(KEY, 40_000)
        return jnp.log1p(jnp.tan((x[:, 1] - LOC[1]) / 2) ** 2).mean(), x

    slopes, x = jax.jit(jax.grad(spread, has_aux=True))(model())
    z = np.tan((np.asarray(x) - LOC) / 2)
    form = (z @ np.linalg.inv(SCALE) * z).sum(1)
    assert stats.kstest(form / 3, stats.f(3, 6).cdf).pvalue > 0.001 and abs(x).max() <= np.pi
    exact = [stats.t(df, scale=0.3).expect(lambda z: np.log1p(z * z)) for df in (6.01, 5.99)]
    np.testing.assert_allclose(slopes.df, (exact[0] - exact[1]) / 0.02, 0.06)


def test_no_step_on_the_leaves_gives_an_unnormalised_density():
    good, score = model(), jax.jit(lambda m: m.log_prob(POINTS))
    noisy = good._replace(
        scale_tril=good.scale_tril + np.triu(np.ones((3, 3)), 1), loc=good.loc + 2 * np.pi
    )
    np.testing.assert_allclose(score(noisy), score(good))
    for bad in (
        good._replace(df=-good.df),
        good._replace(scale_tril=good.scale_tril * np.array([[1, -1, 1]])),
    ):
        assert np.isnan(score(bad)).all() and np.isnan(bad.sample(KEY, 2)).all()


def test_a_batch_is_its_members():
    batch = tw.StereographicT(LOC, np.linalg.cholesky(SCALE), np.array([3.0, 9.0]))
    assert batch.batch_shape == (2,) and batch.sample(KEY, 5).shape == (5, 2, 3)
    expected = np.stack([by_scipy(POINTS, df=df) for df in (3, 9)], 1)
    np.testing.assert_allclose(batch.log_prob(POINTS[:, None]), expected)
    np.testing.assert_allclose(batch.log_prob(POINTS[:, None], np.ones(3, bool)), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LOC, np.eye(2), 3), "must have shapes"),
        ((LOC, SCALE, 3), "lower triangular"),
        ((LOC, -np.eye(3), 3), "positive diagonal"),
        ((LOC, np.eye(3), 0), "df must be positive"),
        ((LOC * np.nan, np.eye(3), 3), "loc must be finite"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tw.StereographicT(*arguments)


def many(count, batch=()):
    rng = np.random.default_rng(0)
    weights = rng.random((*batch, count)) ** 4
    weights[..., 3] = 0
    parts = tw.StereographicT(rng.uniform(-3, 3, (*batch, count, 2)), np.eye(2) / 1000, 50)
    return tw.Mixture(weights, parts)


@pytest.mark.slow
def test_a_large_mixture_is_scored_in_tiles_as_it_would_be_at_once():
    mixture = many(70)
    x = np.random.default_rng(1).uniform(-3, 3, (2, 1300, 2))

    def at_once(m):
        terms = m.components.log_prob(x[:, :, None]) + jax.nn.log_softmax(m.log_weights)[None, None]
        return jax.nn.logsumexp(terms, -1)

    def both(score):
        return jax.jit(jax.value_and_grad(lambda m: (score(m) * x[..., 0]).sum()))(mixture)

    (value, slopes), (expected, exact) = both(lambda m: m.log_prob(x)), both(at_once)
    np.testing.assert_allclose(value, expected)
    np.testing.assert_allclose(slopes.components.loc, exact.components.loc, 1e-6, 1e-9)


def test_a_batch_of_large_mixtures_draws_each_component_as_often_as_its_weight():
    mixtures = many(70, (2,))
    x = np.asarray(mixtures.sample(KEY, 5000))
    for i, (weights, loc) in enumerate(
        zip(np.asarray(mixtures.weights), np.asarray(mixtures.components.loc), strict=True)
    ):
        counts = np.bincount(((x[:, i, None] - loc[None]) ** 2).sum(-1).argmin(1), minlength=70)
        assert counts[3] == 0
        assert (abs(counts - 5000 * weights) < 4.5 * np.sqrt(5000 * weights) + 2).all()
    np.testing.assert_allclose(mixtures.log_prob(x[:9])[:, 1], mixtures[1].log_prob(x[:9, 1]))
