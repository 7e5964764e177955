import jax
import numpy as np
import pytest

from twcm_jax._numerics import threefry


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(), (0,), (3, 5, 70)])
def test_draws_are_those_of_jax(shape, dtype):
    for key in (jax.random.key(0), jax.random.split(jax.random.PRNGKey(2**40 + 7))[1]):
        found, expected = (f(key, shape, dtype) for f in (threefry.uniform, jax.random.uniform))
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(("generator", "partitionable"), [("rbg", True), ("threefry2x32", False)])
def test_other_generators_and_settings_are_obeyed(generator, partitionable):
    key = jax.random.key(1, impl=generator)
    with jax.threefry_partitionable(partitionable):
        found, expected = (f(key, (9,), np.float32) for f in (threefry.uniform, jax.random.uniform))
    np.testing.assert_array_equal(found, expected)
