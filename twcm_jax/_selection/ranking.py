"""The outcome of a search over models, and its table."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from twcm_jax._copulas.form import Form
from twcm_jax._core.text import table
from twcm_jax._fitting.engine.result import FitResult

CRITERIA = {"aic": "AIC", "bic": "BIC", "held_out": "held-out log-likelihood"}


class Standing(Enum):
    """Whether a candidate may win."""

    ELIGIBLE = auto()
    CHANCE = auto()  # its dependence is no better than chance
    FAILED = auto()  # its search did not converge, or it gives a row no density
    SKIPPED = auto()  # the data do not suit it


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """One row of a `Selection`. For a batch, the figures are sums over its data sets.

    Attributes:
        marginals: the families' names; only one, in the ranking of a single column.
        copula: the name of the copula's family.
        dependence: its kind of dependence, as in `fit`.
        fold: for each variable, whether it is folded.
        num_components: 1, or the size of the mixture.
        log_likelihood: that of its fit to all the rows.
        aic: Akaike's criterion, before the charge for the search.
        bic: the Bayesian criterion, before that charge.
        num_params: the number of continuous parameters, for one data set.
        held_out: the cross-validated log-likelihood, or NaN if that was not the criterion.
        score: what it was ranked by; lower is better. That is AIC or BIC plus the charge for the
            search over hubs and signs, or -2 × `held_out`.
        reason: why it could not win, or "" if it could.
        result: its fit to all the rows, or None if there were too few to try.
    """

    marginals: tuple[str, ...]
    copula: str
    dependence: str
    fold: tuple[bool, ...]
    num_components: int
    num_params: float
    log_likelihood: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    held_out: float = math.nan
    score: float = math.nan
    reason: str = ""
    result: FitResult | None = field(default=None, repr=False)
    _standing: Standing = field(default=Standing.ELIGIBLE, repr=False)
    _form: Form | None = field(default=None, repr=False)  # None for a single column

    def _dependence(self, columns: Sequence[str]) -> str:
        """Its copula in a few words."""
        return "independent" if self._form is None else self._form.describe(columns)


def rank(candidates: Iterable[Candidate]) -> tuple[Candidate, ...]:
    """Best first, and those that cannot win after all the others."""

    def order(c: Candidate) -> tuple[bool, float]:
        return bool(c.reason), c.score if math.isfinite(c.score) else math.inf

    return tuple(sorted(candidates, key=order))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """What `select` found. Print it for the tables.

    Attributes:
        best: the winner's `FitResult`.
        candidates: the whole models that were fitted by `method`, best first.
        marginals: for each column, its families fitted alone, best first.
        criterion: "aic", "bic" or "held_out".
        columns: the columns' names.
        notes: a sentence on each data set of a batch that had no say in the choice.
    """

    best: FitResult
    candidates: tuple[Candidate, ...]
    marginals: tuple[tuple[Candidate, ...], ...]
    criterion: str
    columns: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        count = math.prod(self.best.batch_shape)
        summed = f", summed over {count - len(self.notes)} data sets" if count > 1 else ""
        lines = [f"Models by {CRITERIA[self.criterion]}{summed}", self._models()]
        if any(len(column) > 1 for column in self.marginals):
            lines += ["Each column alone", self._columns()]
        more = [f"... and {len(self.notes) - 5} more"] if len(self.notes) > 5 else []
        return "\n".join([*lines, *self.notes[:5], *more])

    def _models(self) -> str:
        # Every row for the winner's marginals, and the best of each size for the others.
        winner, seen, shown = self.candidates[0], set(), []
        for c in self.candidates:
            if c.marginals == winner.marginals or (c.marginals, c.num_components) not in seen:
                shown.append(c)
            seen.add((c.marginals, c.num_components))
        labels = [
            [
                "*" * (c is winner),
                c.marginals[0] if len(set(c.marginals)) == 1 else ", ".join(c.marginals),
                c._dependence(self.columns),
                str(c.num_components),
            ]
            for c in shown
        ]
        return self._table(["", "marginals", "dependence", "K"], labels, shown, searched=True)

    def _columns(self) -> str:
        labels = [
            ["" if place else name, c.marginals[0]]
            for name, column in zip(self.columns, self.marginals, strict=True)
            for place, c in enumerate(column)
        ]
        shown = [c for column in self.marginals for c in column]
        return self._table(["column", "family"], labels, shown, searched=False)

    def _table(
        self, head: list[str], labels: list[list[str]], shown: Sequence[Candidate], searched: bool
    ) -> str:
        figures = {"log-likelihood": "log_likelihood", "AIC": "aic", "BIC": "bic"}
        figures["p"] = "num_params"
        if self.criterion == "held_out":
            figures["held out"] = "held_out"
        elif searched:
            figures[f"{CRITERIA[self.criterion]} + search"] = "score"

        def cell(c: Candidate, name: str) -> str:
            value = getattr(c, name)
            return "-" if math.isnan(value) else f"{value:.{0 if name == 'num_params' else 1}f}"

        rows = [[*head, *figures]] + [
            [*label, *(cell(c, name) for name in figures.values()), c.reason]
            for label, c in zip(labels, shown, strict=True)
        ]
        return table(rows, indent=2, right=range(len(head), len(head) + len(figures)))
