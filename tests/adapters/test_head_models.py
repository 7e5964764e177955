"""Heads of any size, copula and family, and heads that start at a model."""

import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_copula import Clayton
from reference import all_finite
from scipy import stats

import twcm_jax as tw

KEY = jax.random.key(0)
slow = pytest.mark.slow


class MildClayton(Clayton):
    _head_ranges: ClassVar = {"theta": (0.01, 5.0)}


def case(name, make, *marks):
    return pytest.param(make, id=name, marks=marks)


@pytest.mark.parametrize(
    "make",
    [
        case("t", lambda: tw.Head("stereographic_t", num_variables=7)),
        case("own", lambda: tw.Head(["wrapped_cauchy"] * 3, copula=MildClayton, num_components=2)),
        case("gaussian", lambda: tw.Head("normal", num_variables=7, copula="gaussian"), slow),
        case("four", lambda: tw.Head("wrapped_cauchy", num_variables=4, num_components=2), slow),
        case("folded", lambda: tw.Head(["von_mises", "weibull"], fold="linear"), slow),
    ],
)
def test_any_output_scores_padded_rows_with_finite_gradients_in_float32(make):
    head, rng = make(), np.random.default_rng(0)
    sizes = np.repeat([0.3, 3, 50, 1e30], 200)[:, None]
    outputs = (sizes * rng.normal(size=(len(sizes), head.size))).astype(np.float32)
    (size,) = jax.eval_shape(head, outputs).event_shape
    observed = rng.random((len(outputs), size)) < 0.7
    observed[::10] = False
    x = np.where(observed, rng.uniform(0.1, 3, observed.shape), np.nan).astype(np.float32)

    def total(outputs):
        values = head(outputs).log_prob(x, observed)
        return values.sum(), values

    with jax.enable_x64(False):
        gradient, values = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(outputs))
    assert values.dtype == np.float32 and all_finite((gradient, values))
    np.testing.assert_allclose(values[::10], 0, atol=1e-5)
    np.testing.assert_allclose(gradient[::10], 0, atol=1e-3)
    assert abs(gradient[:200]).max(0).min() > 1e-4  # every output matters


def hubs_and_signs():
    copula = tw.TWCC.from_phi(
        np.array([[0.5j, -0.3], [0.99999, 0.2 + 0.1j], [0.1, 0.1]]),
        hub=[2, 0, 1],
        signs=[(1, -1, 1), (1, 1, -1), (1, -1, -1)],
    )
    # The first concentration and the last shape lie outside the ranges of a head.
    marginals = tw.VonMises([3.0, -1, 0], [3e6, 2, 9]), tw.Uniform(), tw.Weibull(2.0, [1, 3, 0.1])
    return tw.Mixture([0.9, 0.1, 0.0], tw.TWCM(copula, marginals, origin=["zero", 1.0, None]))


def stereographic():
    tril = np.array([[0.2, 0, 0], [-0.9, 0.1, 0], [0.05, 0.3, 1.5]])
    return tw.Mixture([0.2, 0.7, 0.1], tw.StereographicT([1.0, -3, 2], tril, [3.0, 1.5, 1000]))


def folded_pair():
    copula = tw.MWCC([0.4, 1.0], signs=(1, -1), phases=[0.7])
    return tw.TWCM(copula, (tw.KatoJones(1.0, 0.5, 0.6, 0.4), tw.Gamma(2.0, 3.0)), fold="linear")


def four():
    copula = tw.MWCC([0.2, -0.3, 1.0, 0.1], signs=(1, -1, 1, -1), phases=[0.3, -2.0, 1.0])
    return tw.TWCM(copula, tw.WrappedCauchy(1.0, 0.7))


def skewed():
    copula = tw.SineSkewed(tw.TWCC.from_phi([0.5, -0.3], 1, signs=(1, 1, -1)), [0.2, -0.4, 0.1])
    return tw.TWCM(copula, tw.Cardioid(1.0, 0.3))


@pytest.mark.parametrize(
    "make",
    [
        case("hubs", hubs_and_signs),
        case("t", stereographic),
        case("gaussian", lambda: tw.TWCM(tw.GaussianCopula(0.99 + 0.01 * np.eye(4)), NORMAL)),
        case("own", lambda: tw.TWCM(Clayton(2.5, size=3), NORMAL)),
        case("folded", folded_pair, slow),
        case("four", four, slow),
        case("skewed", skewed, slow),
    ],
)
def test_zero_output_gives_the_model_that_the_head_was_made_from(make):
    model = make()
    head = tw.Head.from_model(model)
    assert {head} == {pickle.loads(pickle.dumps(head)), tw.Head.from_model(model)}
    found = head(np.zeros(head.size))
    assert jax.tree.structure(found) == jax.tree.structure(model)
    x = np.random.default_rng(0).uniform(0.1, 3, (40, *model.event_shape))
    x[0, 0] = 3.0  # where the narrowest component lies
    np.testing.assert_allclose(found.log_prob(x), model.log_prob(x), rtol=1e-8)


NORMAL = tw.Normal(1.0, 2.0)


def test_a_head_from_a_model_can_move_every_parameter_even_from_the_end_of_its_range():
    model = stereographic()
    head = tw.Head.from_model(model)
    x = np.random.default_rng(0).uniform(-3, 3, (40, 3))
    gradient = jax.jit(jax.grad(lambda o: head(o).log_prob(x).sum()))(np.zeros(head.size))
    # The first output of a location lies along its direction.
    still = np.flatnonzero(np.abs(gradient) < 1e-9) % (head.size // 3)
    assert still.tolist() == [0, 3, 6] * 3
    df = head(np.outer([-50, -0.1, 50], np.ones(head.size))).components.df
    assert (np.asarray(df) >= np.array([[3, 1.5, 3]])).all()


def test_the_maps_of_a_balanced_stereographic_head_never_change():
    def limited(x, end):
        return x / np.sqrt(1 + (x / end) ** 2)

    head = tw.Head("stereographic_t", num_variables=2, num_components=2)
    model = jax.device_get(head([0.5, 1.0, -2.0, 0, 0, 1.0, 3.0, 2.0, 4.0] + [0.0] * 9))
    scale = 0.5 * np.exp([limited(-1, np.log(5000)), limited(0.5, np.log(2))])
    r = np.tanh(limited(0.75, 12**0.5))
    shape = np.outer(scale, scale) * np.array([[1, r], [r, 1]])
    x, loc = np.array([0.7, -0.4]), np.array([np.arctan2(4, 3), 0])
    z = np.tan((x - loc) / 2)
    law = stats.multivariate_t(shape=shape, df=4 * np.exp(limited(0.5, 5)))
    expected = law.logpdf(z) + np.log((1 + z * z) / 2).sum()
    np.testing.assert_allclose(model.components.log_prob(x)[0], expected)
    np.testing.assert_allclose(np.exp(model.log_weights), np.array([np.e, 1]) / (np.e + 1))
    # The strides are powers of the root of g³ = g + 1.
    turns = 1.324717957244746 ** -np.arange(1.0, 3) - 1
    np.testing.assert_allclose(model.components.loc[1], 2 * np.pi * turns)


def test_balancing_scales_the_outputs_and_leaves_the_original_heads_alone():
    def head(**options):
        return tw.Head("von_mises", num_components=2, **options)

    assert head() == head(balanced=False) == head(copula="wrapped_cauchy", num_variables=3)
    for options in ({"num_variables": 4}, {"copula": "gaussian"}, {"fold": True}):
        assert head(**options) == head(**options, balanced=True) != head(**options, balanced=False)
    outputs = np.random.default_rng(0).normal(size=28)
    gains = np.tile([4, 4, 1] * 3 + [0.05] * 4 + [1], 2)
    jax.tree.map(np.testing.assert_allclose, head(balanced=True)(outputs), head()(gains * outputs))
    assert (head().hub, head().signs) == ((0, 1), ((1, 1, 1), (1, -1, 1)))
    assert (head().marginals, head().dependence) == ((tw.VonMises,) * 3, "rotated")


def test_models_that_no_head_can_start_from():
    model = stereographic()
    failed = jax.tree.map(lambda a: np.full_like(a, np.nan), model)
    for bad, message in [
        (NORMAL, "got a Normal"),
        (tw.Mixture([1, 1], tw.Normal([0.0, 1], 1.0)), "got a Mixture of Normal"),
        (model.components, r"batch shape \(3,\)"),
        (failed, "failed fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            tw.Head.from_model(bad)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda model: tw.Head.from_model(model)(jnp.zeros(1)))(model)
