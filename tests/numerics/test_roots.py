import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twcm_jax._numerics import von_mises_integrals
from twcm_jax._numerics.roots import find_root


def test_points_that_have_arrived_do_not_keep_the_search_going():
    target, calls = np.random.default_rng(0).uniform(0.1, 9, 20_000), []

    def evaluate(x):
        jax.debug.callback(lambda: calls.append(1))
        rounding = 1e-14 * jnp.sin(1e17 * x)
        return x**3 + x - target + rounding, 3 * x**2 + 1

    root = np.asarray(find_root(evaluate, jnp.ones_like(target), 0, 3, close=1e-9))
    np.testing.assert_allclose(root**3 + root, target, atol=1e-13)
    assert len(calls) < 15


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 3e-7), (np.float64, 3e-14)])
def test_the_von_mises_quantile_inverts_the_mass_at_every_concentration(dtype, error):
    small = 10.0 ** -np.linspace(1, 20, 200)
    p = np.concatenate([np.linspace(-0.5, 0.5, 1001), small, 0.5 - small]).astype(dtype)[None]
    kappa = np.array([0, 1e-3, 0.3, 1, 2, 5, 10, 17, 30, 84, 1e3, 1e6, 1e12], dtype)[:, None]
    x = np.float64(jax.jit(von_mises_integrals.quantile)(p, kappa))
    assert abs(von_mises_integrals.mass(x, np.float64(kappa)) - p).max() < error
