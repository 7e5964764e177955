"""The result of any fit."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from twcm_jax._core.arrays import ArrayLike, is_concrete, namespace
from twcm_jax._core.module import Module
from twcm_jax._core.parameters import column_names
from twcm_jax._core.status import REASONS, Status
from twcm_jax._core.text import table
from twcm_jax._core.tidy import tidy_frame
from twcm_jax._fitting.engine import scoring
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._marginals.marginal import is_nonparametric

if TYPE_CHECKING:
    import pandas as pd


class FitResult(Module):
    """A fitted model and how the fit went. It is a pytree, and indexing picks from a batch.

    Attributes:
        model: the estimate. Its parameters are NaN for a data set that could not be fitted.
        log_likelihood: the weighted sum of log-densities, per radian for angles.
        num_obs: the sum of the weights, which is the n of `bic`.
        status: a `Status` code; `reason` puts it in words.
        history: the log-likelihood at each iteration of EM, and None for other fits.
        num_params: the number of continuous parameters. The hub and the signs are not counted.
            With a nonparametric marginal, a prior or averaged starts it is NaN, and so are `aic`
            and `bic`.
        method: the method that was used.
        columns: the names of the data's columns, if they had any.
    """

    _fields = ("model", "log_likelihood", "num_obs", "status", "history")
    _static = ("columns", "_estimator")
    model: Any
    log_likelihood: Array
    num_obs: Array
    status: Array
    history: Array | None
    columns: tuple[str, ...] | None
    _estimator: Estimator

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("a FitResult comes from a fit, such as twcm_jax.fit")

    @property
    def num_params(self) -> Any:
        return math.nan if self._uncounted() else self._estimator.num_params

    def _uncounted(self) -> str | None:
        """What keeps the parameters from being counted, if anything."""
        if self._estimator.smoothed:
            return "smoothed"
        return "nonparametric" if is_nonparametric(self.model) else None

    @property
    def method(self) -> str:
        return self._estimator.method

    @property
    def aic(self) -> Array:
        return 2 * self.num_params - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        return self.num_params * namespace(self.num_obs).log(self.num_obs) - 2 * self.log_likelihood

    @property
    def converged(self) -> Array:
        """Whether the estimate is a maximum. One that ran off to a boundary is not."""
        return self.status == Status.CONVERGED

    @property
    def at_boundary(self) -> Array:
        """Whether the estimate ran off to a boundary, or converged on an edge of its family, as a
        cardioid does with concentrated data, or any concentration that ends at 0. The usual
        standard errors hold in neither case.
        """
        ran_off = (self.status >= Status.BOUNDARY) & (self.status <= Status.COLLAPSED)
        return ran_off | self.model._on_edge()

    @property
    def reason(self) -> Any:
        """Why the fit stopped: a string, or an array of them for a batch. Not for use in `jit`."""
        words = np.vectorize(lambda code: REASONS[Status(code)], [object])(np.asarray(self.status))
        return words if words.ndim else words.item()

    def score(self, data: ArrayLike, observed: ArrayLike | None = None) -> Any:
        """Each row's log-density under the fitted model, for data laid out as the fit took them.

        In a batch, each data set is scored by its own model: data of shape (sets, rows, d) give
        (sets, rows). Rows of shape (rows, d) are scored by every model. A row that holds NaN gives
        NaN, unless the fit had `missing="integrate"`.

        A series gives each step's log-density given the steps before it, with 0 in a gap, and a
        list of sequences gives a list.

        Args:
            data: an array, DataFrame or `Dataset`, with any number of rows.
            observed: bools like `data`. The other cells are integrated out.
        """
        return scoring.score(self.model, data, observed, self._estimator.missing, self.columns)

    def to_frame(self, groups: object = None) -> "pd.DataFrame":
        """A pandas table with a row for each data set and parameter.

        Its columns are the data set's labels, `parameter`, `estimate`, and that data set's
        `num_obs`, `log_likelihood`, `converged` and `at_boundary`. Angles are in radians.

        Args:
            groups: the labels of a batch's data sets: the `Dataset` whose `padded()` groups were
                fitted, a sequence, or a dict or DataFrame of sequences. By default their positions.
        """
        named = scoring.named_parameters(self.model)
        columns = column_names(self.columns, math.prod(self.model.event_shape))
        names = [label.spelled(columns) for label in named.labels]
        figures = ("num_obs", "log_likelihood", "converged", "at_boundary")
        whole = {name: np.asarray(getattr(self, name))[..., None] for name in figures}
        return tidy_frame(self.batch_shape, groups, names, {"estimate": named.values, **whole})

    def __repr__(self) -> str:
        if not (isinstance(self.status, Array | np.ndarray) and is_concrete(self)):
            return f"FitResult({self.model!r}, log_likelihood={self.log_likelihood!r})"
        return self._batch_table() if self.batch_shape else self._table()

    def _table(self) -> str:
        outcome = "converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        if self.converged and self.at_boundary:
            outcome += ", on the edge of its family"
        (size,) = self.model.event_shape or (1,)
        names = self.columns or [f"x{i + 1}" for i in range(size)]
        criteria = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}, {self.num_params:g} parameters"
        if self._uncounted():
            criteria = f"{self._uncounted()}, so no AIC or BIC"
        return "\n".join(
            [
                f"{type(self.model).__name__} fit ({self.method}) to {self.num_obs:.10g} rows: "
                + outcome,
                table(self.model._describe(names), indent=2),
                f"log-likelihood {self.log_likelihood:.2f}, {criteria}",
            ]
        )

    def _batch_table(self, shown: int = 10) -> str:
        shape, reasons = self.batch_shape, self.reason.ravel()
        figures = [np.ravel(a) for a in (self.num_obs, self.log_likelihood, self.aic, self.bic)]
        rows = [["data set", "rows", "log-likelihood", "AIC", "BIC", "outcome"]]
        for i, reason in enumerate(reasons[:shown]):
            index = ", ".join(map(str, np.unravel_index(i, shape)))
            rows.append(
                [index, f"{figures[0][i]:.10g}", *(f"{a[i]:.2f}" for a in figures[1:]), reason]
            )
        counts = Counter(reasons)
        size = f"{self.num_params:g} parameters each"
        lines = [
            f"{type(self.model).__name__} fits ({self.method}) of batch shape {shape}, "
            f"{self._uncounted() or size}: "
            f"{counts.pop('converged', 0)} of {len(reasons)} converged",
            table(rows, indent=2, right=range(5)),
            *([f"  ... and {len(reasons) - shown} more"] if len(reasons) > shown else []),
            *(f"{count} NOT CONVERGED: {reason}" for reason, count in counts.most_common()),
        ]
        return "\n".join(lines)
