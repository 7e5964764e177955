import jax
import mpmath
import numpy as np
import pytest
from scipy import special

import twcm_jax as tw
from twcm_jax._numerics.incomplete_gamma import lower_gamma, outer_tail

SHAPES = [1e-3, 0.3, 0.99, 1.0, 2.5, 7.7, 30.3, 300.0, 1e4]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_point_alone_is_summed_deeply_enough(dtype):
    # Points in one array share the deepest sum among them, which would hide a shallow one.
    ratio = jax.jit(outer_tail)
    for a in map(dtype, SHAPES):
        spread = a + np.sqrt(a) * np.array([-3, -1, -1e-3, 1e-3, 1, 3, 9])
        for x in map(dtype, [1e-9, 0.999, 1.001, 2, a / 2, 2 * a, 30 * a, *spread[spread > 0]]):
            upper, found = ratio(a, x)
            with mpmath.workdps(40):
                s, t = mpmath.mpf(float(a)), mpmath.mpf(float(x))
                if upper:
                    exact = mpmath.gammainc(s, t) * mpmath.exp(t) / t**s
                else:
                    exact = mpmath.hyp1f1(1, s + 1, t, maxterms=10**5) / s
            assert abs(found / float(exact) - 1) < 30 * np.finfo(dtype).eps, (a, x)


def test_the_ends_of_the_line_and_nan():
    found = lower_gamma(np.array([2, 2, 2, 2, np.nan]), np.array([0, 1e300, np.inf, np.nan, 1]))
    np.testing.assert_array_equal(found, [0, 1, 1, np.nan, np.nan])


def test_quantiles_match_scipy_far_into_both_tails():
    tails = 10.0 ** -np.arange(1, 16)
    p = np.concatenate([tails**2, np.linspace(0.01, 0.99, 99), 1 - tails])[None]
    a = np.array(SHAPES[1:])[:, None]
    exact = np.where(p > 0.5, special.gammainccinv(a, 1 - p), special.gammaincinv(a, p))
    np.testing.assert_allclose(tw.Gamma(a, 1.0).icdf(p), exact, rtol=1e-12)
