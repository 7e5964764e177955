import jax
import mpmath
import numpy as np
import pytest

from twcm_jax._numerics import bessel


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_series_match_mpmath(dtype):
    kappa = np.concatenate([np.linspace(0, 30, 241), 10 ** np.linspace(-8, 14, 45)]).astype(dtype)
    with mpmath.workdps(50):
        i0, i1 = (np.array([mpmath.besseli(n, float(k)) for k in kappa]) for n in (0, 1))
        logs = [float(mpmath.log(i) - float(k)) for i, k in zip(i0, kappa, strict=True)]
        shortfalls = np.float64(1 - i1 / i0)
    eps = np.finfo(dtype).eps
    found = jax.jit(bessel.log_scaled_i0)(kappa)
    np.testing.assert_allclose(found, logs, rtol=2 * eps, atol=2 * eps)
    found = np.asarray(jax.jit(bessel.ratio_shortfall)(kappa))
    np.testing.assert_allclose(found, shortfalls, rtol=0, atol=3 * eps)
    np.testing.assert_allclose(found[kappa >= 20], shortfalls[kappa >= 20], rtol=10 * eps)
