"""Compilation is the cost here, so the tests share three programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TAU, all_finite, circular_distance
from scipy import stats
from shared_data import shared_file

import twcm_jax as tw
from twcm_jax._core.checks import require_key
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.em import race as em
from twcm_jax._fitting.em import rounding, starts
from twcm_jax._fitting.engine.step import parse_families

KEY = jax.random.key(0)
SEA = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
ROWS = 1326
# The paper's Table 2, heaviest cluster first.
WEIGHTS = np.array([0.546, 0.216, 0.184, 0.054])
RHO = [
    (-5956.914, -0.032, 0.005),
    (-5.168, 0.864, -0.224),
    (-92.092, 43.331, -0.0003),
    (-0.008, 584.384, -0.218),
]
WIND = np.array([[5.184, 2.588, 3.869, 4.440], [0.809, 0.578, 0.834, 0.882]])
WAVE = np.array([[5.692, 2.239, 3.772, 4.460], [0.432, 0.736, 0.729, 0.887]])
HEIGHT = np.array([[0.948, 0.766, 1.781, 3.414], [1.531, 1.424, 3.207, 3.390]])


def fit_sea(data, key=KEY):
    """Four components, with the rows padded by NaN to one length."""
    padded = np.full((ROWS, 3), np.nan)
    padded[: len(data)] = data
    return tw.fit_mixture(key, padded, SEA, 4, weights=np.arange(ROWS) < len(data))


@pytest.fixture(scope="module")
def sea():
    marginals = [tw.WrappedCauchy(*WIND), tw.WrappedCauchy(*WAVE), tw.Weibull(*HEIGHT)]
    truth = tw.Mixture(WEIGHTS, tw.TWCM(tw.TWCC.from_rho(RHO), marginals))
    data = np.asarray(truth.sample(jax.random.key(1), ROWS))
    return truth, data, fit_sea(data)


def test_table_2_is_recovered(sea):
    truth, data, result = sea
    assert result.converged and not result.at_boundary
    assert result.log_likelihood > truth.log_prob(data).sum()
    wind, wave, height = result.model.components.marginals
    order = circular_distance(WIND[0][:, None], np.asarray(wind.loc)[None]).argmin(1)
    np.testing.assert_allclose(result.model.weights[order], WEIGHTS, atol=0.05)
    for found, (loc, concentration) in [(wind, WIND), (wave, WAVE)]:
        assert circular_distance(found.loc[order], loc).max() < 0.2
        np.testing.assert_allclose(found.concentration[order], concentration, atol=0.1)
    np.testing.assert_allclose(height.scale[order], HEIGHT[0], rtol=0.2)
    np.testing.assert_allclose(height.concentration[order], HEIGHT[1], rtol=0.5)


def test_the_result_describes_its_model(sea):
    _, data, result = sea
    assert result.num_params == 4 * 8 + 3 == result.model.num_params
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(data).sum(), rtol=1e-12)
    np.testing.assert_allclose(result.model.weights.sum(), 1)
    assert (np.diff(result.model.weights) < 0).all()
    assert "component 3" in repr(result)


def test_the_best_iterate_is_kept_when_the_likelihood_falls(sea):
    # Wrong marginals put IFM's fixed point well below the top of the likelihood.
    results = [fit_sea(np.asarray(tw.load_dataset("buoy")), jax.random.key(i)) for i in range(2)]
    for result in [sea[2], *results]:
        assert result.history.shape == (500,)
        assert result.log_likelihood == result.history.max() > result.history[0]
    assert any(result.history[-1] < result.log_likelihood - 1e-3 for result in results)


def test_the_answer_is_a_fixed_point_of_the_papers_em(sea):
    _, data, result = sea
    shares = np.asarray(result.model.responsibilities(data)).T
    np.testing.assert_allclose(shares.mean(1), result.model.weights, atol=3e-3)
    height = result.model.components.marginals[2]
    for share, scale, shape in zip(shares, height.scale, height.concentration, strict=True):
        np.testing.assert_allclose(share @ (data[:, 2] / scale) ** shape, share.sum(), rtol=0.02)


def test_both_forms_of_key_are_accepted():
    assert require_key(jax.random.PRNGKey(0)) == require_key(KEY) == KEY


def test_keys_repeat_and_agree_without_recompiling(sea, caplog):
    _, data, result = sea
    with jax.log_compiles():
        again, other = fit_sea(data), fit_sea(data, jax.random.key(5))
    assert not [r for r in caplog.records if "Compiling" in r.getMessage()]
    assert again.log_likelihood == result.log_likelihood
    assert abs(other.log_likelihood - result.log_likelihood) < 3


@pytest.mark.parametrize("file", [None, "ndbc_44013_2022_spring.csv"])
def test_rounded_data_do_not_collapse(file):
    columns = "wind_dir,wave_dir,wave_height"
    data = tw.read(shared_file(file), columns, units="degrees") if file else tw.load_dataset("buoy")
    result = fit_sea(np.asarray(data))
    assert result.converged
    # A density is honest if it still sums to about 1 over the 10° lattice of wind directions.
    wind = result.model.components.marginals[0]
    mass = np.exp(wind.log_prob(np.arange(36)[:, None] * TAU / 36)).sum(0) * TAU / 36
    assert (mass < 1.2).all()


def test_a_collapse_that_no_start_escapes_is_reported(sea):
    data = sea[1].copy()
    data[:600] = [1.0, 1.0, 9.0]
    result = fit_sea(data)
    assert result.status == tw.Status.COLLAPSED and not result.converged and result.at_boundary
    assert all_finite(result.model) and np.isfinite(result.log_likelihood)
    assert "NOT CONVERGED" in repr(result)


def test_a_collapsed_start_loses_whatever_its_likelihood():
    def runs(*statuses):
        blank = em.Run(*[None] * len(em.Run._fields))
        return blank._replace(best_value=jnp.array([9.0, 1.0, 2.0]), status=jnp.array(statuses))

    assert em.winner(runs(60, 0, 0)).best_value == 2
    assert em.winner(runs(60, 0, 60)).best_value == 1
    assert em.winner(runs(60, 60, 60)).status == tw.Status.COLLAPSED


def test_the_joint_likelihood_never_falls_and_hubs_are_found():
    copulas = tw.TWCC.from_phi(
        np.array([[0.7j, 0.6], [-0.6, 0.5 + 0.4j]]), [0, 2], signs=[[1, -1, 1], [1, 1, -1]]
    )
    marginals = [tw.Normal([0.0, 5.0], 1.0), tw.Uniform(), tw.Uniform()]
    truth = tw.Mixture([0.65, 0.35], tw.TWCM(copulas, marginals))
    data = truth.sample(KEY, 600)
    families = ("normal", "uniform", "uniform")
    result = tw.fit_mixture(KEY, data, families, 2, method="joint", dependence="rotated")
    assert result.converged and result.method == "joint"
    assert (np.diff(result.history) >= 0).all()
    assert result.log_likelihood == result.history[-1] > result.history[0] + 0.01
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(data).sum(), rtol=1e-12)
    found = result.model.components.copula
    np.testing.assert_array_equal(found.hub, copulas.hub)
    np.testing.assert_array_equal(found.signs, copulas.signs)
    np.testing.assert_allclose(found.phi, copulas.phi, atol=0.15)
    # It is a maximum of the whole likelihood, which IFM's answer is not.
    slope = jax.jit(jax.grad(lambda free: result.model._with_free(free).log_prob(data).mean()))
    assert abs(slope(result.model._to_free())).max() < 5e-3


@pytest.mark.parametrize(
    "options",
    [
        {"dependence": "independent"},
        pytest.param({"method": "joint", "missing": "integrate"}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_steered_from_python_is_the_one_compiled_whole(sea, options):
    data = sea[1][:384].astype(np.float64)
    if "missing" in options:
        data[::7, 1] = np.nan

    def fit(data):
        return tw.fit_mixture(KEY, data, ("von_mises", "von_mises", "weibull"), 3, **options)

    steered, whole = fit(data), jax.jit(fit)(data)
    assert steered.converged and jax.tree.structure(steered) == jax.tree.structure(whole)
    for a, b in zip(*map(jax.tree.leaves, (steered, whole)), strict=True):
        assert isinstance(a, jax.Array) and (a.dtype, a.shape) == (b.dtype, b.shape)
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7)


def test_a_batch_in_float32_under_jit():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(60, 3)) + 6 * (np.arange(60) < 20)[:, None]).astype(np.float32)
    counts = 1 + (np.arange(60) % 4 == 0)
    data = np.full((4, 75, 3), np.nan, np.float32)
    data[0, :60], data[1], data[2, :60] = rows, np.repeat(rows, counts, 0), rows * [1, 1e3, 1e-3]
    weights = np.ones((4, 75), np.float32)
    weights[[0, 2]] = np.pad(counts, (0, 15))

    @jax.jit
    def fit(key, data, weights):
        return tw.fit_mixture(key, data, "normal", 2, dependence="independent", weights=weights)

    result = jax.device_get(fit(KEY, data, weights))
    assert result.model.dtype == result.history.dtype == np.float32
    np.testing.assert_array_equal(result.status, [0, 0, 0, tw.Status.BAD_VALUES])
    assert np.isnan(result.history[3]).all() and np.isnan(result.model.log_weights[3]).all()
    # Weights are repeats, and units do not matter. The clusters are so far apart that each is its
    # own rows' normal fit.
    parts = np.split(data[1], [counts[:20].sum()])
    expected = sum(
        stats.norm(x.mean(0), x.std(0)).logpdf(x).sum() + len(x) * np.log(len(x) / 75)
        for x in parts
    )
    np.testing.assert_allclose(result.log_likelihood[:3], expected, rtol=1e-5)


def test_cells_are_the_distance_to_the_nearest_other_value():
    angles = np.deg2rad([0.0, 360, 10, 350, 180, -180, 175])
    heights = np.array([0.01, 0.3, 0.3, 0.4, 0.7, 0.1 + 0.6, 2.0])
    families = parse_families(["von_mises", "weibull", "normal"], 3)
    rows = jax.jit(lambda *x: rounding.measure(families, Rows(x, x[1])))(angles, heights, heights)
    widths = np.exp(rows.log_cells)
    np.testing.assert_allclose(np.rad2deg(widths[0]), [10, 10, 10, 10, 5, 5, 5])
    np.testing.assert_allclose(widths[1], [0.01, 0.1, 0.1, 0.1, 0.3, 0.3, 1.3])
    np.testing.assert_allclose(widths[2, 0], 0.29)


def test_the_moments_point_to_the_true_chart():
    blank = tw.TWCC.from_phi(np.zeros(2, complex))
    charts = blank._charts(())
    truth = tw.TWCC.from_phi(np.array([0.5j, -0.4]), charts.hub, signs=charts.signs)
    promise = jax.vmap(lambda u: blank._starts(Rows(list(u.T), jnp.ones(999) / 999), ())[1], 1)
    np.testing.assert_array_equal(jax.jit(promise)(truth.sample(KEY, 999)).argmax(1), range(12))


def test_starts_are_spread_and_see_across_the_cut():
    rng = np.random.default_rng(1)
    labels = np.arange(90) % 3
    x = np.angle(np.exp(1j * (np.pi + labels * TAU / 3 + rng.normal(0, 0.05, (3, 90)))))
    families = parse_families("von_mises", 3)
    draw = jax.jit(lambda x: starts.labels(KEY, families, Rows(list(x), jnp.ones(90) / 90), 3, 10))
    for found in np.asarray(draw(x)):
        assert len(set(found)) == len(set(zip(found, labels, strict=True))) == 3
    assert len({tuple(s) for s in np.asarray(draw(rng.uniform(0, TAU, (3, 90))))}) == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "key must be one JAX random key"),
        ({"key": jax.random.split(KEY)}, "key must be one JAX random key"),
        ({"num_components": 0}, "num_components must be a whole number"),
        ({"num_components": 2.0}, "num_components must be a whole number"),
        ({"num_components": 9}, "too few rows: 80 parameters"),
        ({"num_starts": 0}, "num_starts must be"),
        ({"max_steps": -1}, "max_steps must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"prior": -1}, "prior must be"),
        ({"prior": True}, "prior must be"),
        ({"average": "yes"}, "average must be"),
        ({"marginals": ["stereographic_t"] * 3}, "pass it alone"),
        ({"marginals": "stereographic_t", "copula": "gaussian"}, "takes no copula"),
        ({"marginals": tw.StereographicT, "fold": True}, "takes no fold"),
        ({"method": "em"}, "unknown method"),
        ({"marginals": "weibull"}, "outside the support"),
    ],
)
def test_bad_input_is_named(change, message):
    data = np.random.default_rng(0).normal(size=(50, 3))
    with pytest.raises(ValueError, match=message):
        tw.fit_mixture(
            **{"key": KEY, "data": data, "marginals": "normal", "num_components": 2} | change
        )


def test_tied_zeros_have_a_cell_like_any_other_value():
    x = jax.numpy.array([0, 0, 0, 0.1, 0.1, 0.2, -0.3])
    rows = rounding.measure((tw.Normal,) * 3, Rows([x] * 3, np.full(7, 1 / 7)))
    np.testing.assert_allclose(np.exp(rows.log_cells[0]), [0.1] * 6 + [0.3])
