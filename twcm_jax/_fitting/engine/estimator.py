"""What the driver needs from a way of fitting."""

from collections.abc import Callable
from typing import Any

from twcm_jax._marginals.marginal import Marginal

Families = tuple[type[Marginal], ...]


class Estimator:
    """A hashable description of a fit, such as a frozen dataclass. Equal ones share compiled code.

    It is called with `Rows` and any shared arrays, such as a key. It gives the model, its mean
    log-likelihood and a status, and may add the history of that mean.
    """

    families: Families  # they give each column's support, and whether it is an angle
    method: str = "mle"
    missing: bool = False  # whether a NaN cell is integrated out, rather than being a fault
    # Whether the fit is shrunk or averaged, so that no count of parameters gives its freedom. It is
    # then also called with `total=`, the sum of the weights.
    smoothed: bool = False
    repeatable: bool = True  # whether it can be called at all, as errors and tests of fit need
    __call__: Callable[..., Any]

    @property
    def num_params(self) -> int:
        raise NotImplementedError

    @property
    def copies(self) -> int:
        """How many times over a fit holds the rows."""
        return 1
