"""Errors from the information matrix, and the type that holds them."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from reference import PAIRS, TAU, differences, paper_density
from scipy import stats

import twcm_jax as tw

ROWS, COUNT = 400, 600
STRONG, WEAK = (0.6, -0.45), (0.5, 0.06)
SPECIAL = ("doubled", "repeated", "padded", "nan", "identical", "swapped", "light")
FAMILIES = ("normal", "normal", "normal")


def draw(rng, phi, shape):
    """Standard normals joined by the copula with hub 0, by rejection from the paper's density."""
    rho = np.asarray(rho_of(*phi))
    top = paper_density(np.array([0, *np.where(np.array(phi) < 0, np.pi, 0)]), rho)
    size = int(np.prod(shape))
    u = rng.uniform(0, TAU, (int(1.1 * size * top * TAU**3) + 500, 3))
    u = u[rng.uniform(0, top, len(u)) < paper_density(u, rho)][:size]
    return stats.norm.ppf(u / TAU).reshape(*shape, 3)


def rho_of(f, g):
    b, c = -f * (1 - g * g) / (1 - (f * g) ** 2), -g * (1 - f * f) / (1 - (f * g) ** 2)
    return np.array([b, c, b * c]) / np.cbrt(b * c) ** 2


@pytest.fixture(scope="module")
def batch():
    """Strong data sets, then weak ones, then `SPECIAL` variants of the first: all in one call."""
    rng = np.random.default_rng(0)
    strong, weak = draw(rng, STRONG, (COUNT // 3, ROWS)), draw(rng, WEAK, (2 * COUNT // 3, ROWS))
    data = np.concatenate([strong, weak, strong[[0] * len(SPECIAL)]])
    weights, at = np.ones(data.shape[:2]), dict(zip(SPECIAL, range(COUNT, 999), strict=False))
    half = ROWS // 2
    weights[at["doubled"]] = np.repeat([2, 0], half)
    data[at["repeated"], half:] = data[0, :half]
    weights[at["padded"], half:], data[at["padded"], half:] = 0, np.nan
    data[at["nan"], 3, 1] = np.nan
    data[at["identical"], :, 1] = data[0, :, 0]
    weights[at["light"]] /= ROWS
    result = tw.fit(data, FAMILIES, weights=weights)
    data[at["swapped"]] = data[1]
    return data, result, jax.device_get(tw.standard_errors(result, data, weights=weights)), at


def test_sandwich_matches_differences_of_the_papers_density(batch):
    data, _, errors, _ = batch
    x, errors = data[0], errors[0]

    def scores(theta):
        z = (x - theta[:6:2]) / theta[1:6:2]
        margins = np.stack([z, z * z - 1], -1).reshape(ROWS, 6) / theta[1:6:2].repeat(2)
        u = TAU * stats.norm.cdf(z)
        copula = differences(lambda p: np.log(paper_density(u, rho_of(*p))), theta[6:], 1e-4)
        return np.hstack([margins, copula])

    def named(theta):
        return [*theta, theta[6] * theta[7], *rho_of(*theta[6:])]

    theta = errors.estimate[:8]
    influence = scores(theta) @ np.linalg.inv(differences(lambda t: scores(t).sum(0), theta)).T
    expected = np.linalg.norm(influence @ differences(named, theta).T, axis=0)
    assert errors.method == "sandwich" and not any(errors.notes)
    assert errors.names[4:] == (
        "x3.loc", "x3.scale", "phi12", "phi13", "phi23", "rho12", "rho13", "rho23"
    )  # fmt: skip
    np.testing.assert_allclose(errors.estimate, named(theta), rtol=1e-9)
    np.testing.assert_allclose(errors.standard_error, expected, rtol=1e-4)


def test_intervals_cover_under_strong_dependence(batch):
    errors = batch[2][: COUNT // 3]
    truth = [0, 1] * 3 + [*STRONG, np.prod(STRONG), *rho_of(*STRONG)]
    covered = (errors.lower <= truth) & (errors.upper >= truth)
    assert covered.mean(0).min() > 0.9 and 0.93 < covered.mean() < 0.97


def test_intervals_cover_when_the_fit_takes_the_wrong_hub(batch):
    _, result, errors, _ = batch
    errors, hub = (
        errors[COUNT // 3 : COUNT],
        np.asarray(result.model.copula.hub)[COUNT // 3 : COUNT],
    )
    assert (hub != 0).mean() > 0.1
    for name, truth in zip(("phi12", "phi13", "phi23"), (*WEAK, np.prod(WEAK)), strict=True):
        assert 0.93 < ((errors[name].lower < truth) & (errors[name].upper > truth)).mean() < 0.995
    assert np.mean(["widened" in note for note in errors["phi13"].note]) > 0.99
    assert not any(errors["phi12"].note)
    assert np.isnan(errors["rho12"].standard_error).mean() > 0.99
    assert np.isfinite(errors["rho12"].estimate).all() and "read phi" in errors[0]["rho12"].note


def test_weights_count_rows_and_padding_is_ignored(batch):
    *_, errors, at = batch
    doubled, repeated, padded = (errors[at[name]].standard_error[:8] for name in SPECIAL[:3])
    np.testing.assert_allclose(doubled, repeated, rtol=1e-6)
    np.testing.assert_allclose(padded, 2**0.5 * repeated, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("nan", "did not converge: the data hold NaN"),
        ("identical", "did not converge: the copula ran"),
        ("swapped", "not the data and weights that were fitted"),
        ("light", "weights count rows"),
    ],
)
def test_a_bad_data_set_gives_nan_and_a_reason(batch, case, words):
    errors = batch[2][batch[3][case]]
    assert np.isnan([errors.standard_error, errors.lower, errors.upper]).all()
    assert all(words in note for note in errors.notes) and words in repr(errors)


def test_lookup_rows_and_table(batch):
    errors = batch[2]
    one = errors[0]["x2.scale"]
    assert one.estimate == errors["x2.scale"].estimate[0] == errors.estimate[0, 3]
    assert one.lower < one.estimate < one.upper and not one.is_angle and one.note == ""
    rows = json.loads(json.dumps(errors.to_rows(), allow_nan=False))
    assert rows[0][3] == one._asdict() and rows[batch[3]["nan"]][0]["lower"] is None
    assert "phi12" in errors and "x2.scale" in repr(errors[0]) and "604 more" in repr(errors)
    with pytest.raises(KeyError, match="use one of x1"):
        errors["kappa"]


@pytest.mark.slow
def test_joint_errors_invert_the_hessian_with_phases():
    phi = np.array([0.6j, 0.5 * np.exp(3.1j)])
    copula = tw.TWCC.from_phi(phi, hub=1, signs=(1, -1, 1))
    u = np.random.default_rng(0).uniform(0, TAU, (60, 500, 3))
    u[0] = copula.sample(jax.random.key(0), 500)
    # With uniform marginals IFM is already the joint MLE, and it compiles sooner.
    result = tw.fit(u, "uniform", dependence="rotated")
    result = result._replace(_estimator=replace(result._estimator, method="joint"))
    errors = jax.device_get(tw.standard_errors(result, u))
    errors, flat = errors[0], errors[1:]
    v = u[0] * [1, -1, 1]

    def log_likelihood(theta):
        # theta is |φ₁₂|, |φ₂₃| and their phases. The hub is put first.
        turned = np.stack([v[:, 1], v[:, 0] + theta[2], v[:, 2] - theta[3]], -1)
        return np.log(paper_density(turned, rho_of(*theta[:2]))).sum()

    chosen = [errors[name] for name in ("phi12", "phi23", "phase12", "phase23")]
    theta = [p.estimate for p in chosen]
    hessian = differences(lambda t: differences(log_likelihood, t, 1e-4), theta, 1e-4)
    expected = np.diag(np.linalg.inv(-hessian)) ** 0.5
    assert errors.method == "information" and [p.is_angle for p in chosen] == [0, 0, 1, 1]
    np.testing.assert_allclose([p.standard_error for p in chosen], expected, rtol=1e-4)
    assert max(abs(chosen[3].lower), chosen[3].upper) > np.pi
    # Independent angles have no phase, and every modulus may be 0.
    for i, j in PAIRS:
        phase = flat[f"phase{i + 1}{j + 1}"]
        lost = np.array(["whole circle" in note for note in phase.note])
        assert (flat[f"phi{i + 1}{j + 1}"].lower == 0).mean() > 0.88 and lost.mean() > 0.88
        np.testing.assert_allclose((phase.upper - phase.lower)[lost], TAU)
        assert np.isnan(phase.standard_error[lost]).all()


def test_one_marginal_in_float32_under_jit_and_its_level():
    x = np.random.default_rng(1).normal(3, 2, 200).astype(np.float32)
    result = tw.fit_marginal(x, "normal")
    errors = jax.jit(lambda result, x: tw.standard_errors(result, x, level=0.8))(result, x)
    assert errors.names == ("loc", "scale") and errors.lower.dtype == np.float32
    np.testing.assert_allclose(errors.standard_error, x.std() / np.sqrt([200, 400]), rtol=1e-4)
    expected = stats.norm.interval(0.8, x.mean(), x.std() / 200**0.5)
    np.testing.assert_allclose([errors["loc"].lower, errors["loc"].upper], expected, rtol=1e-5)
    for other in ({"data": x + 1}, {"data": x, "weights": np.full(200, 2)}):
        with pytest.raises(ValueError, match="not the data and weights that were fitted"):
            tw.standard_errors(result, **other)
    with pytest.raises(ValueError, match="batch shape"):
        tw.standard_errors(result, np.stack([x, x]))
    for level in (0, 95, "0.9", np.nan):
        with pytest.raises(ValueError, match="level must be"):
            tw.standard_errors(result, x, level=level)
    with pytest.raises(ValueError, match="result of a fit"):
        tw.standard_errors(result.model, x)


def test_an_edge_a_flat_marginal_and_a_saddle():
    rng = np.random.default_rng(2)
    x = np.stack([rng.vonmises(1, kappa, 300) for kappa in (20, 0, 0.6, 0.6)])
    x[1] = np.arange(300) * TAU / 305  # all but even
    result = jax.tree.map(np.array, tw.fit_marginal(x, "cardioid"))
    # The last fit is turned to face away from its data, where the likelihood curves upwards.
    result.model.loc[3] -= np.pi
    loc, r = result.model.loc[3], result.model.concentration[3]
    result.log_likelihood[3] = np.log((1 + 2 * r * np.cos(x[3] - loc)) / TAU).sum()
    errors = jax.device_get(tw.standard_errors(result, x))
    assert np.isnan(errors.standard_error[[0, 3]]).all() and np.isfinite(errors.upper[1:3]).all()
    notes = errors["loc"].note
    assert "edge" in notes[0] and "whole circle" in notes[1] and "positive definite" in notes[3]
    assert notes[2] == "" and errors["concentration"].lower[1] == 0


def test_fits_without_such_errors_are_refused():
    x = np.random.default_rng(3).uniform(0, TAU, (60, 3))
    cases = [
        (lambda: tw.fit_mnnts(x, 1), "same density"),
        (lambda: tw.fit_ar2(x[:, 0], "uniform"), "no sum over rows"),
        (lambda: tw.fit(x, "uniform", dependence="independent"), "no named parameter"),
        (lambda: tw.fit(x, "linear_nonparametric"), "use bootstrap"),
    ]
    for fit, words in cases:
        with pytest.raises(ValueError, match=words):
            tw.standard_errors(jax.eval_shape(fit), x)
