"""The held-out study's competitors from outside the TWCM family.

Each is fitted to the rows that have weight, and gives the log-density of the test rows.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpyro.distributions import SineBivariateVonMises
from scipy import optimize, special, stats

import twcm_jax as tw

TAU = 2 * np.pi
_CUTS = (np.arange(24) + 0.013) / 24  # just off any lattice that rounded data may lie on


def _levels(marginals: Sequence[Any], x: np.ndarray) -> np.ndarray:
    return np.stack([m.cdf(column) for m, column in zip(marginals, x.T, strict=True)], -1)


def independent(marginals: Sequence[Any], x: np.ndarray) -> np.ndarray:
    return sum(np.asarray(m.log_prob(column)) for m, column in zip(marginals, x.T, strict=True))


def gaussian_copula(marginals: Sequence[Any], train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The correlations are the MLE. An angle must be cut somewhere, and that is fitted too."""
    levels = _levels(marginals, train)

    def scores(levels: np.ndarray, cuts: Any) -> np.ndarray:
        turned = np.where(np.asarray(cuts) == 0, levels, (levels - cuts) % 1)
        return special.ndtri(np.clip(turned, 1e-12, 1 - 1e-12))

    def correlation(free: np.ndarray) -> np.ndarray:
        factor = np.array([[1, 0, 0], [free[0], 1, 0], [free[1], free[2], 1]])
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return factor @ factor.T

    def fit(cuts: Any) -> Any:
        z = scores(levels, cuts)
        moments = z.T @ z / len(z)

        def loss(free: np.ndarray) -> float:
            matrix = correlation(free)
            excess = np.trace(np.linalg.solve(matrix, moments) - moments)
            return np.linalg.slogdet(matrix)[1] + excess

        return optimize.minimize(loss, np.zeros(3))

    # Every triple of cuts is screened by its pairs' correlations, and the best are fitted.
    options = [np.append(0, _CUTS) if m.circular else np.zeros(1) for m in marginals]
    z = [scores(levels[:, [i]], cuts[None]) for i, cuts in enumerate(options)]
    a, b, c = ((z[i].T @ z[j] / len(train)) ** 2 for i, j in itertools.combinations(range(3), 2))
    promise = (a[:, :, None] + b[:, None, :] + c[None, :, :]).ravel()
    grid = list(itertools.product(*options))
    cuts = min([grid[0], *(grid[i] for i in np.argsort(-promise)[:30])], key=lambda c: fit(c).fun)
    held = scores(_levels(marginals, test), cuts)
    joint = stats.multivariate_normal(cov=correlation(fit(cuts).x)).logpdf(held)
    return independent(marginals, test) + joint - stats.norm.logpdf(held).sum(1)


def mnnts(
    marginals: Sequence[Any], data: np.ndarray, fit: np.ndarray, check: np.ndarray, test: np.ndarray
) -> tuple[np.ndarray, int]:
    """Also gives the degree, which rises until the folds' score stops improving.

    A linear variable becomes an angle through its marginal's CDF.

    Args:
        fit, check: weights for all the training rows and then for each fold, to fit and to score.
    """
    linear = np.array([not m.circular for m in marginals])
    angles, held = (np.where(linear, TAU * _levels(marginals, x), x) for x in (data, test))
    best, chosen = -np.inf, None
    for degree in (1, 2, 3, 4, 6, 8):
        if 2 * (degree + 1) ** 3 > (fit > 0).sum(1).min():
            break
        models = tw.fit_mnnts(angles, degree, weights=fit).model
        score = (np.asarray(models.log_prob(angles[:, None])).T * check)[1:].sum()
        if score < best:
            break
        best, chosen = score, (models[0], degree)
    stretch = sum(marginals[i].log_prob(test[:, i]) + np.log(TAU) for i in np.flatnonzero(linear))
    return np.asarray(chosen[0].log_prob(held) + stretch), chosen[1]


def sine_von_mises(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """NumPyro's `SineBivariateVonMises` for the pair that fits best, times a von Mises."""
    alone = [stats.vonmises.fit(x, fscale=1)[:2] for x in train.T]

    def attempt(third: int) -> tuple[float, np.ndarray]:
        pair = [i for i in range(3) if i != third]
        (kappa1, loc1), (kappa2, loc2) = (alone[i] for i in pair)
        value, parameters = _fit_sine(train[:, pair], [loc1, loc2, np.log(kappa1), np.log(kappa2)])
        law = SineBivariateVonMises(*parameters, validate_args=False)
        # NumPyro's normaliser is a truncated series, which fails for very concentrated angles.
        held = law.log_prob(test[:, pair]) + law.norm_const - _log_normaliser(*parameters[2:])
        other = stats.vonmises(*alone[third]).logpdf
        return value + other(train[:, third]).mean(), np.asarray(held) + other(test[:, third])

    return max(map(attempt, range(3)), key=lambda found: found[0])[1]


def _log_normaliser(kappa1: float, kappa2: float, correlation: float) -> float:
    """The second angle integrates to a Bessel function, and the first by the midpoint rule."""
    angle = (np.arange(2048) + 0.5) * np.pi / 2048
    size = np.hypot(kappa2, correlation * np.sin(angle))
    terms = kappa1 * np.cos(angle) + size + np.log(special.i0e(size))
    return special.logsumexp(terms) + np.log(TAU**2 / len(angle))


def _fit_sine(x: np.ndarray, start: Sequence[float]) -> tuple[float, list[float]]:
    e = np.exp(1j * x)
    means, both, between = e.mean(0), e.prod(1).mean(), (e[:, 0] / e[:, 1]).mean()

    def unpack(free: np.ndarray) -> list[float]:
        kappas = np.exp(np.clip(free[2:4], -20, 14))
        return [*free[:2], *kappas, free[4] * np.sqrt(kappas.prod())]

    def loss(free: np.ndarray) -> float:
        _, _, kappa1, kappa2, correlation = unpack(free)
        a, b = np.exp(-1j * free[:2])
        sines = (between * a / b - both * a * b).real / 2
        mean = kappa1 * (means[0] * a).real + kappa2 * (means[1] * b).real + correlation * sines
        return _log_normaliser(kappa1, kappa2, correlation) - mean

    # Beyond ±1 the density has two modes.
    starts = [[*start, r] for r in (-2.0, 0.0, 2.0)]
    found = min((optimize.minimize(loss, s, jac="3-point") for s in starts), key=lambda f: f.fun)
    return -found.fun, unpack(found.x)
