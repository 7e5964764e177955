"""What a search over models may try, from a user's options."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from twcm_jax._fitting.engine.step import Families
from twcm_jax._marginals.marginal import resolve_family

# By whether the column is an angle.
_DEFAULTS = {
    True: ("uniform", "von_mises", "wrapped_cauchy", "cardioid", "kato_jones"),
    False: ("normal", "log_normal", "gamma", "weibull"),
}
# The family that best covers a column with several modes says little about the shape of each.
_COMPONENT_ANGLES = ("von_mises", "wrapped_cauchy")


def as_list(value: Any, name: str) -> list[Any]:
    """An option that is one value or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = list(value) if several and getattr(value, "ndim", True) else [value]
    if not values:
        raise ValueError(f"{name} must name at least one candidate")
    return values


def parse_pools(
    marginals: Any, circular: Any, known: Sequence[bool] | None
) -> tuple[list[Families], list[Families | None]]:
    """Each column's candidate families; and those for a mixture, or None for the column's best.

    Args:
        circular: which columns the user says are angles, if that was said.
        known: which columns the data say are angles, if they do.
    """
    if isinstance(marginals, str) or not isinstance(marginals, Sequence):
        marginals = [marginals] * 3
    if len(marginals) != 3:
        raise ValueError(
            f"marginals must have an entry for each of the 3 columns, but has {len(marginals)}; "
            "to give every column the same candidates, pass [candidates] * 3"
        )
    flags = known if circular is None else _parse_flags(circular)
    pools: list[Families] = []
    for_mixtures: list[Families | None] = []
    for i, entry in enumerate(marginals):
        if entry is None:
            if flags is None:
                raise ValueError(
                    f"cannot tell whether column {i} is an angle; pass circular=, such as "
                    "circular=(True, True, False), or name its marginals"
                )
            pools.append(_resolve(_DEFAULTS[flags[i]]))
            for_mixtures.append(_resolve(_COMPONENT_ANGLES) if flags[i] else None)
            continue
        pool = _resolve(as_list(entry, f"marginals[{i}]"))
        if len({family.circular for family in pool}) > 1:
            raise ValueError(
                f"the candidates for column {i} mix circular and linear families, whose "
                "likelihoods cannot be compared"
            )
        if circular is not None and flags is not None and pool[0].circular != flags[i]:
            raise ValueError(
                f"circular says that column {i} is {'' if flags[i] else 'not '}an angle, but "
                f"{pool[0].name} is a {'linear' if flags[i] else 'circular'} family"
            )
        pools.append(pool)
        for_mixtures.append(pool)
    return pools, for_mixtures


def aligned(ranked: Sequence[Families]) -> list[Families]:
    """A triple for each family, given each column's families from best to worst. The columns that
    may take it do, and the others keep their best. These are the rows of the paper's Table 1.
    """
    rivals = [family for pool in ranked if len(pool) > 1 for family in pool]
    triples = [tuple(f if f in pool else pool[0] for pool in ranked) for f in rivals]
    return list(dict.fromkeys(triples)) or [tuple(pool[0] for pool in ranked)]


def _resolve(names: Iterable[Any]) -> Families:
    return tuple(dict.fromkeys(map(resolve_family, names)))


def _parse_flags(circular: Any) -> list[bool]:
    flags = np.asarray(circular, object)
    # Whole numbers could be flags or the indices of columns.
    if flags.shape not in ((), (3,)) or not all(isinstance(f, bool | np.bool_) for f in flags.flat):
        raise ValueError(f"circular must be True or False, or 3 of those; got {circular!r}")
    return [bool(flag) for flag in np.broadcast_to(flags, 3)]
