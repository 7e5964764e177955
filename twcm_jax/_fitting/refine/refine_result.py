"""The result of `refine`."""

from dataclasses import dataclass

from jax import Array

from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.result import FitResult


@dataclass(frozen=True)
class Refinement(Estimator):
    """It describes the result, and cannot be run again as the estimators of other fits can."""

    missing: bool
    method: str = "refined"
    smoothed: bool = True
    repeatable: bool = False


class RefineResult(FitResult):
    """A `FitResult` for a model that was stopped early. Its `num_params`, `aic` and `bic` are NaN.

    Its `log_likelihood` and `num_obs` are those of all of `data` if that was an array, and of the
    held-out rows if it was a stream. It has `converged` if the held-out score stopped rising.

    Attributes:
        held_out: the model's mean log-density on the held-out rows; for a series, on their steps.
        history: that mean at each check. The first entry is the starting model's.
        num_steps: how many steps of the optimiser led to the model. 0 means that it is the start.
    """

    _fields = (*FitResult._fields, "held_out", "num_steps")  # type: ignore[assignment]
    held_out: Array
    num_steps: Array

    def _uncounted(self) -> str:
        return "stopped early"

    def _table(self) -> str:
        start = self.history[0]  # type: ignore[index]
        return (
            f"{super()._table()}\nheld out: {self.held_out:.4f} a row after {self.num_steps:d} "
            f"steps, from {start:.4f}"
        )
