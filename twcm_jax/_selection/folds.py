"""Cross-validation as weights, so that every fold is one more data set of a batch."""

from typing import Any

import numpy as np


def split(weights: np.ndarray, folds: int, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """Weights to fit with and weights to score with, each of shape (1 + folds, ..., n).

    The first of each is `weights` itself. With no `groups`, the folds are runs of consecutive rows.
    There are no more folds than groups.
    """
    if not folds:
        return weights[None], weights[None]
    # Bad weights are left for the fit to report.
    mass = np.where(np.isfinite(weights) & (weights > 0), weights, 0).astype(float)
    if groups is None:
        total = np.maximum(mass.sum(-1, keepdims=True), np.finfo(float).tiny)
        labels = np.minimum((mass.cumsum(-1) - mass / 2) / total * folds // 1, folds - 1)
    else:
        labels = _deal(mass, folds, groups)
        folds = int(labels[mass > 0].max(initial=0)) + 1
        if folds < 2:
            raise ValueError("groups must name at least 2 groups, so that one can be held out")
    out = [labels == fold for fold in range(folds)]
    train = np.stack([weights, *(np.where(mask, 0, weights) for mask in out)])
    return train, np.stack([weights, *(np.where(mask, weights, 0) for mask in out)])


def _deal(mass: np.ndarray, folds: int, groups: Any) -> np.ndarray:
    """Deal whole groups to the folds, largest first and to and fro, which keeps them even."""
    groups = np.asarray(groups)
    groups = groups.astype(str) if groups.dtype == object else groups
    if groups.shape not in (mass.shape, mass.shape[-1:]):
        raise ValueError(
            f"groups must have a label for each row, so shape {mass.shape}, but has shape "
            f"{groups.shape}"
        )
    groups, labels = np.broadcast_to(groups, mass.shape), np.empty(mass.shape, int)
    for index in np.ndindex(mass.shape[:-1]):
        codes = np.unique(groups[index], return_inverse=True)[1]
        place = np.argsort(np.argsort(-np.bincount(codes, mass[index]), kind="stable"))
        place %= 2 * folds
        labels[index] = np.minimum(place, 2 * folds - 1 - place)[codes]
    return labels
