"""Rank-normalised R-hat and bulk effective sample size, for draws of shape (chains, draws).

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ does.
"""

import numpy as np
from numpyro import diagnostics
from scipy import special, stats


def about_mean(angles: np.ndarray, axis: int) -> np.ndarray:
    """Angles moved by whole turns to within π of their mean direction, so that ±π is no gap."""
    mean = np.angle(np.exp(1j * angles).mean(axis, keepdims=True))
    return (angles - 2 * np.pi * np.round((angles - mean) / (2 * np.pi))).astype(angles.dtype)


def _scores(draws: np.ndarray) -> np.ndarray:
    """The normal scores of the ranks, with each chain cut in two."""
    half = draws.shape[1] // 2
    draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(draws, axis=None).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def r_hat(draws: np.ndarray) -> float:
    """The worse of the bulk's and the tails'. It is NaN if the draws never move."""
    if not np.isfinite(draws).all():
        return np.nan
    with np.errstate(all="ignore"):
        bulk, tails = (
            diagnostics.gelman_rubin(_scores(x)) for x in (draws, abs(draws - np.median(draws)))
        )
    return float(np.fmax(bulk, tails)) if np.ptp(draws) else np.nan


def ess(draws: np.ndarray) -> float:
    if not (np.isfinite(draws).all() and np.ptp(draws)):
        return np.nan
    with np.errstate(all="ignore"):
        size = float(diagnostics.effective_sample_size(_scores(draws)))
    # Antithetic chains can make the estimate huge or negative, hence the usual cap.
    cap = draws.size * np.log10(draws.size)
    return cap if size < 0 else min(size, cap)
