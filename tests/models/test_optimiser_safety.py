"""No step of an optimiser may give a wrong density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from every_model import KINDS, build, choices, grid, student, twcc
from reference import near

import twcm_jax as tw
import twcm_jax.numpyro as tn
from twcm_jax._numerics import shares

KEY = jax.random.key(0)


def mass(model):
    points, volumes = grid(model)
    return np.exp(model.log_prob(points)) @ volumes


def continuous(model):
    paths = jax.tree.flatten_with_path(model)[0]
    return [i for i, (path, _) in enumerate(paths) if path[-1].name not in ("_hub", "_signs")]


def changed(model, place, change):
    leaves, structure = jax.tree.flatten(model)
    leaves[place] = jnp.asarray(change(np.asarray(leaves[place])))
    return jax.tree.unflatten(structure, leaves)


@pytest.mark.parametrize("kind", KINDS)
def test_any_number_in_any_array_gives_a_density_or_nan(kind):
    model, outcomes = build(kind), []
    assert mass(model) == near(1, abs=3e-3)
    for place in continuous(model):
        for change in (np.negative, lambda a: a + 0.06, lambda a: a - 0.8, lambda a: 1.9 * a):
            outcomes.append(mass(changed(model, place, change)))
    # The grid is coarse for the sharpest of these. A lost normaliser is off by far more.
    assert all(np.isnan(total) or abs(total - 1) < 0.04 for total in outcomes), outcomes
    assert np.isfinite(outcomes).any()


@pytest.mark.parametrize(
    "model, values",
    [
        (tw.VonMises(0.0, 1.0), {"concentration": -0.5}),
        (tw.WrappedCauchy(0.0, 0.5), {"concentration": 1.5}),
        (tw.Cardioid(0.0, 0.3), {"concentration": 0.7}),
        (tw.KatoJones(1.0, 0.5, 0.6, 0.4), {"lam": 3.0}),
        (tw.Gamma(2.0, 1.0), {"concentration": -1.5}),
        (tw.Normal(0.0, 1.0), {"scale": -1.0}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_every_method_of_a_marginal_out_of_range_gives_nan(model, values):
    broken = model._replace(**jax.tree.map(jnp.asarray, values))
    outputs = broken.log_prob(0.5), broken.cdf(0.5), broken.icdf(0.3), broken.sample(KEY)
    assert np.isnan(outputs).all()


def test_a_numpyro_marginal_is_guarded_too():
    model = tn.TWCM(tw.MWCC([1.0, 0.3]), [tw.Uniform(), dist.Gamma(1.5, 1.0)]).model
    gamma = model.marginals[1]
    assert np.isfinite(gamma.log_prob(1.0)) and np.isnan(changed(gamma, 1, np.negative).cdf(1.0))
    assert changed(gamma, 0, lambda zero: zero + 1).log_prob(1.0) == gamma.log_prob(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_any_unconstrained_parameters_give_a_density_that_can_be_saved(kind, tmp_path):
    model, random = build(kind), np.random.default_rng(0)
    x, (params, rebuild) = grid(model)[0], tw.unconstrain(model)
    np.testing.assert_allclose(rebuild(params).log_prob(x), model.log_prob(x), 1e-9, 1e-9)
    for size in (5, 0.15):
        moved = rebuild({k: random.normal(a, size) for k, a in params.items()})
        assert not np.isnan(moved.log_prob(x)).any() and choices(moved) == choices(model)
    assert mass(moved) == near(1, abs=5e-3)
    assert not np.allclose(moved.log_prob(x), model.log_prob(x), atol=1e-3)
    tw.save(moved, tmp_path / "model.json")


@pytest.mark.parametrize(
    "kind",
    ["hmm", *(pytest.param(k, marks=pytest.mark.slow) for k in ("twcc", "mixture", "mnnts"))],
)
def test_adamw_on_the_model_itself_keeps_its_mass_and_its_choices(kind, tmp_path):
    model, optimizer = build(kind), optax.adamw(2e-3, weight_decay=3.0)
    x = grid(model)[0]

    @jax.jit
    def train(model):
        def step(_, pair):
            slopes = jax.grad(lambda m: -m.log_prob(x[::9973]).mean())(pair[0])
            updates, state = optimizer.update(slopes, pair[1], pair[0])
            return optax.apply_updates(pair[0], updates), state

        return jax.lax.fori_loop(0, 60, step, (model, optimizer.init(model)))[0]

    trained = train(model)
    assert mass(trained) == near(1, abs=5e-3) and choices(trained) == choices(model)
    assert not np.allclose(trained.log_prob(x), model.log_prob(x), atol=1e-2)
    tw.save(trained, tmp_path / "model.json")
    np.testing.assert_allclose(tw.load(tmp_path / "model.json").log_prob(x), trained.log_prob(x))


def test_decay_keeps_the_hub_and_signs_until_it_underflows_and_then_gives_nan():
    model, x = twcc(), np.ones(3)
    faded = jax.tree.map(lambda a: a * 1e-200, model)
    assert choices(faded) == [(2, [1, -1, 1])] and np.isfinite(faded.log_prob(x))
    for field in ("_hub", "_signs"):
        assert np.isnan(model._replace(**{field: 0 * getattr(model, field)}).log_prob(x))


def test_unconstrain_names_its_arrays_keeps_zeros_and_checks_its_input():
    marginals = [tw.VonMises(np.zeros((4, 2)), 2.0), tw.Normal(5000.0, 1000.0), tw.Uniform()]
    model = tw.Mixture([0.0, 1.0], tw.TWCM(twcc(), marginals))
    params, rebuild = tw.unconstrain(model)
    assert params["components.copula"].shape == (4, 2, 2) and len(params) == 6
    np.testing.assert_allclose(params["components.marginals.1.loc"], 5)
    moved = jax.jit(lambda f, p: f(p))(rebuild, jax.tree.map(lambda a: a + 1, params))
    np.testing.assert_array_equal(moved.weights, [[0, 1]] * 4)
    np.testing.assert_allclose(moved.components.marginals[0].concentration, 2 * np.e)
    with pytest.raises(ValueError, match=r"'log_weights'\] must have shape \(4, 2\)"):
        rebuild(params | {"log_weights": np.zeros(3)})
    with pytest.raises(ValueError, match="no parameter named 'weights'"):
        rebuild(params | {"weights": np.zeros(3)})
    with pytest.raises(ValueError, match="must be a model"):
        tw.unconstrain({})


def one_sided(function, weights, step=1e-7):
    """Forward differences, which never leave the weights' range."""
    moves = step * np.eye(weights.size).reshape(-1, *weights.shape)
    slopes = [(function(weights + move) - function(weights)) / step for move in moves]
    return np.reshape(slopes, weights.shape)


@pytest.mark.parametrize("count", [2, 70])
def test_the_gradient_in_a_weight_of_zero_is_its_limit(count):
    parts = tw.Normal(np.linspace(0, 2, count), 1.0)
    weights = np.eye(count)[-1]
    slopes = jax.jit(jax.grad(lambda w: tw.Mixture(w, parts).log_prob(0.3)))(weights)
    density = np.exp(parts.log_prob(0.3))
    np.testing.assert_allclose(slopes, density / density[-1] - 1, atol=1e-12)
    # A weight of 0 stays exactly 0, however much its component would have given.
    assert tw.Mixture(weights, parts).log_prob(-500.0) == near(parts[-1].log_prob(-500.0))


def test_all_that_a_mixture_gives_has_the_right_gradient_at_a_weight_of_zero():
    parts = [student(), student(0.0), student(2.0)]

    @jax.jit
    def total(weights):
        model = tw.Mixture(weights, parts)
        shares = model.responsibilities(np.array([0.5, 2.5])) + model.weights
        return shares @ np.array([1.0, 3, -2]) + model.conditional(0, {1: 2.0}).cdf(0.5)

    weights = np.array([0.0, 1.0, 2.0])
    np.testing.assert_allclose(jax.grad(total)(weights), one_sided(total, weights), atol=1e-5)


def test_the_gradient_in_an_hmms_probabilities_of_zero_is_its_limit():
    emissions, series = tw.Normal([0.0, 1.0, 2.0], 1.0), [[0.1, 1.5, np.nan, 0.4], [2.0, 0.3, 1.0]]

    @jax.jit
    def total(p):
        return tw.HMM(p[0], p[1:], emissions).log_prob(series) @ np.array([1.0, 2.0])

    p = np.array([[1.0, 0, 0], [0.5, 0.5, 0], [0, 1, 0], [0.2, 0, 0.8]])
    np.testing.assert_allclose(jax.grad(total)(p), one_sided(total, p), atol=1e-4)


def test_shares_are_normalised_however_far_they_have_drifted():
    logs = jnp.float32([[1e6, 1e6, -np.inf], [-300, -300, -300]])
    np.testing.assert_allclose(shares.probabilities(logs), [[0.5, 0.5, 0], [1 / 3] * 3], atol=1e-6)
