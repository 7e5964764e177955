import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TAU, circular_distance, differences, paper_density
from scipy import stats

import twcm_jax as tw

KEY = jax.random.key(0)
NAN = np.nan
# Every hub, with every pattern of signs.
PHI = np.array([[0.5, 0.4], [-0.5, 0.35], [0.4, -0.5], [-0.35, -0.4]] * 3)
HUB = np.repeat([0, 1, 2], 4)
GRID = np.arange(96) * TAU / 96


@pytest.fixture(scope="module")
def plain():
    return tw.AR2(tw.TWCC.from_phi(PHI, HUB), tw.Uniform())


@pytest.fixture(scope="module")
def tilted(plain):
    return tw.AR2(plain.copula, tw.WrappedCauchy(2.5, 0.5))


@pytest.fixture(scope="module")
def chains(plain):
    """For each model, from the paper's density alone: the chance of each grid point given two lags,
    as [before, last, next], and the stationary law of a pair, found by iterating it.
    """
    before, last, now = np.meshgrid(GRID, GRID, GRID, indexing="ij")
    points, found = np.stack([now[:, :1], last[:, :1], before[:, :1]], -1), []
    shift = (np.arange(96)[:, None] - np.arange(96)) % 96
    for rho in np.asarray(plain.copula.rho):
        moves = paper_density(points, rho)[:, 0]  # with the last value at 0
        moves /= moves.sum(1, keepdims=True)
        lag = np.linalg.matrix_power(moves[:, shift[0]], 256)[0]
        found.append((moves[shift[:, :, None], shift.T[None]], lag[shift] / 96))
    return found


def exact_log_prob(chain, cells):
    """The likelihood of values on the grid, with every gap summed over."""
    (moves, pair), total = chain, 0
    for cell in cells:
        pair = np.einsum("ab,abc->bc", pair, moves)
        if not np.isnan(cell):
            pair = pair * (np.arange(96) == cell)
            total += np.log(pair.sum() * 96 / TAU)
            pair /= pair.sum()
    return total


def test_the_likelihood_matches_the_papers_density_summed_over_the_gaps(plain, chains):
    cells = np.array(
        [
            [3, 20, 11, 90, 47, 50, 8, 1],
            [NAN, NAN, 11, 90, 47, NAN, NAN, NAN],
            [3, 20, NAN, 90, NAN, NAN, NAN, NAN],
            [3, 20, 30, NAN, NAN, NAN, NAN, 9],
            [NAN, 20, NAN, NAN, 31, NAN, NAN, NAN],
            [NAN, NAN, NAN, 5, NAN, NAN, NAN, NAN],
            [NAN] * 8,
        ]
    )
    wanted = [[exact_log_prob(chain, row) for chain in chains] for row in cells]
    np.testing.assert_allclose(plain.log_prob(cells[:, None] * TAU / 96), wanted, atol=1e-9)


def test_the_second_value_after_a_gap_is_given_the_first_alone(plain, chains):
    cells = np.array([3, 20, NAN, 90, 70, 75, NAN, NAN])
    found = np.asarray(plain.log_prob(np.tile(cells * TAU / 96, (7, 1, 1))))[0]
    before, after, shared = (
        np.array([exact_log_prob(chain, part) for chain in chains])
        for part in (cells[:4], cells[3:6], cells[3:4])
    )
    np.testing.assert_allclose(found, before + after - shared, atol=1e-9)


def test_the_density_has_mass_one_with_a_marginal_and_a_gap():
    model = tw.AR2(tw.TWCC.from_phi([-0.4, 0.3]), tw.WrappedCauchy(2.5, 0.3))
    a, b, c = (x.ravel() for x in np.meshgrid(*[GRID[::3]] * 3))
    logs = np.asarray(model.log_prob(np.stack([a, a * NAN, b, c], -1)))
    assert np.exp(logs).sum() * (TAU / 32) ** 3 == pytest.approx(1, abs=1e-6)


@pytest.fixture(scope="module")
def draws(tilted):
    return np.asarray(tilted.sample(KEY, 10000, length=12))


def test_samples_are_stationary_from_the_first_step(tilted, chains, draws):
    share = stats.wrapcauchy(0.5).cdf((draws - 2.5) % TAU)
    for t in (0, 1, 11):
        assert stats.kstest(share[..., t].ravel(), "uniform").pvalue > 1e-3
    wanted = np.asarray(tilted.autocorrelation(3))
    for (moves, pair), row in zip(chains, wanted, strict=True):
        ends = np.einsum("ab,abc->ac", pair, moves)
        cosines = np.cos(GRID[:, None] - GRID)
        np.testing.assert_allclose(row[:2], [(a * cosines).sum() for a in (pair, ends)], atol=1e-9)
    for t in (0, 1, 8):
        found = np.cos(TAU * (share[..., t + 1 : t + 4] - share[..., t, None])).mean(0)
        np.testing.assert_allclose(found, wanted, atol=0.03)
    # The copula's own pair, from which the paper starts the series, would not have passed.
    assert abs(wanted[:, 0] - np.asarray(tilted.copula.phi)[:, 2]).max() > 0.3


@pytest.mark.slow
def test_forecasts_have_the_exact_law_and_cover_at_their_level(plain, tilted, chains, draws):
    law = plain.forecast_distribution([GRID[[7, 3, 20]], np.array([GRID[20], NAN]), [NAN]], 3)
    found = np.asarray(law.log_prob(GRID[40]))
    for row, past in zip(found, ([3, 20], [20, NAN], [NAN]), strict=True):
        wanted = [
            [exact_log_prob(c, [*past, *[NAN] * h, 40]) - exact_log_prob(c, past) for h in range(3)]
            for c in chains
        ]
        np.testing.assert_allclose(row, wanted, atol=1e-9)

    point, lower, upper = map(np.asarray, tilted.forecast(draws[:300, :, :6], 3, level=0.8))
    future = draws[:300, :, 6:9]
    inside = (future - lower) % TAU <= (upper - lower) % TAU
    np.testing.assert_allclose(inside.mean((0, 1)), 0.8, atol=0.02)
    np.testing.assert_allclose(inside.mean((0, 2)), 0.8, atol=0.055)
    errors = [circular_distance(future[..., 0], guess).mean() for guess in (point[..., 0], 2.5)]
    assert errors[0] < 0.95 * errors[1]


def test_gradients_across_gaps_match_differences_even_at_independence():
    series = np.array([0.3, 1.2, NAN, NAN, 0.8, 2.0, 1.1, NAN, 0.6])

    @jax.jit
    @jax.value_and_grad
    def score(v, hub):
        copula = tw.TWCC.from_unconstrained(v[:2], hub)
        return tw.AR2(copula, tw.Weibull(v[2], 2.0)).log_prob(series)

    for hub in range(3):
        for v in ([0.7, -0.4, 1.3], [0.0, 0.0, 1.3]):
            wanted = differences(lambda v, hub=hub: score(v, hub)[0], v)
            np.testing.assert_allclose(score(np.array(v), hub)[1], wanted, atol=1e-7)


def test_float32_keeps_its_accuracy_under_strong_dependence():
    copula = tw.TWCC.from_unconstrained(np.float32([[4, 3.8], [4, 3], [-3.5, 4]]), [0, 1, 2])
    model = tw.AR2(copula, tw.Uniform())
    series = np.float32([1.0, 1.001, 1.0005, NAN, NAN, 1.002, 1.0015, *[NAN] * 40, 1.01])
    single = model.log_prob(series)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, model.log_prob(series.astype(float)), atol=2e-3)


def fit(series):
    """One compiled fit serves every test: 4,000 steps in float32."""
    return jax.tree.map(np.asarray, tw.fit_ar2(series, "wrapped_cauchy", method="joint"))


@pytest.fixture(scope="module")
def gappy(tilted):
    series = np.array(tilted.sample(KEY, length=4000), "f4")
    series[np.random.default_rng(0).random(series.shape) < 0.15] = NAN
    return series


@pytest.mark.slow
def test_fits_recover_every_hub_through_gaps_and_beat_the_truth(tilted, gappy):
    result = jax.tree.map(lambda *a: np.stack(a), *map(fit, gappy))
    assert result.converged.all()
    assert result.log_likelihood.dtype == np.float32
    assert result.num_params == tilted.num_params == 4
    np.testing.assert_array_equal(result.num_obs, np.isfinite(gappy).sum(1))
    np.testing.assert_array_equal(result.model.copula.hub, HUB)
    np.testing.assert_allclose(np.tanh(result.model.copula.unconstrained), PHI, atol=0.06)
    np.testing.assert_allclose(result.model.marginal.loc, 2.5, atol=0.15)
    np.testing.assert_allclose(result.model.marginal.concentration, 0.5, atol=0.06)
    truth = jax.tree.map(np.float32, tilted)
    own, true = (np.asarray(model.log_prob(gappy)) for model in (result.model, truth))
    np.testing.assert_allclose(result.log_likelihood, own, rtol=1e-5)
    assert ((own > true) & (own < true + 12)).all()


def test_a_list_shares_one_model_and_joins_no_ends(draws):
    # Read as one series, a third of these steps would follow a stranger.
    parts = [row[: 3 + i % 3] for i, row in enumerate(np.float32(draws[:999, 0]))]
    result = fit([*parts, np.full(4, NAN, "f4")])
    assert result.converged
    np.testing.assert_allclose(np.tanh(result.model.copula.unconstrained), PHI[0], atol=0.05)


def test_series_that_cannot_be_fitted_say_so(gappy):
    stuck = fit(np.repeat(np.nan_to_num(gappy[0, :400]), 10))
    assert stuck.status == tw.Status.COPULA_BOUNDARY
    with pytest.raises(ValueError, match="runs of three"):
        fit(np.where(np.arange(4000) % 3 == 0, NAN, gappy[0]))


@pytest.mark.slow
def test_a_batch_of_fits_recovers_every_hub_through_gaps_and_flags_bad_series(tilted):
    series = np.array(tilted.sample(KEY, length=4000))
    series[np.random.default_rng(0).random(series.shape) < 0.15] = NAN
    sparse = np.where(np.arange(4000) % 3 == 0, NAN, series[0])
    stuck = np.repeat(np.nan_to_num(series[0, :400]), 10)
    data = np.vstack([series, sparse, stuck, np.full(4000, NAN)])
    result = jax.tree.map(np.asarray, tw.fit_ar2(data, "wrapped_cauchy"))
    faults = [tw.Status.TOO_FEW_ROWS, tw.Status.COPULA_BOUNDARY, tw.Status.TOO_FEW_ROWS]
    assert result.status.tolist() == [0] * 12 + faults
    assert np.isnan(result.log_likelihood[[12, 14]]).all()
    result = result[:12]
    np.testing.assert_array_equal(result.num_obs, np.isfinite(series).sum(1))
    np.testing.assert_array_equal(result.model.copula.hub, HUB)
    np.testing.assert_allclose(np.tanh(result.model.copula.unconstrained), PHI, atol=0.06)
    np.testing.assert_allclose(result.model.marginal.loc, 2.5, atol=0.15)
    np.testing.assert_allclose(result.model.marginal.concentration, 0.5, atol=0.06)
    assert result.num_params == tilted.num_params == 4


@pytest.mark.slow
def test_a_joint_fit_to_a_list_of_linear_series_in_float32_beats_the_truth():
    truth = tw.AR2(tw.TWCC.from_phi(np.float32([0.7, 0.6])), tw.Weibull(np.float32(2), 3))
    rows = np.array(truth.sample(KEY, 300, length=11))
    rows[::4, 3] = NAN
    parts = [row[: 2 + i % 10] for i, row in enumerate(rows)]
    result = tw.fit_ar2(parts, "weibull", method="joint")
    assert result.converged
    assert result.log_likelihood.dtype == np.float32
    own, true = (sum(m.log_prob(parts).tolist()) for m in (result.model, truth))
    assert result.log_likelihood.item() == pytest.approx(own, rel=1e-4)
    assert true < own < true + 10
    pairs = np.where(np.arange(1950) % 3 == 0, NAN, np.concatenate(parts)).astype("f4")
    with pytest.raises(ValueError, match="runs of three"):
        tw.fit_ar2(pairs, "weibull", method="joint")


def test_bad_input_is_refused(plain):
    series = np.linspace(0.1, 2, 20)
    heights = tw.AR2(plain.copula, tw.Weibull(1.0, 2.0))
    reflected = tw.TWCC.from_phi([0.5, 0.5], signs=[1, -1, 1])
    for call, message in [
        (lambda: tw.AR2(reflected, tw.Uniform()), "standard dependence"),
        (lambda: tw.AR2(plain.copula, "uniform"), "marginal must be a distribution"),
        (lambda: plain.log_prob(1.0), r"shape \(..., length\)"),
        (lambda: plain.log_prob(np.ones((5, 3))), "do not broadcast"),
        (lambda: plain.forecast(series, 0), "steps must be"),
        (lambda: plain.forecast(series, 2, level=95), "level must be"),
        (lambda: heights.forecast(-series, 2), "inside the marginal's support"),
        (lambda: tw.fit_ar2(series[:, None], "uniform"), "time along the last axis"),
        (lambda: tw.fit_ar2(series, "uniform", method="em"), "unknown method"),
        (lambda: tw.fit_ar2(series - 1, "weibull"), "support.*mark them missing with NaN"),
        (lambda: tw.fit_ar2(series * np.inf, "uniform"), "holds infinite values"),
        (lambda: tw.fit_ar2(series * NAN, "uniform"), "not missing, but there are 0"),
        (lambda: tw.fit_ar2(jnp.ones(20), "uniform"), "constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_table_of_one_column_is_one_series():
    model = tw.AR2(tw.TWCC.from_phi([0.5, 0.2]), tw.WrappedCauchy(3.0, 0.4))
    table = tw.load_dataset("helix", "phi")
    np.testing.assert_array_equal(model.log_prob(table), model.log_prob(table.values[:, 0]))
    grouped = tw.load_dataset("helix", "phi", by="pdb")
    first = grouped.values[grouped.group_index == 0, 0]
    np.testing.assert_allclose(model.log_prob(grouped)[0], model.log_prob(first))
    assert jax.eval_shape(lambda: tw.fit_ar2(table, "uniform")).batch_shape == ()
    with pytest.raises(ValueError, match="one column, but has 3"):
        model.log_prob(tw.load_dataset("helix"))
