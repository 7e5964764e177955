"""The von Mises CDF, against mpmath. A shared κ and one κ per point use different code."""

from functools import cache

import jax
import mpmath
import numpy as np
import pytest
from reference import differences

import twcm_jax as tw

KAPPAS = np.float32([0, 1e-3, 0.5, 2, 5, 8, 8.5, 12, 15.4, 16, 18, 25, 51, 400, 1e4, 1e6])


@cache
def table():
    """Angles that are exact in float32, and the CDF there, with a row for each κ."""
    spread = np.minimum(np.pi / 9, 1 / np.sqrt(np.maximum(KAPPAS, 1e-9)))
    angles = np.float32(spread[:, None] * np.linspace(0, 8.99, 17))
    values = []
    for kappa, row in zip(KAPPAS.tolist(), angles.tolist(), strict=True):
        with mpmath.workdps(25):
            norm = 2 * mpmath.pi * mpmath.besseli(0, kappa) * mpmath.exp(-kappa)

            def density(t, kappa=kappa, norm=norm):
                return mpmath.exp(-2 * kappa * mpmath.sin(t / 2) ** 2) / norm

            pieces = [
                mpmath.quad(density, row[i : i + 2], method="gauss-legendre") for i in range(16)
            ]
            values.append([float(value) for value in np.cumsum([0, *pieces])])
    values = np.array(values)
    return np.hstack([-angles, angles]), 0.5 + np.hstack([-values, values])


def concentrations(shared, shape, dtype):
    kappa = KAPPAS[:, None].astype(dtype)
    return kappa if shared else np.broadcast_to(kappa, shape)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_cdf(shared, dtype, tolerance):
    angles, expected = table()
    found = tw.VonMises(0.0, concentrations(shared, angles.shape, dtype)).cdf(angles.astype(dtype))
    assert found.dtype == dtype and found.min() >= 0 and found.max() <= 1
    assert abs(np.float64(found) - expected).max() < tolerance


@pytest.mark.parametrize("shared", [True, False])
def test_round_trip(shared):
    tails = np.logspace(-16, -1, 40)
    p = np.concatenate([[0, 1], tails, 1 - tails, np.linspace(0.1, 0.9, 41)])
    marginal = tw.VonMises(3.0, concentrations(shared, (len(KAPPAS), len(p)), np.float64))
    assert abs(marginal.cdf(marginal.icdf(p)) - p[None]).max() < 1e-10


@pytest.mark.parametrize("points", [1, 32])
def test_second_derivatives(points):
    x = np.linspace(0.1, 1.0, points)

    def total(v):
        marginal = tw.VonMises(v[0], v[1])
        return marginal.cdf(x).sum() + marginal.log_prob(x).sum()

    gradient, hessian = jax.jit(jax.grad(total)), jax.jit(jax.hessian(total))
    for kappa in (0.01, 15.5, 90.0):
        point = np.array([0.3, kappa])
        np.testing.assert_allclose(
            hessian(point), differences(gradient, point), atol=1e-6, rtol=1e-6
        )


def test_fit_keeps_a_large_concentration_in_float32():
    x = np.float32(np.random.default_rng(0).vonmises(np.pi, 3e6, 500))
    double, single = (tw.fit_marginal(v, "von_mises").model for v in (np.float64(x), x))
    np.testing.assert_allclose(single.concentration, double.concentration, rtol=1e-4)
    np.testing.assert_allclose(
        double.concentration, 1 / np.var(np.float64(x) % (2 * np.pi)), rtol=1e-4
    )


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_thousands_of_concentrations_take_another_path_to_the_same_numbers(dtype, tolerance):
    angles, expected = (np.tile(a, 8) for a in table())
    kappa = concentrations(False, angles.shape, dtype)

    @jax.jit
    def evaluate(kappa, x):
        def both(kappa):
            return tw.VonMises(0.0, kappa).cdf(x), tw.VonMises(0.0, kappa).log_prob(x)

        return jax.jvp(both, (kappa,), (1 + kappa,))

    found = evaluate(kappa, angles.astype(dtype))
    assert kappa.size > 4096 and abs(np.float64(found[0][0]) - expected).max() < tolerance
    shared = evaluate(np.float64(kappa[:, :1]), np.float64(angles))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(shared), strict=True):
        np.testing.assert_allclose(a, b, atol=10 * tolerance, rtol=10 * tolerance)
