"""Fill values: numbers such as -99.9 or 32767 that a file writes where it has no measurement.

Any of them could be a measurement too, so a spelling alone proves nothing. The rest of the column
must also show that the number does not belong.
"""

import numpy as np

_NINES = [
    float(f"{'9' * whole}.{'9' * fraction}")
    for whole in range(1, 11)
    for fraction in range(5)
    # In single precision 9999.9999 is 10000, which is an ordinary reading.
    if whole + fraction >= 3 and (whole, fraction) != (4, 4)
]
# The ends of the integer types, as they are or after a scale factor.
_LIMITS = [
    limit / scale
    for limit in (32766, 32767, 32768, 65534, 65535, 2**31 - 1, 2**32 - 1)
    for scale in (1, 10, 100, 1000)
]
_SHORT = [9, 9.9, 99, 127, 128, 254, 255, 990, 6999, 7999, 9990]
_REPEATED = [
    int(digit * n) / scale
    for digit in "5678"
    for n in range(3, 7)
    for scale in (1, 10)
    if n > 3 or digit > "5"
]
_NEAR_NINES = [10**n - less for n in range(3, 7) for less in (2, 3)]
_POWERS = [10**n for n in range(5, 15)]
# Without their sign these are common readings, such as a visibility of 10000 m.
_NEGATIVE = [-1, -100, -1000, -10000]
# The fills of floating-point types, such as 1e20 and 9.97e36, vary too much to list.
_HUGE = 1e15
_TELLING = [*_NINES, *_LIMITS, _HUGE]


def _among(x: np.ndarray, sizes: list[float]) -> np.ndarray:
    """A mask of the values that are one of these sizes, with either sign."""
    # A fill value may have passed through single precision.
    size, codes = np.minimum(np.abs(x), _HUGE).astype(np.float32), np.array(sizes, np.float32)
    # Matching the last 16 bits first is several times faster than searching for every value.
    found = np.isin(size.view(np.uint32) & 0xFFFF, codes.view(np.uint32) & 0xFFFF, kind="table")
    found[found] = np.isin(size[found], codes)
    return found


def telling(x: np.ndarray) -> np.ndarray:
    """A mask of the "telling" codes, such as -999, which a measurement seldom hits by chance."""
    return _among(x, _TELLING) | (x == -99)


def spelt_like_a_code(x: np.ndarray) -> np.ndarray:
    """A mask of the telling codes, and of those that are ordinary numbers too, like 99 and -1."""
    ordinary = [*_SHORT, *_REPEATED, *_NEAR_NINES, *_POWERS]
    return _among(x, _TELLING + ordinary) | np.isin(x, _NEGATIVE)


def far_fills(x: np.ndarray, *, below_99: bool = False) -> np.ndarray:
    """A mask of the codes that lie far from the rest of these finite values.

    ``below_99`` says that the quantity seldom comes near 99, which is then as telling as 999.
    """
    spelt = spelt_like_a_code(x)
    rest = x[~spelt]
    codes, counts = np.unique(x[spelt], return_counts=True)
    sure = telling(codes) | (below_99 & (np.abs(codes) == 99))
    if not len(rest):
        certain = (codes < -90) | (codes > 9000) | (below_99 & (codes > 90))
        return np.isin(x, codes[sure & certain])
    low, high = rest.min(), rest.max()
    size, largest, span = np.abs(codes), max(-low, high), high - low
    gap = np.maximum(low - codes, codes - high)
    # A code is beyond the rest by its size, and apart by a gap wider than their whole range.
    beyond, apart = size > 2.5 * largest, (gap > span) & (span > 0)
    found = sure & np.select(
        [size >= _HUGE, size > 900, size > 90],
        [size > 1000 * largest, beyond, beyond & ((span > 0) | (codes < 0) | below_99)],
        beyond & apart & (gap > 3 * span),
    )
    if len(rest) >= 10:
        found |= sure & apart & (size > 1.5 * largest) & (size > 90)
    if len(rest) >= 4:
        # A code may also be far smaller than the rest, as 99.9 is among pressures of 1013.
        remote = apart & (gap > 10 * span) & (gap > largest / 2)
        found |= remote & (sure | ((size > 1) & (len(rest) >= 10)))
    if low >= 0:
        # In a column of a hundred positive values, even a lone -9 is out of place.
        found |= (codes < 0) & (sure | (apart & ((codes < -60) | (len(rest) >= 100))))
    # A number such as 99 or -9 is often real, so it must also repeat or stand out much further.
    often = (codes < 0) & (counts >= 3) & (len(rest) >= 20)
    repeated = np.where(size > 90, beyond & (counts >= 2), often)
    found |= apart & (size > 1) & (repeated | ((size > 10 * largest) & (size > 90)))
    return np.isin(x, codes[found]) | _unlisted(x, spelt)


def _rounded(x: np.ndarray, decimals: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isclose(x, x.round(decimals), rtol=2e-7, atol=0)


def too_fine(x: np.ndarray) -> np.ndarray:
    """A mask of the telling codes that have more decimals than twenty or more other values."""
    sure = telling(x)
    codes = np.unique(x[sure])
    if not len(codes) or np.count_nonzero(~sure) < 20:
        return np.zeros(len(x), bool)
    for decimals in range(3):
        if (off := ~_rounded(codes, decimals)).any() and _rounded(x[~sure], decimals).all():
            return np.isin(x, codes[off])
    return np.zeros(len(x), bool)


def _unlisted(x: np.ndarray, spelt: np.ndarray) -> np.ndarray:
    """A mask of a code that is on no list: a number over 100 times the size of all the others.

    It must also repeat, or be the only negative value, since one outlier may be real.
    """
    size = np.where(spelt, 0, np.abs(x))
    top = size == size.max()
    others = x[~top & ~spelt]
    if len(others) < 3 or others.min() == others.max() or not size.any():
        return np.zeros(len(x), bool)
    marked = top.sum() >= 2 or (x[top][0] < 0 <= others.min())
    # Where most values are zero, as with rain, the others say little about the scale.
    scaled = np.count_nonzero(others) >= 3
    return top & (marked and scaled and size.max() > 100 * np.abs(others).max())


def spikes(x: np.ndarray) -> np.ndarray:
    """A mask of the negative codes that come far more often than the values around them."""
    negative = x[x < 0]
    # An ordinary number such as -1 is suspect only as the one negative value.
    alone = len(negative) and negative.min() == negative.max()
    suspects = np.unique(negative[spelt_like_a_code(negative) if alone else telling(negative)])
    if not len(suspects):
        return np.zeros(len(x), bool)
    values, counts = np.unique(x, return_counts=True)
    found = []
    for i in np.searchsorted(values, suspects):
        around = np.r_[counts[max(i - 10, 0) : i], counts[i + 1 : i + 11]]
        if len(around) < 10:
            continue
        # Below a column's lowest value, a wide gap is as much evidence as a high count.
        cut_off = alone and counts[0] >= 3 and values[1] - values[0] > values[10] - values[1]
        if cut_off or counts[i] >= 5 * around.max():
            found.append(values[i])
    return np.isin(x, found)
