"""Supports on the torus and the cylinder, and the map through which samplers reach an angle."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints, transforms
from numpyro.distributions.constraints import Constraint

from twcm_jax._core.arrays import finite
from twcm_jax._numerics.circle import wrap

# A linear variable's two ends, either of which may be None, or None for an angle.
Range = tuple[Any, Any] | None

# The spread of the window over the turns. A chain that stays by one peak is tilted by the window's
# slope, which moves it by under 1% of its standard deviation within a turn of 0. A wider window
# would lengthen the trajectories of a chain that goes all the way round.
_WINDOW = 20.0


class Angle(constraints.ParameterFreeConstraint):
    """Any finite number, read as an angle."""

    def __call__(self, x: Any) -> Any:
        return finite(x if hasattr(x, "shape") else jnp.asarray(x))

    def __repr__(self) -> str:
        return "Angle()"

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


class Winding(transforms.ParameterFreeTransform):
    """From the line onto the circle, so that a sampler meets no wall at ±π.

    Each angle has a preimage on every turn. In place of a Jacobian they get weights with one sum
    for all angles, so the density on the line is proper, and wraps to the one on the circle.

    The weights are 1 near 0, and sum to 8. A guide about one peak covers one preimage, and so gets
    the right ELBO. A guide that spreads over all the turns counts 8, and overstates it by log 8.
    """

    codomain = Angle()

    def __call__(self, x: Any) -> Array:
        return wrap(jnp.asarray(x, jnp.result_type(x, float)))

    def _inverse(self, y: Any) -> Array:
        return self(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        # By Poisson's formula the sum over the turns is constant to within 2 exp(-200).
        return -((x / _WINDOW) ** 2) / 2


class Torus(constraints.independent):
    """Angles in any range. To `CircularReparam` this is `constraints.circular`, the only support
    that it accepts.
    """

    def __init__(self, event_dim: int) -> None:
        super().__init__(constraints.circular, event_dim)

    def __call__(self, x: Any) -> Any:
        return self._open()(x)

    def __repr__(self) -> str:
        return f"Torus(event_dim={self.event_dim})"

    def _open(self) -> Constraint:
        return _over_event(Angle(), self.event_dim)


class Columns(constraints.ParameterFreeConstraint):
    """A fixed range for each entry of the last axis, or one for all. `MixtureSameFamily` must be
    told that the ranges are fixed, which NumPyro's `cat` does not say.
    """

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ranges = tuple(ranges)

    def __call__(self, x: Any) -> Any:
        return self._open()(x)

    def __repr__(self) -> str:
        return f"Columns({', '.join(repr(_constraint(r)) for r in self.ranges)})"

    def feasible_like(self, prototype: Any) -> Any:
        return self._open().feasible_like(prototype)

    def tree_flatten(self) -> Any:
        return (), ((), {"ranges": self.ranges})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, Columns) and self.ranges == other.ranges

    def _open(self) -> Constraint:
        return _side_by_side(self.ranges)


transforms.biject_to.register(Angle, lambda _: Winding())
transforms.biject_to.register(Torus, lambda support: transforms.biject_to(support._open()))
transforms.biject_to.register(Columns, lambda support: transforms.biject_to(support._open()))


def _constraint(ends: Range) -> Constraint:
    if ends is None:
        return Angle()
    lower, upper = ends
    if lower is None:
        return constraints.real if upper is None else constraints.less_than(upper)
    if upper is not None:
        return constraints.interval(lower, upper)
    is_zero = isinstance(lower, float) and lower == 0
    return constraints.positive if is_zero else constraints.greater_than(lower)


def _side_by_side(ranges: Sequence[Range]) -> Constraint:
    each = [_constraint(ends) for ends in ranges]
    return each[0] if len(each) == 1 else constraints.cat(each, dim=-1)


def _over_event(constraint: Constraint, event_dim: int) -> Constraint:
    return constraints.independent(constraint, event_dim) if event_dim else constraint


def support_of(ranges: Sequence[Range], event_dim: int) -> Constraint:
    """The support with these ranges along its last axis. An end is fixed if it is a plain float."""
    if all(ends is None for ends in ranges):
        return Torus(event_dim)
    support = _side_by_side(ranges)
    fixed = all(isinstance(end, float | None) for ends in ranges for end in ends or ())
    if fixed and not isinstance(support, constraints.ParameterFreeConstraint):
        support = Columns(ranges)
    return _over_event(support, event_dim)


def ends_of(support: Any) -> tuple[Any, Any]:
    """The ends of a NumPyro support on the line, with None where it has none."""
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def is_circular(support: Constraint) -> bool:
    """Whether every variable is an angle, by this package's supports or by NumPyro's."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is constraints.circular
