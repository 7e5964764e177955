"""Fit a sine-skewed model."""

from dataclasses import dataclass

from jax import Array

from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._copulas.sine_skewed.skewed import SineSkewed
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, best, second_order
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.estimator import Estimator
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._fitting.engine.step import Marginals, Step
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.twcm import Origin


@dataclass(frozen=True)
class _Bare(Estimator):
    """Fits the paper's skewed density straight to the angles, with no marginals."""

    symmetric: Form
    families = (Uniform,) * 3

    @property
    def num_params(self) -> int:
        return self.symmetric.num_params + 3

    def __call__(self, rows: Rows) -> Solution:
        # The likelihood is the symmetric one plus a concave term in λ alone, so one start will do.
        symmetric = best(self.symmetric.blank(rows.weights[0])._search(rows, ())).point
        start = SineSkewed._unskewed(symmetric)

        def block(free: Array, rows: Rows) -> tuple[Array, ...]:
            def total(free: Array) -> Array:
                return (rows.weights * start._with_free(free)._log_rows(rows.columns)).sum()

            return second_order(total, free)

        return start._ascend(lambda free: rows.sum(lambda rows: block(free, rows)))


def fit_sine_skewed(
    data: ArrayLike,
    marginals: Marginals | None,
    *,
    method: str = "ifm",
    dependence: str = "standard",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
) -> FitResult:
    """Fit a `TWCM` whose copula is `SineSkewed`. The arguments and the result are those of `fit`.

    With `marginals=None`, the model is a bare `SineSkewed` for the angles as they are, with its own
    cardioid margins; `method` and `origin` then have no effect.

    The maximum often lies on the edge Σ|λ| = 1. The estimate is then just inside it, and has both
    `converged` and `at_boundary` true.
    """
    inputs = prepare(data, weights, 3)
    families = Uniform if marginals is None else marginals
    step = Step.parse(families, 3, SineSkewed, dependence, origin=origin, method=method)
    if marginals is None:
        return run(_Bare(Form.parse(DEFAULT, dependence, False, [True] * 3)), inputs)
    if step.form.is_independent:
        raise ValueError(
            "skewing one of three independent variables has no effect once marginals are given; "
            "use another dependence, or marginals=None"
        )
    return run(step, inputs)
