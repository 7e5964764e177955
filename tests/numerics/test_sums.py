import math
from functools import partial

import jax
import numpy as np
import pytest

import twcm_jax as tw
from twcm_jax._core.optimize import second_order
from twcm_jax._core.rows import fused_sums
from twcm_jax._marginals import kato_jones
from twcm_jax._numerics.circle import unit

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [5, 131, 2000, 140_001])
def test_fused_sums_lose_no_row_and_little_to_rounding(size):
    x, weights = RNG.uniform(1, 2, (2, size)).astype(np.float32)
    found = jax.jit(partial(fused_sums, lambda x: [x, 1 / x]))(x, weights)
    exact = [math.fsum(np.float64(term) * weights) for term in (x, 1 / x)]
    np.testing.assert_allclose(found, exact, rtol=5e-7)


def kato_jones_search(free, x, weights):
    return kato_jones._second_order(kato_jones._unpack, free, unit(x), weights)


@pytest.mark.parametrize(
    ("family", "search"),
    [
        (tw.KatoJones(0.0, 0.5, 0.5, 0.0), kato_jones_search),
        (tw.Cardioid(0.0, 0.2), tw.Cardioid(0.0, 0.2)._second_order),
    ],
    ids=["Kato-Jones", "cardioid"],
)
def test_a_search_has_the_derivatives_of_the_density(family, search):
    x, weights = RNG.vonmises(1, 2, 150), RNG.dirichlet(np.ones(150))

    @jax.jit
    def both(free):
        plain = second_order(lambda v: weights @ family._with_free(v).log_prob(x), free)
        return search(free, x, weights), plain

    for free in RNG.normal(0, 1.5, (20, family._to_free().size)):
        for found, expected in zip(*both(free), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-10 * abs(expected).max())
