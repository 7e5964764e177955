"""The result of `fit_density`."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from twcm_jax._core.arrays import is_concrete
from twcm_jax._core.parameters import column_names
from twcm_jax._core.text import table
from twcm_jax._core.tidy import tidy_frame
from twcm_jax._fitting.em.prior import is_positive
from twcm_jax._fitting.engine.result import FitResult

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {
    "density": "this density",
    "twcm": "best single TWCM",
    "independent": "its margins, independent",
}


class DensityResult(FitResult):
    """A `FitResult` whose `model` is a `Mixture`. Its `num_params`, `aic` and `bic` are NaN.

    `converged` is always true: the mixtures are stopped early on purpose, and a failure raises.

    Attributes:
        held_out: cross-validated scores, in nats for each row. "density" is this model's,
            "independent" that of the product of its margins, and "twcm" that of `twcm`, if any.
        twcm: for two or three variables, the `FitResult` of the best single TWCM; otherwise, or if
            none could be fitted, None.
        count_weights: for each count of components that was kept, its share of the density.
        num_folds: how many parts of the rows were held out in turn.
    """

    _fields = (*FitResult._fields, "held_out", "twcm", "count_weights")  # type: ignore[assignment]
    _static = (*FitResult._static, "num_folds")  # type: ignore[assignment]
    held_out: dict[str, Array]
    twcm: FitResult | None
    count_weights: dict[int, Array]
    num_folds: int

    def to_frame(self, groups: object = None) -> "pd.DataFrame":
        """A pandas table of `held_out`, since the model has no parameters to read.

        Its columns are `model`, `held_out` and `num_obs`, after any labels from `groups`.
        """
        scores = {
            "held_out": np.stack(list(self.held_out.values()), -1),
            "num_obs": np.asarray(self.num_obs)[..., None],
        }
        frame = tidy_frame(self.batch_shape, groups, list(self.held_out), scores)
        return frame.rename(columns={"parameter": "model"})

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not (all(isinstance(a, Array | np.ndarray) for a in leaves) and is_concrete(self)):
            return f"DensityResult({self.model!r})"
        if self.batch_shape:
            return super().__repr__()
        families = self._estimator.families
        kinds = [
            "angle" if f.circular else "positive" if is_positive(f) else "real" for f in families
        ]
        named = zip(column_names(self.columns, len(kinds)), kinds, strict=True)
        own = self.held_out["density"]
        scores = [
            [
                label,
                f"{self.held_out[key]:.3f}",
                f"{self.held_out[key] - own:+.3f}" * (key != "density"),
            ]
            for key, label in _LABELS.items()
            if key in self.held_out
        ]
        counts = ", ".join(f"{count} ({share:.0%})" for count, share in self.count_weights.items())
        return "\n".join(
            [
                f"Density of {', '.join(f'{name} ({kind})' for name, kind in named)}, "
                f"from {self.num_obs:.10g} rows",
                f"  a Mixture of {self.model.num_components} {self.method} components",
                f"  averaged from mixtures of {counts}",
                f"Log-likelihood per row, held out in {self.num_folds} folds",
                table(scores, indent=2, right=(1, 2)),
            ]
        )
