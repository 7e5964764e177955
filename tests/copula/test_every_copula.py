"""One table of checks, which every copula passes. A new family adds a row."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_copula import Clayton

import twcm_jax as tw
from twcm_jax._copulas.independence import Independence

KEY, TAU = jax.random.key(0), 2 * np.pi


class Case(NamedTuple):
    copula: tw.Copula
    options: dict
    fold: object = False
    tolerance: float = 1e-6  # of the midpoint rule, which is far finer if all is periodic
    conditionals: bool = True


TABLE = {
    "twcc": lambda: Case(
        tw.TWCC.from_phi([0.4j, -0.3], 1, signs=[1, -1, 1]), {"dependence": "rotated"}
    ),
    "twcc folded": lambda: Case(
        tw.TWCC.from_phi([0.4, -0.35], 2), {"fold": (True, False, True)}, (True, False, True)
    ),
    "pair": lambda: Case(
        tw.MWCC([1, -0.45], signs=[1, -1], phases=[0.8]), {"dependence": "rotated"}
    ),
    "pair folded": lambda: Case(tw.MWCC([1, 0.45]), {"fold": True}, True),
    "mwcc": lambda: Case(
        tw.MWCC([0.2, 1, -0.25, 0.15], signs=[1, 1, -1, 1], phases=[0.5, -1, 2]),
        {"dependence": "rotated"},
        tolerance=1e-4,
        conditionals=False,
    ),
    "skewed": lambda: Case(
        tw.SineSkewed(tw.TWCC.from_phi([0.4, 0.35]), [0.2, -0.3, 0.1]),
        {"copula": tw.SineSkewed},
        conditionals=False,
    ),
    "gaussian": lambda: Case(
        tw.GaussianCopula([[1, 0.4, -0.3], [0.4, 1, 0.1], [-0.3, 0.1, 1]]),
        {"copula": "gaussian"},
        tolerance=2e-2,
    ),
    "independence": lambda: Case(
        Independence._blank(2, "independent", jnp.zeros(())), {"dependence": "independent"}
    ),
    "own": lambda: Case(
        Clayton(0.4, size=3), {"copula": Clayton}, tolerance=5e-2, conditionals=False
    ),
}


@pytest.fixture(scope="module", params=TABLE)
def case(request):
    return TABLE[request.param]()


@pytest.fixture(scope="module")
def model(case):
    return tw.TWCM(case.copula, tw.Uniform(), fold=case.fold)


@pytest.fixture(scope="module")
def draws(model):
    return np.asarray(model.sample(KEY, 20_000))


@pytest.fixture(scope="module")
def grid(model):
    """Points of the midpoint rule on the torus, and the density there."""
    (size,) = model.event_shape
    count = {2: 100, 3: 40, 4: 20}[size]
    axis = (np.arange(count) + 0.5) * TAU / count - np.pi
    points = np.stack(np.meshgrid(*[axis] * size, indexing="ij"), -1)
    return points, np.exp(model.log_prob(points))


def test_every_margin_and_masked_density_against_quadrature(case, grid, model):
    points, density = grid
    size, count = points.shape[-1], len(points)
    masks = np.array(list(itertools.product((True, False), repeat=size)))
    for index in np.random.default_rng(0).integers(count // 4, 3 * count // 4, (3, size)):
        found = np.exp(model.log_prob(np.where(masks, points[tuple(index)], np.nan), masks))
        kept = (tuple(np.where(mask, index, slice(None))) for mask in masks)
        expected = [density[at].mean() for at in kept] * TAU ** (~masks).sum(1)
        np.testing.assert_allclose(found, expected, rtol=case.tolerance)
        np.testing.assert_allclose(
            found[masks.sum(1) <= 1] * TAU ** masks.sum(1)[masks.sum(1) <= 1], 1
        )


def test_draws_follow_the_density(grid, draws):
    points, density = grid
    assert ((draws >= -np.pi) & (draws < np.pi)).all()
    for i, j in itertools.combinations(range(points.shape[-1]), 2):
        for a, b in ((1, -1), (1, 1), (0.5, 0.5), (0.5, -1), (1, 0), (0, 1)):
            expected = np.average(
                np.exp(1j * (a * points[..., i] + b * points[..., j])), None, density
            )
            assert abs(np.exp(1j * (a * draws[:, i] + b * draws[:, j])).mean() - expected) < 0.025


def test_float32_batches_and_gradients_behind_a_mask(model, draws):
    x, seen = draws[:50], np.random.default_rng(1).random(draws[:50].shape) > 0.3
    hidden = np.where(seen, x, np.nan).astype(np.float32)

    def total(model, x):
        both = jax.tree.map(lambda a: jnp.stack([a, a]), model)
        return both.log_prob(x[:, None], seen[:, None])[:, 1].sum()

    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(model, hidden)
    assert value.dtype == np.float32 and not np.asarray(slopes[1])[~seen].any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    np.testing.assert_allclose(value, model.log_prob(x, seen).sum(), rtol=1e-5)


def test_conditionals_or_an_error_that_names_a_family_with_them(case, model, draws):
    if not case.conditionals:
        with pytest.raises(ValueError, match=r"closed form.*gaussian"):
            model.conditional(0, {1: 0.3})
        return
    last, x = model.event_shape[0] - 1, draws[:2000]
    shares = np.asarray(model.rosenblatt(x))
    assert abs(np.cov(shares.T) * 12 - np.eye(last + 1)).max() < 0.09
    np.testing.assert_allclose(model.inverse_rosenblatt(shares), x, atol=1e-7)
    law = model.conditional(last, dict(enumerate(x.T[:last])))
    ratio = model.log_prob(x) - model.log_prob(x, np.arange(last + 1) < last)
    np.testing.assert_allclose(law.log_prob(x[:, last]), ratio, atol=1e-9)
    slope = (law.cdf(x[:, last] + 1e-6) - law.cdf(x[:, last] - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope, np.exp(ratio), rtol=1e-4)


def test_a_saved_model_is_the_same(model, draws, tmp_path):
    tw.save(model, tmp_path / "model.json")
    loaded = tw.load(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(model) and repr(loaded) == repr(model)
    for old, new in zip(*map(jax.tree.leaves, (model, loaded)), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.parametrize("missing", [0, pytest.param(0.25, marks=pytest.mark.slow)])
def test_a_fit_finds_the_maximum_near_the_truth(case, model, draws, missing):
    seen = np.random.default_rng(2).random(draws[:4000].shape) >= missing
    data = np.where(seen, draws[:4000], np.nan)
    result = tw.fit(data, "uniform", **case.options, missing="integrate" if missing else "raise")
    assert result.converged and result.num_obs == seen.any(1).sum()
    assert result.num_params == model.num_params and result.model.fold == model.fold
    np.testing.assert_allclose(result.log_likelihood, result.model.log_prob(data, seen).sum())
    # Twice the gain over the truth is χ², with a degree of freedom for each parameter.
    gain = result.log_likelihood - model.log_prob(data, seen).sum()
    assert -1e-6 < gain < 5 + result.num_params


@pytest.mark.slow
def test_errors_cover_the_truth_and_mixtures_fit(case, model, draws):
    data = draws[:4000]
    if model.num_params:
        result = tw.fit(data, "uniform", **case.options)
        errors = tw.standard_errors(result, data, level=0.9999)
        truth, given = model._named(result.model).values, np.isfinite(errors.lower)
        assert given.sum() >= 1 and ((errors.lower <= truth) & (truth <= errors.upper))[given].all()
    parts = tw.TWCM(case.copula, tw.VonMises(np.array([-1.5, 1.5]), 8.0), fold=case.fold)
    truth = tw.Mixture([0.6, 0.4], parts)
    data = truth.sample(KEY, 1500)
    result = tw.fit_mixture(KEY, data, "von_mises", 2, num_starts=2, **case.options)
    assert result.converged and result.log_likelihood > truth.log_prob(data).sum() - 5
    np.testing.assert_allclose(result.model.weights, [0.6, 0.4], atol=0.05)
