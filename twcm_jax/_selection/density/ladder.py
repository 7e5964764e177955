"""Mixtures of 1, 2, 4, ... components, each fitted to all but one fold and scored on that one.

One compiled program serves every count and fold. No mixture is refitted to all the rows: the mean
of the folds' fits has seen them all, and predicts better than a mean of refits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from twcm_jax._core.devices import tuned_jit
from twcm_jax._core.module import take
from twcm_jax._core.observations import normalised
from twcm_jax._fitting.em import prior
from twcm_jax._fitting.em.estimators import MixtureEM
from twcm_jax._fitting.em.rounding import Measured
from twcm_jax._fitting.em.summed import Summed
from twcm_jax._models.mixture import Mixture
from twcm_jax._selection.density import stacking
from twcm_jax._selection.density.rung import Rung, padded_folds, score

FITS = 6  # of each count; also the folds, if there are enough groups
# Iterations for one component and for many. With many, averaging gains far more than running each
# fit to its end does.
_MOST_STEPS, _FEWEST_STEPS = 60, 10
_LARGEST = 512
# The ladder ends after two counts in a row that earn less than this share of the stack.
_WORTHWHILE = 0.02
# A widened copy of a mixture adds this many typical variances to each component's own.
_WIDENING = 2.0


@dataclass(frozen=True)
class _Program:
    """One fit, and its widened copy."""

    step: Summed
    slots: int

    def __call__(
        self, data: Measured, held: Array, key: Array, used: Array
    ) -> tuple[Mixture, Array]:
        size, rows = len(self.step.families), data.rows
        # As many pseudo-rows as a scale matrix has entries.
        estimator = MixtureEM(self.step, self.slots, 1, _MOST_STEPS, 1e-5, size * (size + 1) / 2)
        weights = rows.weights.at[held].set(0)
        fitted = Measured(
            rows._replace(weights=normalised(weights)), data.log_cells, data.total * weights.sum()
        )
        limit = jnp.maximum(_FEWEST_STEPS, (_MOST_STEPS * used**-0.4).astype(used.dtype))
        mixture = take(estimator.runs(fitted, key, used, limit).best, 0)
        both = jax.tree.map(lambda *a: jnp.stack(a), mixture, self._widened(mixture))
        out = take(rows, held)
        return both, jax.lax.map(lambda each: score(self.step, each, out, used), both)

    def _widened(self, mixture: Mixture) -> Mixture:
        """A new group often lies a little off all the old ones. This allows for that."""
        centres, variances, correlations = jax.vmap(self.step.shape)(mixture.components)
        extra = _WIDENING * prior.typical(prior.Spreads(centres, variances, mixture.weights))[None]
        keep = jnp.sqrt(variances / (variances + extra))
        eye = jnp.eye(extra.size, dtype=bool)[None]
        correlations = jnp.where(eye, 1, correlations * keep[:, None] * keep[..., None])
        wide = jax.vmap(self.step.reshaped)(mixture.components, variances + extra, correlations)
        return mixture._replace(components=wide)


_compiled = cache(lambda program: tuned_jit(program.__call__, (), large=True))


def climb(
    key: Array, step: Summed, data: Measured, folds: list[np.ndarray], progress: tqdm
) -> list[Rung]:
    """The rungs, as far as they help. `folds` has the positions of each fold's rows."""
    weights, total = np.asarray(data.rows.weights), float(data.total)
    most = min(max(2, total / 8), 3 * total**0.5, _LARGEST)
    counts = [2**i for i in range(int(most).bit_length())]
    program = _compiled(_Program(step, counts[-1] * 3 // 2))
    padded, scored = padded_folds(folds), np.concatenate(folds)
    turns = folds * -(-FITS // len(folds))
    progress.reset((sum(counts) + counts[-1] * 3 // 2) * len(turns))

    def rungs(count: int) -> Iterator[Rung]:
        fits, logs = [], np.full((2, 1 + len(step.families), len(weights)), -np.inf)
        progress.set_description(f"{count} components" if count > 1 else "compiling")
        for i, held in enumerate(turns):
            own = jax.random.fold_in(key, count * len(turns) + i)
            found = program(data, padded[i % len(folds)], own, np.int32(count))
            both, values = jax.device_get(found)
            fits.append(take(both, np.s_[:, :count]))
            values = values[..., : len(held)] - np.log(len(turns) / len(folds))
            logs[..., held] = np.logaddexp(
                logs[..., held], np.where(np.isnan(values), -np.inf, values)
            )
            progress.update(count)
        for i in range(2):
            copies = [take(both, i) for both in fits]
            if np.isfinite(logs[i][:, scored]).all():
                yield Rung(count, copies, logs[i][:, scored])

    found: list[Rung] = []
    shares: np.ndarray = np.zeros(0)
    for count in counts:
        found += rungs(count)
        if found:
            each = stacking.quick(np.stack([rung.logs[0] for rung in found]), weights[scored])
            shares = np.bincount([rung.size for rung in found], each)
            if count > 4 and shares[count // 2 :].sum() < _WORTHWHILE:
                break
    # More fits pay best at the leading count. Their mean suits a larger count than one fit does.
    leader = int(shares.argmax()) if found else 1
    return found + list(rungs(leader * 3 // 2)) if leader > 1 else found
