"""A model and its data, checked, with the densities that the panels draw."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

from twcm_jax._core.arrays import require_choice
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.joint import Joint
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.series.ar2 import AR2
from twcm_jax._models.series.hmm import HMM
from twcm_jax.plot._scales import Scale

_DRAWS = 400_000
_CHUNK = 4500  # points of a grid that are scored at once
_MOST_VARIABLES, _MOST_COLOURS = 6, 10


class Scene:
    """What one figure draws. It shows the positions in `variables`; `rows` has every column."""

    def __init__(
        self,
        model: Any,
        data: Any,
        variables: Sequence[int] | None,
        units: str | None,
        compass: bool | Sequence[bool] | None,
    ) -> None:
        names = None
        if isinstance(model, FitResult):
            if not model.batch_shape and not model.converged:
                raise ValueError(f"the fit did not converge: {model.reason}; its .model may plot")
            model, names = model.model, model.columns
        if not isinstance(model, Distribution | AR2 | HMM):
            raise ValueError(f"model must be a model or a fit's result; got {type(model).__name__}")
        if model.batch_shape:
            raise ValueError(
                f"plot one model, such as model[0], not a batch of {model.batch_shape}"
            )
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model)):
            raise ValueError("the model holds NaN: its fit failed")
        (size,) = model.event_shape or (1,)
        inputs = prepare(np.asarray(data)[:, None] if np.ndim(data) == 1 else data, None, size)
        if inputs.batch_shape:
            raise ValueError(f"plot one data set, not a batch of {inputs.batch_shape}")
        rows = np.asarray(inputs.data, float)
        self.rows = np.where(np.isfinite(rows), rows, np.nan)[np.isfinite(rows).any(1)]
        if np.isfinite(rows).sum(0).min() < 2:
            raise ValueError("each column needs two values or more to be plotted")
        if isinstance(model, HMM):
            shares = model.state_probabilities(rows.reshape(-1, *model.event_shape)).mean(0)
            model = Mixture(shares, model.emissions)
        self.model: Any = model.marginal if isinstance(model, AR2) else model

        self.variables = tuple(
            range(min(size, _MOST_VARIABLES)) if variables is None else variables
        )
        if not self.variables or sorted(set(self.variables) & set(range(size))) != sorted(
            self.variables
        ):
            raise ValueError(f"variables must be distinct positions below {size}; got {variables}")
        units = units or getattr(data, "units", None) or "degrees"
        require_choice(units, ("degrees", "radians"), "units")
        compass = getattr(data, "compass", False) if compass is None else compass
        if np.shape(compass) not in ((), (size,)):
            raise ValueError(f"compass must be one bool, or {size} of them; got {compass}")
        names = inputs.names or names or [f"x{i + 1}" for i in range(size)]
        kinds = (np.broadcast_to(flags, size) for flags in (self.model._circular(), compass))
        self.scales = [
            Scale(_printable(name), column, angle, angle and bearing, units == "degrees")
            for name, column, angle, bearing in zip(names, self.rows.T, *kinds, strict=True)
        ]

    @property
    def has_rosenblatt(self) -> bool:
        return isinstance(self.model, Joint) and not self.model._chain_obstacle()

    @property
    def has_margins(self) -> bool:
        """Whether the model has formulas for its margins. If not, they are estimated from draws."""
        copula = self.model._copula()
        return copula is None or copula._has_margins()

    @property
    def coloured(self) -> bool:
        """Whether it is a mixture of few enough components to draw each one."""
        return isinstance(self.model, Mixture) and self.model.num_components <= _MOST_COLOURS

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.model.weights) if self.coloured else np.ones(1)

    @property
    def complete_rows(self) -> np.ndarray:
        rows = self.rows[np.isfinite(self.rows).all(1)]
        if len(rows) < 2:
            raise ValueError("there are too few complete rows for this plot")
        return rows

    @cached_property
    def labels(self) -> np.ndarray:
        if not self.coloured:
            return np.zeros(len(self.rows), int)
        rows = self.rows.reshape(-1, *self.model.event_shape)
        if np.isfinite(rows).all():
            return np.asarray(self.model.labels(rows))
        if self.has_margins:
            return np.asarray(self.model.labels(rows, np.isfinite(rows)))
        return np.where(np.isfinite(rows).all(1), self.model.labels(np.nan_to_num(rows)), -1)

    @cached_property
    def parts(self) -> Any:
        """What is drawn in each colour, along one batch axis."""
        return self.model.components if self.coloured else self.model[None]

    @cached_property
    def draws(self) -> np.ndarray:
        """Of shape (draws, parts, variables)."""
        draws = np.asarray(self.parts.sample(jax.random.key(0), _DRAWS))
        return draws.reshape(_DRAWS, len(self.weights), -1)

    def density(self, variables: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        """Each part's marginal density of one or two variables, with the parts first."""
        if not self.has_margins:
            return np.stack([self._smoothed(k, variables, grids) for k in range(len(self.weights))])
        size, shape = len(self.scales), tuple(map(len, grids))
        points = np.full((math.prod(shape), size), np.nan)
        points[:, variables] = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(
            len(points), -1
        )
        # Every panel uses one shape and a mask, so all share one compiled program.
        padded = np.resize(points, (-(-len(points) // _CHUNK), _CHUNK, 1, size))
        padded = padded if self.model.event_shape else padded[..., 0]
        logs = np.concatenate([self.parts.log_prob(x, ~np.isnan(x)) for x in padded])
        return np.exp(logs[: len(points)].T).reshape(-1, *shape)

    def _smoothed(
        self, k: int, variables: Sequence[int], grids: Sequence[np.ndarray]
    ) -> np.ndarray:
        edges = [np.interp(np.arange(len(g) + 1) - 0.5, np.arange(len(g)), g) for g in grids]
        sample = [
            (x - grid[0]) % (2 * np.pi) + grid[0] if self.scales[i].circular else x
            for i, grid, x in zip(variables, grids, self.draws[:, k, variables].T, strict=True)
        ]
        counts = np.histogramdd(sample, edges)[0]
        cells = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
        return gaussian_filter(counts, 2) / gaussian_filter(cells, 2) / _DRAWS

    def uniforms(self) -> np.ndarray:
        """A column for each variable, which is uniform on (0, 1) if the model is right."""
        rows = self.complete_rows
        if self.has_rosenblatt:
            return np.asarray(self.model.rosenblatt(rows))
        columns = []
        for i, scale in enumerate(self.scales):
            draws = np.sort(scale.place(self.draws[..., i]), axis=0).T
            columns.append(
                self.weights @ [np.searchsorted(d, scale.place(rows[:, i])) / _DRAWS for d in draws]
            )
        return np.transpose(columns)


def _printable(name: str) -> str:
    return "".join(c if c.isprintable() else " " for c in name)
