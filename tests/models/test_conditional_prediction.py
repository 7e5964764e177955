"""Medians, intervals and arcs, against a search through a table of the density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import TAU, circular_distance
from scipy import integrate, stats

import twcm_jax as tw

NODES = np.linspace(-np.pi, np.pi, 20_001)
LEVELS = np.array([0.2, 0.5, 0.95, 0.999])


def assert_best(density, level, point, lower, upper):
    """The arc holds `level` and none is shorter, and no direction is nearer on average."""
    mass = integrate.cumulative_simpson(density, x=NODES, initial=0)
    assert abs(mass[-1] - 1) < 1e-6
    held = np.diff(np.interp([lower, upper], NODES, mass))[0] % 1
    assert abs(held - level) < 1e-5
    ends = np.interp(mass + level, np.r_[mass, mass[1:] + 1], np.r_[NODES, NODES[1:] + TAU])
    assert (upper - lower) % TAU < (ends - NODES).min() + 1e-3
    trials = np.r_[point, NODES[::200]]
    away = abs((NODES[::5] - trials[:, None] + np.pi) % TAU - np.pi) @ density[::5] * TAU / 4000
    assert away[0] < away.min() + 1e-3


@pytest.mark.slow
def test_arcs_of_a_mixture_are_the_shortest():
    # Two modes across the cut; a small far mode to leave out; mass at the marginal's antipode.
    weights = [[0.6, 0.4], [0.96, 0.04], [1.0, 0.0], [0.45, 0.55]]
    locs = [[2.7, -2.6], [0.0, 2.0], [1.0, 0.0], [-1.0, 1.5]]
    sizes = [[40.0, 20.0], [200.0, 400.0], [3.0, 1.0], [5.0, 60.0]]
    phi = np.array([0.3, 0.1, -0.97, 0.6])[:, None, None] * np.ones(2)
    marginals = [tw.VonMises(locs, sizes), tw.Uniform(), tw.Uniform()]
    mixture = tw.Mixture(weights, tw.TWCM(tw.TWCC.from_phi(phi), marginals))
    found = np.array(mixture.predict(0, {1: 0.0}, level=LEVELS[:, None]))
    density = np.exp(mixture.conditional(0, {1: 0.0}).log_prob(NODES[:, None]))
    assert ((found >= -np.pi) & (found < np.pi)).all()
    for i, j in np.ndindex(4, 4):
        assert_best(density[:, j], LEVELS[i], *found[:, i, j])


def test_a_copulas_arc_is_symmetric_about_the_given_angle():
    """In float32 and under jit, with more values than one chunk, and one of them bad."""
    x = np.linspace(-4, 4, 700, dtype=np.float32)[:, None]
    x[3] = np.nan
    phi = np.array([0.8, 0.0])
    copula = tw.TWCC.from_phi(np.stack([phi, phi], -1))
    found = jax.jit(lambda x: copula.predict(1, {0: x}, level=0.9))(x)
    assert found.point.dtype == np.float32
    assert np.isnan(np.array(found)[:, 3]).all()
    point, lower, upper, x = (np.delete(np.asarray(a), 3, 0) for a in (*found, x))
    half = stats.wrapcauchy(0.8).ppf(0.45)
    for end, shift in ((point, 0), (lower, -half), (upper, half)):
        assert circular_distance(end[:, 0], x[:, 0] + shift).max() < 1e-4
    # With no dependence any arc will do, but it must hold the level and the point.
    assert_allclose((upper - lower)[:, 1] % TAU, 0.9 * TAU, atol=1e-5)
    assert ((point - lower) % TAU < (upper - lower) % TAU).all()


def build(v):
    marginals = [tw.WrappedCauchy(v[0], v[1]), tw.Uniform(), tw.Weibull(2.0, 3 * v[1])]
    return tw.TWCM(tw.TWCC.from_unconstrained(v[2:6], hub=1), marginals)


POINT = np.array([3.0, 0.6, 0.5, 0.4, -0.3, 0.2, 1.0, 0.8])


@pytest.mark.parametrize("variable", [0, 2])
def test_gradients_match_differences(variable):
    def total(v):
        found = build(v).predict(variable, {1: v[6]}, level=v[7])
        return jnp.stack(found) @ np.array([1.0, -0.7, 2.1])

    run = jax.jit(jax.value_and_grad(total))
    expected = [(run(POINT + h)[0] - run(POINT - h)[0]) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert_allclose(run(POINT)[1], expected, atol=1e-6)


def test_a_linear_interval_has_equal_tails():
    model, given = build(POINT), {0: np.array([0.0, 2.9]), 1: 1.0}
    found = np.array(model.predict(2, given, level=0.8))
    assert_allclose(model.conditional(2, given).cdf(found), [[0.5] * 2, [0.1] * 2, [0.9] * 2])
