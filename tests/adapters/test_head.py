import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import TAU, all_finite, circular_distance

import twcm_jax as tw

KEY = jax.random.key(0)


class Logistic(tw.LinearMarginal):
    parameters: ClassVar = {"middle": "real", "width": "positive"}

    def _log_density(self, x):
        z = (x - self.middle) / self.width
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - jnp.log(self.width)

    def _cumulative(self, x):
        return jax.nn.sigmoid((x - self.middle) / self.width)


class Lomax(tw.LinearMarginal):
    """Its draws overflow for a small `tail`, so it narrows that range."""

    parameters: ClassVar = {"tail": "positive"}
    support = (0.0, np.inf)
    _head_ranges: ClassVar = {"tail": (2.0, 50.0)}

    def _log_density(self, x):
        return jnp.log(self.tail) - (self.tail + 1) * jnp.log1p(x)

    def _cumulative(self, x):
        return -jnp.expm1(-self.tail * jnp.log1p(x))


class SineSkewed(tw.CircularMarginal):
    parameters: ClassVar = {"skew": "unit", "loc": "angle"}

    def _log_density(self, x):
        return jnp.log1p(self.skew * jnp.sin(x)) - np.log(TAU).item()

    def _cumulative(self, x):
        return (x + self.skew * (1 - jnp.cos(x))) / TAU


def hostile_outputs(size, rows=1500):
    """Corners, the inside of the box, the point with no direction, and values far beyond."""
    rng = np.random.default_rng(0)
    levels = [-3e38, -1e4, -50, -1, -1 + 1e-7, -1e-20, 0, 1e-20, 2e-4, 50, 1e4, 3e38]
    blocks = [
        rng.choice([-50, 0, 50], (rows, size)),
        rng.uniform(-50, 50, (rows, size)),
        rng.normal(0, 3, (rows, size)),
        rng.choice(levels, (rows, size)),
        np.outer(levels, np.ones(size)),
    ]
    return np.concatenate(blocks).astype(np.float32)


EXTREME = [
    tw.Head(("von_mises", "wrapped_cauchy", "weibull")),
    tw.Head(("kato_jones", "cardioid", "log_normal"), dependence="reflected", signs=(1, -1, 1)),
    tw.Head(("uniform", "normal", "gamma"), dependence="standard", hub=1),
    tw.Head((SineSkewed, Logistic, Lomax), num_components=2, dependence="standard"),
]


@pytest.mark.parametrize("head", EXTREME)
def test_any_output_gives_a_valid_model_with_finite_values_and_gradients_in_float32(head):
    outputs = hostile_outputs(head.size)
    rng = np.random.default_rng(1)
    x = rng.uniform(-np.pi, np.pi, (len(outputs), 3)).astype(np.float32)
    x[:, 2] = 10 ** rng.uniform(-3, 3, len(x))
    x[::3, :2] = np.pi * rng.integers(-1, 2, (len(x), 2))[::3]

    def total(outputs):
        model = head(outputs)
        draws = model.sample(KEY)
        values = model.log_prob(jnp.stack([x, draws]))
        return values.sum() + draws.sum(), (model, draws, values)

    with jax.enable_x64(False):
        gradient, (model, draws, values) = jax.jit(jax.grad(total, has_aux=True))(outputs)
    assert {a.dtype.type for a in jax.tree.leaves((model, draws, values))} == {np.float32}
    assert all_finite((model, draws, values)) and all_finite(gradient)
    model = jax.device_get(getattr(model, "components", model))
    for marginal in model.marginals:
        type(marginal)(**{name: getattr(marginal, name) for name in marginal.parameters})
    assert abs(jax.jit(lambda copula: copula.phi)(model.copula)).max() < 1


def test_zero_output_is_broad_and_independent_and_every_parameter_can_leave_it():
    head = tw.Head(("von_mises", "cardioid", "weibull"))
    x = np.array([[0.3, -2.0, 0.7], [2.5, 1.0, 1.9]])
    expected = np.exp(np.cos(x[:, 0]) - x[:, 2]) / np.i0(1) * (1 + np.cos(x[:, 1]) / 2) / TAU**2
    value, gradient = jax.jit(jax.value_and_grad(lambda o: head(o).log_prob(x).sum()))(
        np.zeros(head.size)
    )
    np.testing.assert_allclose(value, np.log(expected).sum())
    # The first output of a location lies along its direction.
    assert np.flatnonzero(abs(gradient) < 1e-6).tolist() == [0, 3]


def test_the_documented_maps_never_change():
    def limited(x, end):
        return x / np.sqrt(1 + (x / end) ** 2)

    head = tw.Head(("von_mises", "uniform", "normal"), num_components=2, dependence="standard")
    model = head([0.5, 2.0, 3.0, -4.0, -1.0, 0.7, -0.2, 4.0] + [0.0] * 8)
    angle, _, linear = model.components.marginals
    np.testing.assert_allclose(model.weights, np.array([np.e, 1]) / (np.e + 1))
    np.testing.assert_allclose(angle.loc, [np.arctan2(2, 1.5), -1.1361730], rtol=1e-6)
    np.testing.assert_allclose(np.log(angle.concentration), [limited(3, np.log(1e6)), 0])
    np.testing.assert_allclose(linear.loc, [-4, -0.4502995], rtol=1e-6)
    np.testing.assert_allclose(np.log(linear.scale[0]), limited(-1, np.log(1e5)))
    phi = np.tanh(limited(np.array([0.7, -0.2]), 5))
    np.testing.assert_allclose(model.components.copula.phi[0, :2], phi)


@pytest.mark.parametrize("family", ["wrapped_cauchy", "uniform", "normal"])
def test_a_mixture_starts_with_equal_weights_and_different_components(family):
    head = tw.Head(family, num_components=13)
    model = head(np.zeros(head.size))
    np.testing.assert_allclose(model.weights, 1 / 13)
    values = model.components.log_prob(np.array([0.3, -1.0, 2.0]))
    assert np.diff(np.sort(values)).min() > 1e-5
    copula = model.components.copula
    assert len(np.unique(np.column_stack([copula.hub, copula.signs]), axis=0)) == 12


def test_zero_output_gives_the_starting_marginals():
    starts = [
        tw.VonMises([3.1, -1.0], [1e5, 0.5]),
        tw.KatoJones(1.0, 0.5, 0.6, 0.4),
        tw.Weibull(800.0, [0.01, 3.0]),
    ]
    head = tw.Head(starts, num_components=2, hub=[2, 1], signs=[(1, 1, -1), (1, -1, 1)])
    found = jax.device_get(head(np.zeros(head.size)).components)
    for made, start in zip(found.marginals[:2], starts, strict=False):
        for name in start.parameters:
            np.testing.assert_allclose(getattr(made, name), getattr(start, name))
    # A start outside the range moves just inside it.
    np.testing.assert_allclose(found.marginals[2].concentration, [0.25**0.95, 3])
    assert found.copula.hub.tolist() == [2, 1]
    assert found.copula.signs.tolist() == [[1, 1, -1], [1, -1, 1]]


def test_positions_are_separate_and_a_bad_one_spoils_no_other():
    head, traces = tw.Head("wrapped_cauchy", num_components=2, dependence="independent"), []

    @jax.jit
    def use(head, outputs):
        traces.append(1)
        model = head(outputs)
        return model.log_prob(np.ones(3)), model.sample(KEY)

    outputs = np.random.default_rng(0).normal(size=(2, 3, head.size))
    values, draws = use(head, outputs)
    assert values.shape == (2, 3) and len(np.unique(values)) == 6
    outputs[0, 0, -1], outputs[1, 1, 0] = np.nan, np.inf
    bad = np.eye(2, 3, dtype=bool)
    spoilt = use(pickle.loads(pickle.dumps(head)), outputs)
    np.testing.assert_array_equal(spoilt[0], np.where(bad, np.nan, values))
    np.testing.assert_array_equal(spoilt[1], np.where(bad[..., None], np.nan, draws))
    assert len(traces) == 1


def test_shapes_dtypes_and_equality():
    head = tw.Head("von_mises")
    assert (head.size, tw.Head("von_mises", num_components=1).size) == (13, 14)
    assert {head, tw.Head([tw.VonMises] * 3, hub=0, signs=np.ones(3))} == {head}
    assert head != tw.Head("von_mises", hub=1)
    for given, wanted in [(jnp.bfloat16, np.float32), (np.float32,) * 2, (np.float64,) * 2]:
        model = jax.eval_shape(head, jax.ShapeDtypeStruct((5, 0, 13), given))
        assert isinstance(model, tw.TWCM) and model.batch_shape == (5, 0)
        assert {leaf.dtype.type for leaf in jax.tree.leaves(model)} == {wanted}


def test_a_network_learns_a_location_that_goes_right_round_the_circle_and_the_dependence():
    head, optimizer = tw.Head("wrapped_cauchy", signs=(1, -1, 1)), optax.adam(0.03)
    phi = np.array([0.6j, -0.4])
    t = np.linspace(-np.pi, np.pi, 1000)
    features = np.column_stack([np.cos(t), np.sin(t), np.ones_like(t)])
    locations = np.column_stack([t, np.full_like(t, np.pi), -t])
    truth = tw.TWCM(tw.TWCC.from_phi(phi, signs=(1, -1, 1)), tw.WrappedCauchy(0.0, 0.8))
    x = truth.sample(KEY, len(t)) + locations

    def step(state, _):
        weights, moments = state
        loss, slope = jax.value_and_grad(lambda w: -head(features @ w).log_prob(x).mean())(weights)
        updates, moments = optimizer.update(slope, moments)
        return (weights + updates, moments), loss

    start = jnp.zeros((3, head.size))
    (weights, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=250)
    assert losses[-1] < losses[0] - 3
    model = jax.device_get(head(features @ weights))
    found = np.column_stack([marginal.loc for marginal in model.marginals])
    assert circular_distance(found, locations).max() < 0.1
    np.testing.assert_allclose(np.mean(model.copula.phi[:, :2], 0), phi, atol=0.05)


def test_pathwise_gradients_are_unbiased_for_a_concentrated_angle():
    head = tw.Head(["uniform", tw.VonMises(np.pi, 50.0), "uniform"], dependence="standard")

    def payoff(z):
        x = head(z * np.eye(head.size)[3]).sample(KEY, 20_000)
        return (7 * jnp.sin(x[:, 0]) * jnp.sin(x[:, 1])).mean()

    evaluate = jax.jit(lambda z: jax.jvp(payoff, (z,), (1.0,)))
    below, middle, above = map(evaluate, (0.4, 0.5, 0.6))
    assert abs(middle[1]) > 0.1
    np.testing.assert_allclose(middle[1], (above[0] - below[0]) / 0.2, rtol=0.1)


@pytest.mark.slow
def test_a_mixtures_draws_are_differentiable_in_its_logits():
    starts = [tw.Normal([-0.5, 1.0], 1.0), "uniform", "uniform"]
    head = tw.Head(starts, num_components=2, dependence="independent")

    def mean(logit):
        return head(logit * np.eye(head.size)[-1]).sample(KEY, 5000)[:, 0].mean()

    # The mean is 1.5 sigmoid(logit / 4) - 0.5.
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(0.0), 1.5 / 16, rtol=0.03)


class Tied(Logistic):
    def _check(self, values):
        return values


class Shapeless(tw.LinearMarginal):
    _fields = ("table",)


class BadRange(Lomax):
    _head_ranges: ClassVar = {"tail": (-1.0, 2.0)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": "vonmises"}, "unknown marginal family"),
        ({"marginals": ["uniform"] * 2, "num_variables": 3}, "one family or 3"),
        ({"marginals": ["uniform"]}, "two variables or more"),
        ({"num_variables": 2.5}, "num_variables"),
        ({"num_variables": 5, "hub": 5}, "hub must be 0, 1, 2, 3 or 4"),
        ({"num_variables": 4, "fold": True}, "cannot be folded"),
        ({"copula": "frank"}, "unknown copula"),
        ({"copula": "gaussian", "dependence": "rotated"}, "unknown dependence"),
        ({"copula": "gaussian", "hub": 1}, "no hub or signs"),
        ({"marginals": "stereographic_t", "signs": (1, 1, 1)}, "no hub or signs"),
        ({"marginals": "stereographic_t", "fold": True}, "takes no fold"),
        ({"marginals": ["stereographic_t"] * 2}, "pass it alone"),
        ({"balanced": "yes"}, "balanced must be"),
        ({"marginals": Tied}, "ties its parameters"),
        ({"marginals": Shapeless}, "`parameters` describe"),
        ({"marginals": BadRange}, "increasing pair of valid values"),
        ({"marginals": tw.Normal([0.0, 1.0], 1.0)}, "batch shape"),
        ({"dependence": "full"}, "unknown dependence"),
        ({"num_components": 0}, "num_components"),
        ({"num_components": 2.0}, "num_components"),
        ({"hub": 3}, "hub must be 0, 1 or 2"),
        ({"hub": [0, 1]}, "hub must have shape"),
        ({"signs": (1, 0, 1)}, "must be 1 or -1"),
        ({"signs": (1, -1, 1), "dependence": "standard"}, "signs need"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tw.Head(**({"marginals": "von_mises"} | options))


def test_bad_outputs_and_traced_options():
    head = tw.Head("von_mises")
    with pytest.raises(ValueError, match=r"shape \(..., 13\)"):
        jax.jit(head)(np.zeros(12))
    with pytest.raises(ValueError, match="outputs must be finite"):
        head(np.full(13, np.nan))
    with pytest.raises(ValueError, match="plain numbers"):
        jax.jit(lambda hub: tw.Head("von_mises", hub=hub))(1)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda loc: tw.Head(tw.VonMises(loc, 1.0)))(1.0)
