import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from reference import (
    PAIRS,
    TAU,
    all_finite,
    circular_distance,
    differences,
    paper_density,
    torus_grid,
)

import twcm_jax as tw

POINTS = np.array([(1.9, 2.8, 6.2), (2.2, 2.4, 0.1), (1.5, 3.3, 6.0)])
SIGNS = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=2)])


def random_rho(count):
    """Valid ρ of every hub and sign pattern, from ρᵢⱼ = aᵢaⱼ with one dominant a."""
    rng = np.random.default_rng(0)
    a = rng.uniform(0.02, 0.45, (count, 3)) * rng.choice([-1, 1], (count, 3))
    hub = np.arange(count) % 3
    a[np.arange(count), hub] = 1
    return np.stack([a[:, i] * a[:, j] for i, j in PAIRS], -1) * rng.uniform(
        0.1, 9, (count, 1)
    ), hub


def every_chart(kind):
    """A batch of twelve copulas."""
    rng = np.random.default_rng(1)
    z = rng.uniform(0.15, 0.45, (12, 4)) * rng.choice([-1, 1], (12, 4))
    signs = None if kind == "standard" else np.tile(SIGNS, (3, 1))
    z = z if kind == "rotated" else z[:, :2]
    return tw.TWCC.from_unconstrained(z, np.repeat(range(3), 4), signs=signs)


def test_matches_the_authors_code():
    expected = [-5.14932406167, -5.40855237682, -5.03711330595]
    np.testing.assert_allclose(tw.twcc_log_prob(POINTS, (1, 0.25, 4)), expected, atol=1e-10)


def test_matches_the_printed_density_and_returns_rho_with_product_one():
    rho, hub = random_rho(60)
    copula = tw.TWCC.from_rho(rho)
    expected = np.log(paper_density(POINTS[:, None], rho.T))
    np.testing.assert_allclose(copula.log_prob(POINTS[:, None]), expected, atol=1e-11)
    np.testing.assert_array_equal(copula.hub, hub)
    np.testing.assert_allclose(copula.rho, rho / np.cbrt(rho.prod(-1, keepdims=True)), rtol=1e-11)


@pytest.mark.parametrize("kind", ["standard", "reflected", "rotated"])
def test_mass_margins_phi_information_and_samples_by_quadrature(kind):
    copula, (grid, cell) = every_chart(kind), torus_grid(56)
    log_density = np.asarray(copula.log_prob(grid[..., None, :]))
    mass = np.exp(log_density) * cell
    for axes in PAIRS:
        np.testing.assert_allclose(mass.sum(axes), 1 / 56, atol=1e-9)
    information = (mass * (log_density + 3 * np.log(TAU))).sum((0, 1, 2))
    np.testing.assert_allclose(copula.mutual_information, information, atol=1e-7)

    # Every Fourier coefficient up to order 2, of the density and of the draws.
    draws = np.asarray(copula.sample(jax.random.key(0), 20_000))
    assert draws.min() >= -np.pi and draws.max() < np.pi
    orders = np.arange(-2, 3)
    on_grid = np.exp(1j * orders[:, None] * grid[:, 0, 0, 0])
    exact = np.einsum("ai,bj,ck,ijkm->mabc", on_grid, on_grid, on_grid, mass, optimize=True)
    e = np.exp(1j * draws.T[..., None] * orders)
    pairs = (e[0][..., :, None] * e[1][..., None, :]).reshape(12, -1, 25)
    seen = (pairs.transpose(0, 2, 1) @ e[2]).reshape(exact.shape) / len(draws)
    assert abs(seen - exact).max() < 4 / np.sqrt(len(draws))
    for m, signs in enumerate(np.asarray(copula.signs, int)):
        for pair, (i, j) in enumerate(PAIRS):
            order = signs * (np.eye(3, dtype=int)[j] - np.eye(3, dtype=int)[i])
            assert abs(exact[m][tuple(order + 2)] - np.asarray(copula.phi)[m, pair]) < 1e-7

    modes = copula.modes(0.7)
    assert circular_distance(modes[:, 0], 0.7).max() < 1e-12
    assert (copula.log_prob(modes) >= log_density.max((0, 1, 2)) - 1e-12).all()


@pytest.mark.parametrize("kind", ["standard", "reflected", "rotated"])
def test_every_parameterisation_builds_the_same_copula(kind):
    copula = every_chart(kind)
    signs = None if kind == "standard" else copula.signs
    phases = copula.phases if kind == "rotated" else None
    hub_pairs = np.array([[0, 1], [0, 2], [1, 2]])[copula.hub]
    for other in (
        tw.TWCC.from_rho(copula.rho, signs=signs, phases=phases),
        tw.TWCC.from_phi(
            np.take_along_axis(np.asarray(copula.phi), hub_pairs, 1), copula.hub, signs=signs
        ),
        tw.TWCC.from_unconstrained(copula.unconstrained, copula.hub, signs=signs),
    ):
        assert other.dependence == kind
        np.testing.assert_allclose(
            other.log_prob(POINTS[0]), copula.log_prob(POINTS[0]), atol=1e-11
        )


@pytest.mark.parametrize("size", [2, 4])
def test_first_and_second_derivatives_at_and_away_from_independence(size):
    @jax.jit
    def value(v):
        return tw.TWCC.from_unconstrained(v[3:], 1, signs=(1, -1, 1)).log_prob(v[:3])

    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(jax.hessian(value))
    for z in ([0, 0, 0, 0], [0, 0.7, 0, -0.2], [1.1, -0.4, 0.3, 0.6]):
        point = np.array([np.pi, -np.pi, 0.4, *z[:size]])
        np.testing.assert_allclose(gradient(point), differences(value, point), atol=1e-7)
        np.testing.assert_allclose(hessian(point), differences(gradient, point), atol=1e-6)


@pytest.mark.parametrize("size", [2, 4])
def test_every_real_input_is_valid_in_float32(size):
    z = np.float32(list(itertools.product([-1e30, -50, 0, 1e-20, 3, 50], repeat=size)))

    @jax.jit
    @jax.value_and_grad
    def total(z):
        copula = tw.TWCC.from_unconstrained(z, 2)
        draws = copula.sample(jax.random.key(0))
        return (copula.log_prob(draws) + copula.log_prob(jnp.zeros(3, z.dtype))).sum() + draws.sum()

    assert all_finite(total(z))
    assert (abs(tw.TWCC.from_unconstrained(z).phi) < 1).all()


def test_strong_dependence_does_not_cancel_in_float32():
    z = np.float32([2.5, 2.7])  # 1 - |b| - |c| is below 1e-4
    u = np.float32([[0, 0, 0], [0, 1e-3, -1e-3], [0.1, 0.11, 0.09], [0, 2, -1]])
    with mpmath.workdps(40):
        f, g = (mpmath.tanh(float(v)) for v in z)
        bottom = 1 - (f * g) ** 2
        b, c = -f * (1 - g * g) / bottom, -g * (1 - f * f) / bottom
        norm = (1 - f * f) * (1 - g * g) / bottom / (2 * mpmath.pi) ** 3
        sums = [1 + b * mpmath.expj(j - h) + c * mpmath.expj(k - h) for h, j, k in u.tolist()]
        expected = [float(mpmath.log(norm / abs(s) ** 2)) for s in sums]
    np.testing.assert_allclose(tw.TWCC.from_unconstrained(z).log_prob(u), expected, atol=1e-4)


def test_independence():
    copula = tw.TWCC.from_phi([0.0, 0.0])
    np.testing.assert_allclose(copula.log_prob(POINTS), -3 * np.log(TAU))
    assert copula.mutual_information == 0 and not np.isnan(copula.rho).any()


@pytest.mark.parametrize(
    "rho, message",
    [
        ((1, 1, 1), r"must satisfy \|rho_jk\|"),
        ((1, 0.25, -4), "product .* must be positive"),
        ((1, 0, 4), "zero"),
        ((1, np.nan, 4), "finite"),
        ([(1, 0.25, 4), (1, 1, 1)], "at index 1"),
    ],
)
def test_invalid_rho_names_its_condition_or_gives_nan_under_jit(rho, message):
    with pytest.raises(ValueError, match=message):
        tw.TWCC.from_rho(rho)
    last = np.atleast_2d(np.array(rho, float))[-1]
    assert np.isnan(jax.jit(tw.twcc_log_prob)(POINTS, last)).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tw.TWCC.from_rho((1, 2)), r"shape \(..., 3\)"),
        (lambda: tw.TWCC.from_unconstrained((1, 2), hub=3), "hub must be 0, 1 or 2"),
        (lambda: tw.TWCC.from_phi((0.5, 1.0)), "below 1"),
        (lambda: tw.TWCC.from_phi((0.5, 0.1), signs=(1, 0, 1)), "1 or -1"),
        (lambda: jax.jit(tw.twcc_log_prob)(np.ones((3, 2)), np.ones(3)), r"has shape \(3, 2\)"),
        (lambda: tw.twcc_log_prob([0, np.nan, 0], (1, 0.25, 4)), "NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
