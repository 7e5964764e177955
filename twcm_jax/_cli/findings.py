"""A fit's dependence in plain words."""

import math
from itertools import combinations
from typing import NamedTuple

from twcm_jax._cli.estimates import Row
from twcm_jax._cli.labels import Labels

# The parameters that measure a pair's link, and the sizes from which it is moderate and strong.
# The two scales' thresholds stand for about the same mutual information.
_SCALES = {"phi": (0.25, 0.5), "correlation": (0.35, 0.66)}


class Finding(NamedTuple):
    words: str
    figure: str
    size: float
    clear: bool  # whether its interval leaves out 0, or it has no interval


def findings(fit: Row, component: int, fold: list[str], labels: Labels) -> list[Finding]:
    """One for each pair of variables, strongest first."""
    own = [row for row in fit["parameters"] if row["component"] == component]
    rows = {(row["parameter"], *row["columns"]): row for row in own}
    copulas, found = fit["copulas"], []
    signs = copulas[component]["signs"] if copulas else [1] * len(labels.names)
    for (i, a), (j, b) in combinations(enumerate(labels.variables), 2):
        name = next((name for name in _SCALES if (name, a.name, b.name) in rows), None)
        if name is None:
            continue
        row, phase = rows[name, a.name, b.name], rows.get(("phase", a.name, b.name))
        turn = 0.0 if phase is None else phase["estimate"]
        turn = math.radians(turn) if phase and phase["units"] == "degrees" else turn
        agreement = math.copysign(1, row["estimate"]) * math.cos(turn)
        ends = [name == "correlation" or variable.name in fold for variable in (a, b)]
        angles = [variable.units is not None for variable in (a, b)]
        verb = _verb(ends, angles, signs[i] == signs[j], agreement)
        size = abs(row["estimate"])
        degree = ("weakly", "moderately", "strongly")[sum(size >= least for least in _SCALES[name])]
        clear = not row["lower"] <= 0 <= row["upper"]
        words = f"{b.name} {verb.format(a.name)}, {degree}"
        words = words if clear else f"{a.name} and {b.name} show no clear link"
        found.append(Finding(words, f"{name} {with_interval(row)}", size, clear))
    return sorted(found, key=lambda finding: (not finding.clear, -finding.size))


def _verb(ends: list[bool], angles: list[bool], together: bool, agreement: float) -> str:
    """How one variable moves with another.

    Args:
        ends: whether the copula keeps each one's ends apart.
        together: whether their signs are the same.
        agreement: the cosine of the angle between their coordinates, where these are most likely.
    """
    in_step = agreement > 0.7
    if all(ends) and abs(agreement) > 0.7:
        return "rises with {}" if in_step else "falls as {} rises"
    if all(angles) and not any(ends):
        return ("follows {}" if in_step else "turns with {}") if together else "turns against {}"
    if not any(angles) and not any(ends) and in_step:
        return "rises with {}" if together else "falls as {} rises"
    return "varies with {}"


def with_interval(row: Row) -> str:
    interval = "" if math.isnan(row["lower"]) else f" ({row['lower']:z.2f} to {row['upper']:z.2f})"
    return f"{row['estimate']:z.2f}{interval}"
