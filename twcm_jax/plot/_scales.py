"""How one variable is laid along an axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.ticker import FixedLocator, FuncFormatter, MultipleLocator
from scipy.ndimage import gaussian_filter1d

from twcm_jax._numerics.circle import PI, TAU

_POINTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_DEGREE_STEPS = np.deg2rad([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 45, 90])
_RADIAN_STEPS = np.outer(np.logspace(-4, 0, 5), [1, 2, 2.5, 5]).ravel()
# Users' text is never read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True, eq=False)
class Scale:
    """One variable's axis. Angles are placed in radians, even where the labels are in degrees."""

    name: str
    column: np.ndarray  # NaN where a cell is missing
    circular: bool
    compass: bool
    degrees: bool
    fixed: bool = False  # always the whole of [-π, π]

    @cached_property
    def data(self) -> np.ndarray:
        return self.column[np.isfinite(self.column)]

    @cached_property
    def cut(self) -> float:
        """The angle at which the circle is cut to make a straight axis: where data are fewest."""
        if self.fixed:
            return -PI
        counts, edges = np.histogram(self.data % TAU, 180, (0, TAU))
        crowd = gaussian_filter1d(counts.astype(float), 12, mode="wrap", truncate=8)
        return edges[crowd.argmin()]

    def place(self, x: Any) -> Any:
        """Where values lie on the axis: an angle goes in the turn that starts at `cut`."""
        return (x - self.cut) % TAU + self.cut if self.circular else x

    @cached_property
    def values(self) -> np.ndarray:
        return self.place(self.data)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range in view. It leaves out extreme values, such as a protein's few cis peptides."""
        if self.fixed:
            return -PI, PI
        low, high = np.quantile(self.values, [0.004, 0.996])
        margin = 0.15 * (high - low) or 0.5
        if self.circular:
            return max(low - margin, self.cut), min(high + margin, self.cut + TAU)
        return max(low - margin, low / 20) if low > 0 else low - margin, high + margin

    def grid(self, size: int) -> np.ndarray:
        """Points across the view: half spread evenly, and half where the data are."""
        even = np.linspace(*self.limits, 4000)
        share = np.searchsorted(np.sort(self.values), even) / len(self.values)
        position = gaussian_filter1d(share, 8, mode="nearest") + np.linspace(0, 1, len(even))
        return np.interp(np.linspace(position[0], position[-1], size), position, even)

    @property
    def label(self) -> str:
        return f"{self.name} (rad)" if self.circular and not self.in_degrees else self.name

    @property
    def in_degrees(self) -> bool:
        return self.circular and (self.degrees or self.compass)

    @property
    def positive(self) -> bool:
        """Whether the user writes angles from 0 to a full turn."""
        return self.compass or self.data.min() >= 0

    def write(self, x: float, _: Any = None) -> str:
        """A value as the user would write it."""
        if not self.circular:
            return f"{x:.4g}"
        if not self.fixed:
            x = (x + 1e-9) % TAU - 1e-9 if self.positive else PI - (PI - x + 1e-9) % TAU + 1e-9
        if not self.in_degrees:
            return f"{round(x, 6) + 0:.4g}"
        degrees = round(np.rad2deg(x), 4) + 0
        if self.compass and degrees % 45 == 0:
            return _POINTS[int(degrees) // 45 % 8]
        return f"{degrees:.5g}°".replace("-", "−")

    def mark(self, axis: Any) -> None:
        """Give a matplotlib axis its range, ticks and label."""
        low, high = self.limits
        axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})
        axis.set_label_text(self.label, **PLAIN)
        if not self.circular:
            return
        steps = _DEGREE_STEPS if self.in_degrees else _RADIAN_STEPS
        step = steps[np.argmax(steps >= (high - low) / 6)]
        if self.in_degrees:
            axis.set_major_locator(MultipleLocator(step))
        else:
            # No round step divides a turn, so the ticks are chosen before they are placed.
            first = 0 if self.positive else -PI
            ticks = self.place(np.arange(np.ceil(first / step), (first + TAU) / step) * step)
            ticks = np.sort(ticks[(ticks >= low) & (ticks <= high)])
            axis.set_major_locator(
                FixedLocator(ticks[np.diff(ticks, prepend=-np.inf) > step * 0.7])
            )
        axis.set_major_formatter(FuncFormatter(self.write))
