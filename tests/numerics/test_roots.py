import jax
import jax.numpy as jnp
import numpy as np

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
