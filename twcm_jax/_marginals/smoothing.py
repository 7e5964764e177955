"""Weighted mid-ranks, and a kernel density estimate on a grid.

Both see tied rows as one value with their total weight, so a row of weight 2 is exactly two rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._numerics.precision import eps

CELLS = 512
# The Gaussian kernels' standard deviations, in cells. The widest is all but flat.
_WIDTHS = 2.0 ** np.arange(-1, 9)
# The share of the mass that is spread evenly, so that no new point is impossible.
_FLOOR = 1e-4


class Ranks(NamedTuple):
    middle: Array  # for each row, the weight below it plus half of that tied with it
    tied: Array  # for each row, the weight of its value
    step: Array  # the smallest gap between two values: the step to which they were rounded


def rank(keys: Array, weights: Array) -> Ranks:
    ordered, order = lax.sort_key_val(keys, jnp.arange(len(keys), dtype=jnp.int32))
    groups = jnp.pad(ordered[1:] != ordered[:-1], (1, 0)).cumsum(dtype=jnp.int32)
    groups = jnp.zeros_like(groups).at[order].set(groups, unique_indices=True)
    tied = jnp.zeros_like(weights).at[groups].add(weights)
    step = jnp.where(ordered[1:] != ordered[:-1], jnp.diff(ordered), jnp.inf).min(initial=jnp.inf)
    return Ranks((tied.cumsum() - tied / 2)[groups], tied[groups], step)


def smooth(q: Array, weights: Array, tied: Array, steps: Array, periodic: bool) -> Array:
    """The mass of each cell, from values in [0, 1] whose weights sum to 1.

    The kernel is a mixture of Gaussians, in the proportions that best predict each value from the
    others. One bandwidth chosen that way is ruled by outliers; in a mixture they get a wide part of
    their own. A value is left out with all its ties, or rounded data would get a spike at each.
    `steps` holds the width of each value's rounding interval.
    """
    position = q * CELLS - 0.5
    share = position - jnp.floor(position)
    low = jnp.floor(position).astype(jnp.int32)
    bins = [(low % CELLS, 1 - share), ((low + 1) % CELLS, share)]
    counts = jnp.zeros_like(weights, shape=CELLS)
    for cell, part in bins:
        counts = counts.at[cell].add(weights * part)

    # A linear variable's kernels reflect at the ends, which is a periodic problem twice as long.
    counts = counts if periodic else jnp.concatenate([counts, counts[::-1]])
    kernels = _kernels(len(counts))
    spectra = np.fft.rfft(kernels).real.astype(q.dtype)
    estimates = jnp.fft.irfft(jnp.fft.rfft(counts)[None] * spectra)[:, :CELLS]
    table = jnp.asarray(kernels, q.dtype)

    def image(nearest: Any, middle: Any, furthest: Any) -> Array:
        """A value's own part in the estimate at that value, which leaving it out must remove.

        It is shared between two cells, so the kernel is needed at three distances.
        """
        a, b = (part[None] for _, part in bins)
        return a * a * table[:, nearest] + 2 * a * b * table[:, middle] + b * b * table[:, furthest]

    own = image(*np.array([[0], [1], [0]]))
    if not periodic:
        own += image(*(2 * low + k for k in (1, 2, 3)))
    seen = sum(estimates[:, cell] * part[None] for cell, part in bins)
    # Leaving out a rounded value leaves a hole, which alone would favour very wide kernels. This
    # makes up for the kernel's share in the hole, unless it is narrow enough to show ripples.
    outside = jnp.maximum(1 - own * (steps * CELLS)[None], 0.45)
    # The floor also covers the rounding that the subtraction leaves.
    others = jnp.maximum(seen - tied[None] * own, 0) / outside + (_FLOOR / CELLS + eps(q) * seen)

    def improve(_: Any, mix: Array) -> Array:
        """A step of EM. The likelihood is concave in the proportions, and flat near its top."""
        predicted = jnp.matmul(mix, others, precision="highest")
        return mix * jnp.matmul(others, weights / predicted, precision="highest")

    mix = lax.fori_loop(0, 100, improve, jnp.full_like(estimates[:, 0], 1 / len(_WIDTHS)))
    masses = jnp.maximum((mix[:, None] * estimates).sum(0), 0)
    return (1 - _FLOOR) * masses / masses.sum() + _FLOOR / CELLS


def _kernels(period: int) -> np.ndarray:
    """Each width's wrapped Gaussian, by distance in cells."""
    distances = np.arange(period)[:, None] + period * np.arange(-4, 4)
    kernels = np.exp(-0.5 * (distances / _WIDTHS[:, None, None]) ** 2).sum(-1)
    return kernels / kernels.sum(-1, keepdims=True)
