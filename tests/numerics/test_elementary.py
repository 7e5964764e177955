import jax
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


def extremes(dtype):
    """Both signs of zero, infinity, and numbers from the smallest normal one to the largest."""
    info = np.finfo(dtype)
    low, high = float(info.tiny), float(info.max)
    sizes = [0, low, 1.3 * low, 9 * low, low**0.5, low**0.3, 1e-3, 1, 2.0**60, 2.0**61, high**0.3]
    sizes += [high**0.5, high / 9, 0.28 * high, 0.56 * high, high, np.inf]
    return np.concatenate([sizes, np.negative(np.float64(sizes)), [np.nan]]).astype(dtype)


def assert_rounded(found, exact, dtype, roundings):
    """A result below the smallest normal number may be flushed to zero."""
    info = np.finfo(dtype)
    assert found.dtype == dtype
    found, exact = np.float64(found), np.float64(exact)
    flushed = (found == 0) & (abs(exact) < 1.01 * info.tiny)
    np.testing.assert_allclose(found[~flushed], exact[~flushed], rtol=roundings * info.eps)


@both_precisions
def test_arctan2_and_its_slopes_over_the_whole_range(dtype):
    y, x = (part.ravel() for part in np.meshgrid(extremes(dtype), extremes(dtype)))
    found, exact = arctan2(y, x), np.arctan2(np.float64(y), np.float64(x))
    assert_rounded(found, exact, dtype, 3)
    assert (np.signbit(found) == np.signbit(exact))[~np.isnan(exact)].all()

    in_y, in_x = map(np.asarray, jax.jit(jax.vmap(jax.grad(arctan2, (0, 1))))(y, x))
    size = np.maximum(abs(x), abs(y))
    assert not in_y[size == np.inf].any() and not in_x[size == np.inf].any()
    keep = (size > 0) & (size < np.inf)
    slopes = [1 / mpmath.mpc(float(a), float(b)) for a, b in zip(x[keep], y[keep], strict=True)]
    assert_rounded(in_y[keep], [float(slope.real) for slope in slopes], dtype, 4)
    assert_rounded(in_x[keep], [float(slope.imag) for slope in slopes], dtype, 4)


def test_arctan2_of_huge_numbers_and_its_curvature():
    np.testing.assert_allclose(arctan2(5e307, 1e308), np.arctan(0.5), rtol=5e-16)
    np.testing.assert_allclose(jax.hessian(arctan2)(1.0, 2.0), -4 / 25, rtol=1e-15)


@both_precisions
def test_log_and_sinh_over_the_whole_range(dtype):
    edge = np.log(np.finfo(dtype).max) + np.array([-30, -1, 0.5, 0.8])
    x = np.concatenate([extremes(dtype), edge, -edge]).astype(dtype)
    with np.errstate(all="ignore"):
        exact = [f(np.float64(x)).astype(dtype) for f in (np.log, np.sinh, np.cosh)]
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(sinh)))(x)
    for found, expected in zip((log(x), value, slope), exact, strict=True):
        assert_rounded(found, expected, dtype, 4)
    assert (np.signbit(value) == np.signbit(x))[x == 0].all()
