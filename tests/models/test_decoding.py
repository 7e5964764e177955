"""Modes, tempered draws, entropies and divergences, against grids and quadrature."""

import jax
import numpy as np
import pytest
from every_model import build, grid, pair, student, twcc
from reference import differences, near
from scipy import integrate, optimize, stats

import twcm_jax as tw
from twcm_jax._copulas.independence import Independence

KEY = jax.random.key(0)
slow = pytest.mark.slow


def needle():
    """The lightest component has the highest peak, and lies across the cut at ±π."""
    trils = np.array([0.5, 0.3, 0.02])[:, None, None] * np.array([[[1, 0], [-0.5, 0.8]]])
    locs = [[1.0, -1.0], [-0.5, 0.5], [3.14, -3.13]]
    return tw.Mixture([0.6, 0.39, 0.01], tw.StereographicT(locs, trils, 6.0))


def waves(**options):
    marginals = [tw.VonMises(3.0, 1.5), tw.Weibull(1.5, 2.2)]
    return tw.TWCM(tw.MWCC([1.0, -0.6], phases=[2.0]), marginals, **options)


def lobes():
    marginals = [tw.VonMises(1.0, 9.0), tw.WrappedCauchy(-3.0, 0.5), tw.VonMises(0.0, 2.0)]
    return tw.TWCM(tw.TWCC.from_phi([-0.97, 0.9j], 1), marginals)


MODELS = {
    "needle": needle,
    "waves": waves,
    "folded": lambda: waves(fold="linear"),
    "lobes": lobes,
    "at_a_jump": lambda: tw.TWCM(tw.MWCC([1.0, 0.7]), tw.VonMises(1.0, 0.1), fold=(True, False)),
    "wide": lambda: tw.StereographicT([1.0, 3.0], [[1.5, 0], [-0.9, 0.8]], 8.0),
    "gaussian": lambda: build("gaussian"),
}


def on_grid(model, size=64):
    points, volumes = grid(model, size)
    log = np.asarray(model.log_prob(points))
    kept = np.isfinite(log)
    return points[kept], volumes[kept], log[kept]


@pytest.mark.parametrize(
    "name",
    [
        n if n == "needle" else pytest.param(n, marks=slow)
        for n in list(MODELS)[:-1]
        if n != "waves"
    ],
)
def test_no_point_of_a_refined_grid_is_above_the_mode(name):
    model = MODELS[name]()
    points, _, log = on_grid(model)
    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(
        lambda x: -float(model.log_prob(x)),
        points[log.argmax()],
        method="Nelder-Mead",
        options=options,
    )
    assert model.log_prob(model.mode()) > -best.fun - 1e-4


@slow
def test_modes_in_a_batch_under_jit_and_their_gradients(monkeypatch):
    monkeypatch.setattr("twcm_jax._core.decoding.chunks.working_set", lambda: 2000)
    k = np.array([1.5, 2, 3, 8, np.nan, 40])

    def modes(k):
        return tw.Weibull(2.0, k.reshape(2, 3)).mode().ravel()

    found, slopes = jax.jit(lambda k: jax.jvp(modes, (k,), (k * 0 + 1,)))(k)
    exact = lambda k: 2 * (1 - 1 / k) ** (1 / k)  # noqa: E731
    np.testing.assert_allclose(found, exact(k), 1e-9)
    np.testing.assert_allclose(slopes, (exact(k + 1e-6) - exact(k - 1e-6)) / 2e-6, atol=1e-8)


@slow
@pytest.mark.parametrize("name", ["needle", "folded"])
def test_tempered_draws_follow_the_power_of_the_density(name):
    model = MODELS[name]()
    points, volumes, log = on_grid(model, 128)

    def features(x):
        return np.concatenate([np.cos(x), np.sin(x)], -1)

    for temperature in (0.05, 0.5, 2.5):
        weights = volumes * np.exp((log - log.max()) / temperature)
        weights /= weights.sum()
        x = model.sample(KEY, 8000, temperature=temperature)
        np.testing.assert_allclose(features(x).mean(0), weights @ features(points), atol=0.06)
        assert model.log_prob(x).mean() == near(weights @ log, abs=0.12)


def test_temperature_in_a_batch_and_what_is_refused():
    model = tw.Normal([0.0, 5000.0], [1.0, 300.0])
    x = jax.jit(lambda t: model.sample(KEY, (2, 2000), t))(np.array([0.01, 9.0]))
    assert x.shape == (2, 2000, 2)
    for column, law in zip(x.reshape(-1, 2).T, [(0, 0.1), (5000, 900)], strict=True):
        assert stats.kstest(column, stats.norm(*law).cdf).statistic < 0.04
    np.testing.assert_array_equal(model.sample(KEY, 3, np.ones(2)), model.sample(KEY, 3))
    for bad, message in [(0, "mode"), (np.ones(3), "broadcast"), (np.ones((3, 2)), "batch shape")]:
        with pytest.raises(ValueError, match=message):
            model.sample(KEY, temperature=bad)
    with pytest.raises(ValueError, match="stop_gradient"):
        jax.grad(lambda m: m.sample(KEY, 2, 0.5).sum())(model)


@pytest.mark.parametrize(
    "family, first, second",
    [
        (tw.VonMises, (1.0, 30.0), (-2.0, 0.5)),
        (tw.WrappedCauchy, (1.0, 0.7), (-2.0, 0.4)),
        (tw.Normal, (1.0, 0.7), (-2.0, 1.4)),
        (tw.LogNormal, (0.3, 0.4), (-0.2, 0.9)),
        (tw.Gamma, (30.0, 9.0), (2.0, 1.4)),
        (tw.Weibull, (1.0, 2.7), (2.0, 1.4)),
    ],
)
def test_a_familys_exact_entropy_and_divergence(family, first, second):
    p, q = family(*first), family(*second)
    points, volumes, log = on_grid(p, 200)
    masses = volumes * np.exp(log)
    assert p.entropy() == near(-masses @ log, abs=1e-6)
    assert p.kl_divergence(q) == near(masses @ (log - q.log_prob(points)), abs=1e-6)


@pytest.mark.parametrize("r", [0.0, 0.3, 0.5])
def test_a_cardioids_entropy_and_its_divergence_from_the_uniform(r):
    density = lambda x: (1 + 2 * r * np.cos(x)) / (2 * np.pi)  # noqa: E731
    exact = integrate.quad(lambda x: -density(x) * np.log(density(x)), -np.pi, np.pi)[0]
    gap = tw.Cardioid(1.0, r).kl_divergence(tw.Uniform())
    assert gap == near(np.log(2 * np.pi) - exact, abs=1e-8)


@pytest.mark.parametrize(
    "model, exact",
    [
        (waves, True),
        (student, True),
        (needle, False),
        *(
            pytest.param(MODELS[name], name != "folded", marks=slow)
            for name in ("folded", "gaussian")
        ),
        *(pytest.param(lambda k=k: build(k), False, marks=slow) for k in ("skewed", "mnnts")),
        pytest.param(twcc, True, marks=slow),
    ],
)
def test_entropy_against_quadrature(model, exact):
    model = model()
    _, volumes, log = on_grid(model, 128 if model.event_shape == (2,) else 64)
    found = model.entropy() if exact else model.entropy(KEY, 20_000)
    assert found == near(-(volumes * np.exp(log)) @ log, abs=2e-5 if exact else 0.02)
    if not exact:
        with pytest.raises(ValueError, match="pass a key"):
            model.entropy()


def test_a_students_entropy_from_the_heaviest_tails_to_the_lightest():
    r = np.array([0.0, 0.5, 0.9999])
    cauchy = tw.StereographicT([0.0], ((1 - r) / (1 + r))[:, None, None], 1.0)
    np.testing.assert_allclose(cauchy.entropy(), np.log(2 * np.pi * (1 - r * r)), atol=1e-9)
    df = np.array([5.0, 1000.0, 1e6])
    narrow = tw.StereographicT([0.0], np.full((3, 1, 1), 1e-5), df)
    np.testing.assert_allclose(narrow.entropy(), stats.t(df, scale=2e-5).entropy(), atol=1e-7)


@pytest.mark.parametrize("count", [4096, pytest.param(30, marks=slow)])
def test_a_mixtures_entropy_and_divergence_have_unbiased_gradients(count):
    other = tw.WrappedCauchy(0.5, 0.3)

    def mixture(v):
        return tw.Mixture([v[0], 0.5], tw.WrappedCauchy(v[1:3], v[3:]))

    def estimates(v, key):
        model = mixture(v)
        return jax.numpy.stack([model.entropy(key, count), model.kl_divergence(other, key, count)])

    def exact(v):
        points, volumes, log = on_grid(mixture(v))
        masses = volumes * np.exp(log)
        return np.array([-masses @ log, masses @ (log - other.log_prob(points))])

    v, keys = np.array([0.3, 3.0, 1.0, 0.7, 0.5]), jax.random.split(KEY, 20_000 // count)
    both = jax.jacfwd(lambda v, key: (estimates(v, key),) * 2, has_aux=True)
    slopes, values = jax.jit(jax.vmap(both, (None, 0)))(v, keys)
    np.testing.assert_allclose(values.mean(0), exact(v), atol=0.01)
    np.testing.assert_allclose(slopes.mean(0), differences(exact, v), atol=0.04)


@slow
def test_divergence_between_twcms():
    p, q = pair(), pair(tw.MWCC([1.0, 0.2]), np.array([1.5, 0.5]))
    independent = pair(Independence._blank(2, "independent", np.float64(0)), 1.5)
    points, volumes, log = on_grid(p)

    def exact(other):
        return (volumes * np.exp(log)) @ (log - other.log_prob(points))

    np.testing.assert_allclose(
        p.kl_divergence(q, KEY, 40_000), [exact(q[0]), exact(q[1])], atol=0.03
    )
    assert p.kl_divergence(independent) == near(exact(independent), abs=1e-8)
    with pytest.raises(ValueError, match="same variables"):
        p.kl_divergence(waves(), KEY)
