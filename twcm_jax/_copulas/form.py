"""Which copula to fit, from a user's options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from jax import Array

from twcm_jax._copulas.copula import COPULAS, Copula
from twcm_jax._copulas.folding import Fold, parse_fold
from twcm_jax._copulas.independence import Independence
from twcm_jax._core.arrays import require_choice
from twcm_jax._core.coordinates import Coordinate

DEFAULT = "wrapped_cauchy"


def resolve_copula(copula: object, size: int) -> type[Copula]:
    """The class for a family given by its name or as a class."""
    if isinstance(copula, str) and copula in COPULAS:
        copula = COPULAS[copula]._for_size(size)
    if not (isinstance(copula, type) and issubclass(copula, Copula)) or copula is Copula:
        known = ", ".join(sorted(COPULAS))
        raise ValueError(f"unknown copula {copula!r}; use a subclass of Copula, or one of {known}")
    copula._checked_size(size)
    return copula


def kinds_of(family: type[Copula]) -> tuple[str, ...]:
    """The values of `dependence` that go with a family, simplest first."""
    return Independence._kinds + family._kinds


def checked_fold(family: type[Copula], fold: object, circular: Sequence[bool]) -> Fold:
    """`parse_fold`, for this family. Folding does nothing to independent variables."""
    flags = parse_fold(fold, circular)
    if issubclass(family, Independence):
        return ()
    if flags and family.coordinate != Coordinate.ANGLE:
        raise ValueError(f"{family.__name__} keeps each variable's ends apart, so it needs no fold")
    if flags and len(flags) not in family._folds:
        raise ValueError(
            f"{family.__name__} cannot be folded with {len(flags)} variables; the wrapped Cauchy "
            'copula can with two or three, and the Gaussian copula (copula="gaussian") keeps the '
            "ends apart with any number"
        )
    return flags


@dataclass(frozen=True)
class Form:
    """Everything about a copula but its parameters and discrete choices. It can key a `jit`."""

    family: type[Copula]
    size: int
    dependence: str
    fold: Fold = ()

    @classmethod
    def parse(cls, copula: object, dependence: str, fold: object, circular: Sequence[bool]) -> Self:
        size = len(circular)
        family = resolve_copula(copula, size)
        require_choice(dependence, kinds_of(family), "dependence")
        family = Independence._for_size(size) if dependence in Independence._kinds else family
        return cls(family, size, dependence, checked_fold(family, fold, circular))

    @classmethod
    def independent(cls, size: int) -> Self:
        return cls(Independence._for_size(size), size, Independence.dependence)

    @property
    def is_independent(self) -> bool:
        return issubclass(self.family, Independence)

    @property
    def num_params(self) -> int:
        return self.family._count_params(self.size, self.dependence)

    @property
    def log_charts(self) -> float:
        """The log of the number of ways to make the discrete choices."""
        return math.log(self.family._count_charts(self.size, self.dependence, self.fold))

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return self.family._coordinates(self.size, self.fold)

    @property
    def name(self) -> str:
        """The value of `copula=` that gives this family. Independence goes with the default."""
        names = (
            name for name, named in COPULAS.items() if named._for_size(self.size) is self.family
        )
        return next(names, DEFAULT if self.is_independent else self.family.name)

    def describe(self, columns: Sequence[str]) -> str:
        """As in "rotated, folded height"."""
        one_kind = len(self.family._kinds) == 1 and not self.is_independent
        folded = [name for name, flag in zip(columns, self.fold, strict=False) if flag]
        which = "" if len(folded) == self.size else " " + " and ".join(folded)
        return (self.name if one_kind else self.dependence) + f", folded{which}" * bool(folded)

    def blank(self, like: Array) -> Copula:
        """A copula of this form, in the dtype of the scalar `like`."""
        return self.family._blank(self.size, self.dependence, like)
