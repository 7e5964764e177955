"""The joint fit's gradient, which is put together by parts, against differences of `log_prob`."""

import jax
import numpy as np
import pytest

import twcm_jax as tw
from twcm_jax._core.observations import Rows
from twcm_jax._fitting.engine import climb


def rotated():
    marginals = [tw.WrappedCauchy(1.0, 0.5), tw.Uniform(), tw.Weibull(1.5, 2.0)]
    copula = tw.TWCC.from_phi([0.3 + 0.1j, -0.2j], 1, signs=(1, -1, 1))
    return tw.TWCM(copula, marginals, origin="zero", fold="linear")


def gaussian():
    marginals = [tw.KatoJones(1.0, 0.5, 0.6, 0.4), tw.Gamma(3.0, 1.0), tw.VonMises(0.5, 2.0)]
    return tw.TWCM(tw.GaussianCopula(0.3 + 0.7 * np.eye(3)), marginals)


@pytest.mark.parametrize("make", [rotated, pytest.param(gaussian, marks=pytest.mark.slow)])
def test_the_gradient_with_weights_and_missing_cells(make):
    rng, model = np.random.default_rng(0), make()
    x, weights = rng.uniform(0.2, 3, (131, 3)), rng.dirichlet(np.ones(131))
    seen = rng.random(x.shape) < 0.8

    @jax.jit
    def total(free):
        return weights @ model._with_free(free).log_prob(x, observed=seen)

    free = np.asarray(jax.jit(type(model)._to_free)(model))
    value, gradient = jax.jit(climb._by_parts)(model, free, Rows([*x.T], weights, [*seen.T]))
    steps = 1e-5 * np.eye(len(free))
    expected = [(float(total(free + h)) - float(total(free - h))) / 2e-5 for h in steps]
    np.testing.assert_allclose(value, total(free), rtol=1e-12)
    np.testing.assert_allclose(gradient, expected, atol=1e-7)
