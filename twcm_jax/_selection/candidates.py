"""What a search over models may try, from a user's options."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from twcm_jax._copulas.folding import Fold, parse_fold
from twcm_jax._copulas.form import Form, kinds_of, resolve_copula
from twcm_jax._core.arrays import require_choice
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._marginals.marginal import resolve_family

# By whether the column is an angle.
_DEFAULTS = {
    True: ("uniform", "von_mises", "wrapped_cauchy", "cardioid", "kato_jones"),
    False: ("normal", "log_normal", "gamma", "weibull"),
}
# The family that best covers a column with several modes says little about the shape of each.
_COMPONENT_ANGLES = ("von_mises", "wrapped_cauchy")
# An angle is folded unasked only if the quarter turn opposite its mean holds less than this share.
_MOST_OPPOSITE = 0.01


def as_list(value: Any, name: str) -> list[Any]:
    """An option that is one value or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = list(value) if several and getattr(value, "ndim", True) else [value]
    if not values:
        raise ValueError(f"{name} must name at least one candidate")
    return values


def parse_pools(
    marginals: Any, size: int, circular: Any, known: Sequence[bool] | None
) -> tuple[list[Families], list[Families | None]]:
    """Each column's candidate families; and those for a mixture, or None for the column's best.

    Args:
        circular: which columns the user says are angles, if that was said.
        known: which columns the data say are angles, if they do.
    """
    if isinstance(marginals, str) or not isinstance(marginals, Sequence):
        marginals = [marginals] * size
    if len(marginals) != size:
        raise ValueError(
            f"marginals must have an entry for each of the {size} columns, but has "
            f"{len(marginals)}; to give every column the same candidates, pass "
            f"[candidates] * {size}"
        )
    flags = known if circular is None else parse_flags(circular, size)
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


def parse_forms(
    copula: Any, dependence: Any, folds: Sequence[object], circular: Sequence[bool], optional: bool
) -> list[Form]:
    """The copulas to try, simplest first. `dependence` is None for every kind that a family has.

    If the `folds` are `optional`, a family that cannot be folded goes without.
    """
    families = [resolve_copula(entry, len(circular)) for entry in as_list(copula, "copula")]
    known = list(dict.fromkeys(kind for family in families for kind in kinds_of(family)))
    asked = known if dependence is None else as_list(dependence, "dependence")
    for kind in asked:
        require_choice(kind, known, "dependence")
    some_fold = any(len(circular) in family._folds for family in families)
    forms: dict[object, Form] = {}
    for fold, family in itertools.product(folds, families):
        plain = len(circular) not in family._folds and (optional or some_fold)
        for kind in (kind for kind in kinds_of(family) if kind in asked):
            form = Form.parse(family, kind, False if plain else fold or False, circular)
            # Folding can leave no sign to choose, and two kinds are then one model.
            forms.setdefault((form.family, form.fold, form.num_params, form.log_charts), form)
    return list(forms.values())


def likely_folds(data: np.ndarray, weights: np.ndarray, circular: Sequence[bool]) -> list[Fold]:
    """No fold; the linear variables; and those with the angles that have two distinct ends."""
    weights = np.where(np.isfinite(data) & (weights[..., None] > 0), weights[..., None], 0)
    points = np.exp(1j * np.where(weights > 0, data, 0))
    mean = (weights * points).sum(-2, keepdims=True)
    opposite = abs(np.angle(points * mean.conj())) > 0.75 * np.pi
    rows = tuple(range(weights.ndim - 1))
    open_ended = (weights * opposite).sum(rows) < _MOST_OPPOSITE * weights.sum(rows)
    options = (False, "linear", (open_ended | ~np.array(circular)).tolist())
    return list(dict.fromkeys(parse_fold(option, circular) for option in options))


def aligned(ranked: Sequence[Families]) -> list[Families]:
    """A family for every column, once for each family, given each column's families from best to
    worst. The columns that may take it do, and the others keep their best. These are the rows of
    the paper's Table 1.
    """
    rivals = [family for pool in ranked if len(pool) > 1 for family in pool]
    choices = [tuple(f if f in pool else pool[0] for pool in ranked) for f in rivals]
    return list(dict.fromkeys(choices)) or [tuple(pool[0] for pool in ranked)]


def _resolve(names: Iterable[Any]) -> Families:
    return tuple(dict.fromkeys(map(resolve_family, names)))


def parse_flags(circular: Any, size: int) -> list[bool]:
    flags = np.asarray(circular, object)
    # Whole numbers could be flags or the indices of columns.
    if flags.shape not in ((), (size,)) or not all(
        isinstance(f, bool | np.bool_) for f in flags.flat
    ):
        raise ValueError(f"circular must be True or False, or {size} of those; got {circular!r}")
    return [bool(flag) for flag in np.broadcast_to(flags, size)]
