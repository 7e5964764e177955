import itertools

import jax
import numpy as np
import pytest
from reference import TAU, differences, paper_density
from scipy import stats
from shared_data import shared_file

import twcm_jax as tw

KEY, RHO = jax.random.key(0), (1.0, 0.25, 4.0)
SEA = ("wrapped_cauchy", "wrapped_cauchy", "weibull")
PATTERNS = [p for size in (2, 3) for p in itertools.product((False, True), repeat=size) if any(p)]


def marginals(loc=0.4):
    return [tw.VonMises(loc, 3.0), tw.Weibull(2.0, 1.5), tw.Normal(1.0, 2.0)]


def rotated(size, phi=0.45):
    if size == 2:
        return tw.MWCC(jax.numpy.array([1, -phi]), signs=[1, -1], phases=[0.7])
    return tw.TWCC.from_phi(jax.numpy.array([phi * np.exp(0.7j), -0.3j]), 1, signs=[1, -1, 1])


def test_the_density_is_the_mean_over_signs_of_the_papers():
    x = np.random.default_rng(0).uniform(0.2, 3, (20, 3))
    laws = stats.vonmises(3.0, 0.4), stats.weibull_min(1.5, scale=2), stats.norm(1, 2)
    shares = np.transpose([law.cdf(column) for law, column in zip(laws, x.T, strict=True)])
    margins = sum(law.logpdf(column) for law, column in zip(laws, x.T, strict=True))
    for fold in ("linear", True):
        model = tw.TWCM(tw.TWCC.from_rho(RHO), marginals(), fold=fold)
        assert model.fold == (fold is True, True, True)
        signs = itertools.product((1, -1), repeat=3)
        angles = (np.where(model.fold, np.pi * shares * s, TAU * (shares - 0.5)) for s in signs)
        ratio = TAU**3 * np.mean([paper_density(u, RHO) for u in angles], 0)
        np.testing.assert_allclose(model.log_prob(x), np.log(ratio) + margins, atol=1e-10)


@pytest.mark.parametrize("fold", PATTERNS)
def test_every_margin_is_exact_by_quadrature(fold):
    size = len(fold)
    model = tw.TWCM(rotated(size), tw.Uniform(), fold=fold)
    axis = (np.arange(36) + 0.5) * TAU / 36 - np.pi
    density = np.exp(model.log_prob(np.stack(np.meshgrid(*[axis] * size, indexing="ij"), -1)))
    assert np.ptp(density) > 0.3 * density.mean()
    for i in range(size):
        others = tuple(set(range(size)) - {i})
        np.testing.assert_allclose(density.mean(others) * TAU**size, 1, rtol=1e-7)


def test_gradients_through_draws_are_unbiased():
    def build(v):
        return tw.TWCM(rotated(3, v[0]), marginals(v[1]), fold="linear")

    def statistic(x):
        return jax.numpy.sin(x[..., 0]) * x[..., 1] + x[..., 1] * jax.numpy.tanh(x[..., 2])

    # Quadrature over each variable's probability, where the weight is the copula's own density.
    nodes, weights = np.polynomial.legendre.leggauss(40)

    @jax.jit
    def exact(v):
        model = build(v)
        axes = [m.icdf((nodes + 1) / 2) for m in model.marginals]
        x = jax.numpy.stack(jax.numpy.meshgrid(*axes, indexing="ij"), -1)
        alone = sum(m.log_prob(x[..., i]) for i, m in enumerate(model.marginals))
        mass = np.einsum("i,j,k->ijk", *[weights / 2] * 3) * jax.numpy.exp(
            model.log_prob(x) - alone
        )
        return (mass * statistic(x)).sum()

    point = np.array([0.45, 0.4])
    found = jax.jit(jax.grad(lambda v: statistic(build(v).sample(KEY, 200_000)).mean()))(point)
    np.testing.assert_allclose(found, differences(exact, point, 1e-4), atol=0.015)


@pytest.mark.parametrize("target", [0, 2])
def test_predictions_cover_and_conditionals_can_be_saved(target, tmp_path):
    model = tw.TWCM(rotated(3, 0.7), marginals(), origin="zero", fold="linear")
    x = np.asarray(model.sample(KEY, 1000))
    given = {i: x[:, i] for i in range(3) if i != target}
    _, lower, upper = model.predict(target, given, level=0.8)
    period = TAU if target == 0 else np.inf
    inside = (x[:, target] - lower) % period <= (upper - lower) % period
    assert abs(inside.mean() - 0.8) < 0.04
    law = model.conditional(target, given)
    assert stats.kstest(law.cdf(x[:, target]), "uniform").pvalue > 0.01
    tw.save(law, tmp_path / "law.json")
    np.testing.assert_array_equal(tw.load(tmp_path / "law.json").cdf(0.3), law.cdf(0.3))


def gains(data, families, *fits):
    base = tw.fit(data, families, dependence="independent").log_likelihood
    results = [tw.fit(data, families, **options) for options in fits]
    assert all(result.converged for result in results)
    return [result.log_likelihood - base for result in results]


def test_the_gain_on_the_helices():
    """These maxima, and those below, come from a separate program with five random starts."""
    found = gains(tw.load_dataset("helix"), "von_mises", {"fold": True}, {"copula": "gaussian"})
    np.testing.assert_allclose(found, [345.59, 372.49], atol=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("buoy", (39.76, 373.93, 44.04)), ("ndbc_44014_2016.csv", (1138.25, 1851.78, 680.46))],
)
def test_the_gains_at_sea(name, expected):
    data = tw.load_dataset(name) if name == "buoy" else tw.read(shared_file(name))
    folded = {"fold": "linear"}
    found = gains(data, SEA, folded, folded | {"dependence": "rotated"}, {"copula": "gaussian"})
    np.testing.assert_allclose(found, expected, atol=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("fold", [(True, True), (True, True, True), (False, True, True)])
def test_a_rotated_fit_reaches_the_truth_and_reports_only_what_is_identified(fold):
    size = len(fold)
    truth = tw.TWCM(rotated(size, 0.7), tw.Normal(0.0, 1.0), fold=fold)
    data = truth.sample(KEY, 3000)
    result = tw.fit(data, "normal", "joint", "rotated", fold=fold)
    assert result.converged and -1e-6 < result.log_likelihood - truth.log_prob(data).sum() < 16
    copula = result.model.copula
    assert (copula.signs == 1).all() and (not all(fold) or copula.phi[0].imag > 0)
    np.testing.assert_allclose(abs(copula.phi), abs(truth.copula.phi), atol=0.06)


@pytest.mark.slow
def test_a_phase_of_zero_between_folded_variables_gets_no_interval():
    helix = tw.load_dataset("helix")
    result = tw.fit(helix, "von_mises", dependence="rotated", fold=True)
    errors = tw.standard_errors(result, helix)
    assert np.isnan(errors["phase12"].lower) and "edge" in errors["phase12"].note
    assert 0 < errors["phi12"].standard_error < 0.05


@pytest.mark.slow
def test_select_folds_only_if_the_dependence_is_left_to_it():
    x = np.asarray(tw.TWCM(tw.MWCC([1, 0.6]), tw.Normal(0.0, 1.0), fold=True).sample(KEY, 300))
    found = tw.select(x, "normal")
    assert found.best.model.fold == (True, True) and "standard, folded" in repr(found)
    assert {c.copula for c in found.candidates} == {"wrapped_cauchy"}
    asked = tw.select(x, "normal", dependence=("standard", "rotated"))
    assert not any(any(c.fold) for c in asked.candidates)


@pytest.mark.parametrize(
    ("copula", "fold", "message"),
    [
        (lambda: tw.MWCC([1, 0.2, 0.2, 0.2]), True, "cannot be folded with 4 variables.*gaussian"),
        (lambda: tw.GaussianCopula(np.eye(2)), True, "needs no fold"),
        (lambda: rotated(3), [0, 1, 1], "3 bools"),
        (lambda: rotated(3), "all", "fold must be"),
        (lambda: rotated(3), [True], "3 bools"),
    ],
)
def test_a_bad_fold_is_named(copula, fold, message):
    with pytest.raises(ValueError, match=message):
        tw.TWCM(copula(), tw.Normal(0.0, 1.0), fold=fold)
