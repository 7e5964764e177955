import mpmath
import numpy as np
import pytest

from twcm_jax._numerics.circle import offset, unit, wrap
from twcm_jax._numerics.elementary import arctan2, log, sinh

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
RNG = np.random.default_rng(0)


def test_log():
    x = np.concatenate(
        [10 ** RNG.uniform(-300, 300, 5000), RNG.uniform(0.5, 2, 5000), [1, 1 + 1e-15]]
    )
    np.testing.assert_allclose(log(x), np.log(x), rtol=7e-16)
    np.testing.assert_array_equal(
        log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan]
    )


@both_precisions
def test_arctan2(dtype):
    y, x = (RNG.normal(size=(2, 9000)) * 10 ** RNG.uniform(-2, 2, (2, 9000))).astype(dtype)
    y[:5], x[:5] = [0, 0, 0, 1, np.nan], [0, 1, -1, 0, 1]
    expected = np.arctan2(np.float64(y), np.float64(x))
    np.testing.assert_allclose(arctan2(y, x), expected, rtol=3 * np.finfo(dtype).eps)


@both_precisions
def test_sine_and_cosine(dtype):
    x = RNG.uniform(-4 * np.pi, 4 * np.pi, 9000).astype(dtype)
    expected = np.cos(np.float64(x)), np.sin(np.float64(x))
    np.testing.assert_allclose(unit(x), expected, atol=6 * np.finfo(dtype).eps, rtol=0)


@both_precisions
def test_wrap_stays_in_range_and_offsets_are_exact_across_the_cut(dtype):
    x = (np.pi * np.arange(-9, 10)[:, None] + np.array([[-1e-6, -1e-15, 0, 1e-15, 1e-6]])).astype(
        dtype
    )
    wrapped = np.float64(wrap(x))
    assert wrapped.min() >= -np.pi and wrapped.max() < np.pi
    np.testing.assert_allclose(
        np.exp(1j * wrapped), np.exp(1j * np.float64(x)), atol=30 * np.finfo(dtype).eps
    )
    a, b = np.array([-3.1415]).astype(dtype), np.array([3.1414]).astype(dtype)
    with mpmath.workdps(30):
        exact = float(mpmath.mpf(float(a[0])) - float(b[0]) + 2 * mpmath.pi)
    np.testing.assert_allclose(offset(a, b), exact, rtol=2 * np.finfo(dtype).eps)


@both_precisions
def test_sinh(dtype):
    x = (RNG.choice([-1, 1], 9000) * 10 ** RNG.uniform(-8, 1.5, 9000)).astype(dtype)
    np.testing.assert_allclose(sinh(x), np.sinh(np.float64(x)), rtol=3 * np.finfo(dtype).eps)
