"""From a network's outputs to a family's named parameters: a marginal's, or a simple copula's.

Each map is smooth and nearly the identity about zero, and ends in a range where float32 has room
for log-densities, draws and the gradients of both. Trained weights depend on these maps, so they
are the same in both precisions and must never change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from twcm_jax._core.arrays import is_concrete
from twcm_jax._core.domains import DOMAINS
from twcm_jax._core.parametric import Parametric
from twcm_jax._marginals.gamma import Gamma
from twcm_jax._marginals.kato_jones import KatoJones
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._marginals.normal import LogNormal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._marginals.von_mises import VonMises
from twcm_jax._marginals.weibull import Weibull
from twcm_jax._numerics.circle import TAU, Point, wrap
from twcm_jax._numerics.soft_limits import between, beyond, within

Range = tuple[float, float]

_BY_DOMAIN: dict[str, Range] = {
    "real": (-1e6, 1e6),
    "positive": (1e-5, 1e5),
    "non_negative": (1e-5, 1e5),
    "unit": (1e-4, 1 - 1e-4),
    "signed_unit": (1e-4 - 1, 1 - 1e-4),
    "half": (1e-3, 0.5 - 1e-3),
}
# A parameter that ends up in an exponent needs a narrower range, or draws overflow or reach 0.
_BY_FAMILY: dict[type, dict[str, Range]] = {
    VonMises: {"concentration": (1e-4, 1e6)},
    Weibull: {"scale": (1e-4, 1e4), "concentration": (0.25, 100)},
    Gamma: {"concentration": (0.25, 1e3), "rate": (1e-4, 1e4)},
    LogNormal: {"loc": (-15, 15), "scale": (1e-3, 6)},
}
_LARGEST_SHAPE = 1.4  # Kato-Jones's shape then has radius sin 1.4 = 0.985, so its density is not 0
# A fitted value may lie at the end of its range, or past it. It can still go this much further.
_LEAST_ROOM = 0.5


def check_family(family: type[Parametric]) -> None:
    """Raise unless every vector of outputs can be made a member of the family."""
    name, settings = family.__name__, set(family._static) - {"_size"}
    if not issubclass(family, Uniform) and (
        not family.parameters or settings or family._fields != tuple(family.parameters)
    ):
        raise ValueError(f"a head needs a family that its `parameters` describe; {name} is not one")
    if family._check is not Parametric._check and family._with_free is Parametric._with_free:
        raise ValueError(
            f"{name} ties its parameters together in `_check`, so a head needs its `_with_free`"
        )
    for parameter, (low, high) in _ranges(family).items():
        domain = family.parameters.get(parameter, "angle")
        contains = DOMAINS[domain].contains
        if domain == "angle" or not (low < high and contains(low) and contains(high)):
            raise ValueError(
                f"{name}'s `_head_ranges` must give an increasing pair of valid values for a "
                f"parameter that is not an angle; got {parameter}: {(low, high)}"
            )


def count_outputs(family: type[Parametric]) -> int:
    return len(steers_angle(family))


def steers_angle(family: type[Parametric]) -> list[bool]:
    """For each output, whether it is one of an angle's two."""
    each = ([True, True] if name in _angles(family) else [False] for name in family.parameters)
    return [flag for flags in each for flag in flags]


def spread_starts(family: type[Marginal], shifts: np.ndarray) -> np.ndarray:
    """The `start` of each component, moved from the default by its shift in [-1/2, 1/2)."""
    gains = [TAU if name in _angles(family) else not family.circular for name in family.parameters]
    return np.outer(shifts, gains)


def given_starts(marginal: Marginal, count: int) -> np.ndarray:
    """The `start` of each component with which zero output gives this marginal."""
    if not is_concrete(marginal):
        raise ValueError(
            "a head's starting marginals must be built outside jit, from plain numbers"
        )
    if marginal.batch_shape not in ((), (count,)):
        raise ValueError(
            f"a head's starting marginal must have batch shape () or ({count},), one for each "
            f"component, but has {marginal.batch_shape}"
        )
    with jax.ensure_compile_time_eval():
        starts = np.asarray(_starts(marginal._broadcast((count,))))
    if not np.isfinite(starts).all():
        raise ValueError(f"a head's starting marginals must be finite; got {marginal!r}")
    return starts


@jax.jit
@jax.vmap
def _starts(marginal: Marginal) -> Array:
    family, free = type(marginal), marginal._to_free()
    for i, name in enumerate(family.parameters):
        if name in _ranges(family):
            centre, low, high = _limits(family, name, free.dtype)
            x = free[i] - centre
            free = free.at[i].set(beyond(Point(x, 0), jnp.where(x < 0, low, high)).x)
    if issubclass(family, KatoJones):
        free = free.at[2:].set(jnp.stack(beyond(Point(*free[2:]), _LARGEST_SHAPE)))
    return free


def to_free(family: type[Parametric], outputs: Array, start: Array, exact: bool) -> Array:
    """The argument of `_with_free`. `start` has an entry for each parameter.

    If `exact`, zero output gives `start` itself, wherever it lies. Otherwise `start` is added to
    the outputs before they are drawn into range.
    """
    entries, free = iter(jnp.unstack(outputs)), []
    for name, first in zip(family.parameters, jnp.unstack(start), strict=True):
        if name in _angles(family):
            free.append(turned(first, next(entries), next(entries)))
        elif name in _ranges(family):
            centre, low, high = _limits(family, name, outputs.dtype)
            if exact:
                free.append(moved(first, next(entries), centre + low, centre + high))
            else:
                free.append(centre + between(first + next(entries), low, high))
        else:
            free.append(first + next(entries))
    if issubclass(family, KatoJones):
        if exact:
            free[2:] = Point(*start[2:]).plus(within(Point(*outputs[-2:]), _LARGEST_SHAPE))
        else:
            free[2:] = within(Point(*free[2:]), _LARGEST_SHAPE)
    return jnp.stack(free)


def turned(start: Array, x: Array, y: Array) -> Array:
    """`start` plus the direction of the vector (1 + x, y)."""
    # The slope is 1 over the vector's length, so a speck about the origin is given none.
    speck = Point(1 + x, y).norm2() < 1e-8
    return wrap(start + jnp.arctan2(jnp.where(speck, 0, y), jnp.where(speck, 1, 1 + x)))


def moved(start: Array, output: Array, low: Array | float, high: Array | float) -> Array:
    """`start + output`, kept softly between two ends."""
    down, up = jnp.minimum(low - start, -_LEAST_ROOM), jnp.maximum(high - start, _LEAST_ROOM)
    return start + between(output, down, up)


def _angles(family: type[Parametric]) -> list[str]:
    """The parameters that take two outputs. A family with its own chart has only `loc` in it."""
    own_chart = family._with_free is not Parametric._with_free
    angles = [name for name, domain in family.parameters.items() if domain == "angle"]
    return [name for name in angles if name == "loc" or not own_chart]


def _ranges(family: type[Parametric]) -> dict[str, Range]:
    if issubclass(family, KatoJones):
        ranges = {"gamma": (1e-3, 1 - 1e-3)}
    else:
        ranges = {name: _BY_DOMAIN[d] for name, d in family.parameters.items() if d != "angle"}
    for base in reversed(family.__mro__):
        ranges |= {n: r for n, r in _BY_FAMILY.get(base, {}).items() if n in ranges}
    return ranges | getattr(family, "_head_ranges", {})


def _limits(family: type[Parametric], name: str, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """A free parameter's centre, and its ends measured from there. The centre is 0 if it can be."""
    low, high = DOMAINS[family.parameters[name]].to_free(jnp.array(_ranges(family)[name], dtype))
    centre = jnp.where((low < 0) & (high > 0), 0, (low + high) / 2)
    return centre, low - centre, high - centre
