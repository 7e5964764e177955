"""Weights for several densities, chosen to maximise their mixture's held-out likelihood."""

import numpy as np

_ITERATIONS = 150
_RESAMPLES = 16
# A candidate with less weight than this is dropped.
_LIGHTEST = 0.002
# The most components that a stack keeps, which bounds the time that it takes to score a row.
_MOST_COMPONENTS = 4608


def _solve(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """EM for the weights of densities (m, n), once for each row of `weights` (r, n)."""
    weights = (weights / weights.sum(1, keepdims=True)).astype(ratios.dtype)
    shares = np.full((len(weights), len(ratios)), 1 / len(ratios), ratios.dtype)
    for _ in range(_ITERATIONS):
        shares = np.maximum(shares * ((weights / (shares @ ratios)) @ ratios.T), 1e-8)
    return shares / shares.sum(1, keepdims=True, dtype=float)


def _ratios(logs: np.ndarray) -> np.ndarray:
    # The floor keeps the products clear of subnormal numbers, which are slow.
    return np.exp(np.maximum(logs - logs.max(0), -40)).astype(np.float32)


def mixed(logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The log-density of the mixture, for shares of shape (m, 1) or (m, n)."""
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(logs + np.log(shares))


def quick(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The best shares for held-out log-densities of shape (m, n)."""
    return _solve(_ratios(logs), weights[None])[0]


def stack(
    logs: np.ndarray, sizes: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Shares for candidates with `sizes` components, which are 0 for those not worth keeping.

    They are the mean over a Bayesian bootstrap of the groups. With few groups, that keeps some
    weight on what would be best if the next group were like any one of them.
    """
    chances = np.random.default_rng(0).exponential(size=(_RESAMPLES, groups.max() + 1))
    resampled, kept = chances[:, groups] * weights[None], np.arange(len(logs))
    while True:
        ratios = _ratios(logs[kept])
        shares = _solve(ratios, resampled).mean(0)
        if (shares < _LIGHTEST).any():
            kept = kept[shares >= _LIGHTEST]
        elif sizes[kept].sum() > _MOST_COMPONENTS and len(kept) > 1:
            parts = shares[:, None] * ratios
            rest = np.maximum(1 - parts / parts.sum(0), 1e-12) / (1 - shares[:, None])
            kept = np.delete(kept, np.argmin(-np.log(rest) @ weights / sizes[kept]))
        else:
            return np.bincount(kept, shares, len(logs))


def nested(logs: np.ndarray, weights: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """For each row, shares (m, n) chosen without its fold, so that they score it fairly."""
    labels, folds = np.unique(folds, return_inverse=True)
    others = (folds[None] != np.arange(len(labels))[:, None]) | (len(labels) == 1)
    return _solve(_ratios(logs), others * weights[None])[folds].T
