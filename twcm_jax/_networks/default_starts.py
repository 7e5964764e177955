"""Where a head's components start when there is no model to copy: broad, and spread apart.

The starts hold NumPy's arrays, so that a head can be made inside jit, and in float64. They become
JAX's when the head is called.
"""

# mypy: disable-error-code="arg-type"

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from twcm_jax._copulas.form import Form
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._networks import output_maps as maps
from twcm_jax._networks.layouts import CopulaLayout, CopulaStart, StereographicStart
from twcm_jax._numerics.circle import TAU

# About as broad as the von Mises with κ = 1 that the other heads start from.
_SCALE = 0.5


def for_copula(
    layout: CopulaLayout,
    marginals: Sequence[object],
    count: int,
    hub: ArrayLike | None,
    signs: ArrayLike | None,
) -> CopulaStart:
    """`marginals` may hold distributions, which are then the starts of their variables."""
    form, shifts = layout.form, _shifts(count, layout.form.size)
    starts = tuple(
        maps.given_starts(m, count) if isinstance(m, Marginal) else maps.spread_starts(f, shift)
        for m, f, shift in zip(marginals, layout.families, shifts.T, strict=True)
    )
    # If the marginals have no parameters, only their copulas can tell the components apart.
    apart = not any(family.parameters for family in layout.families)
    copula = apart * shifts[:, np.arange(form.num_params) % form.size]
    return CopulaStart(starts, copula, *_choices(layout, count, hub, signs), (None,) * form.size)


def for_stereographic(count: int, size: int) -> StereographicStart:
    return StereographicStart(
        loc=TAU * _shifts(count, size),
        log_scale=np.full((count, size), np.log(_SCALE)),
        correlation=np.zeros((count, size * (size - 1) // 2)),
        df=np.full(count, 2.0 * size),
    )


def _shifts(count: int, size: int) -> np.ndarray:
    """A point of [-1/2, 1/2)ᵈ for each component, the first at 0.

    The strides are powers of the root of gᵈ⁺¹ = g + 1. Their multiples fill the torus evenly
    however many are taken, and repeat in no coordinate.
    """
    root = 1.0
    for _ in range(64):
        root = (1 + root) ** (1 / (size + 1))
    return (np.outer(np.arange(count), root ** -np.arange(1.0, size + 1)) + 0.5) % 1 - 0.5


def _choices(
    layout: CopulaLayout, count: int, hub: ArrayLike | None, signs: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's hub and signs. By default, twelve of three variables have all twelve."""
    form, turn = layout.form, np.arange(count)
    has_hub, signed = _what_is_chosen(form)
    if not has_hub and not form.is_independent and not (hub is None and signs is None):
        raise ValueError(f"{form.family.__name__} has no hub or signs to choose")
    hubs = _for_each(hub, turn % form.size, "hub")
    rule = f"hub must be {', '.join(map(str, range(form.size - 1)))} or {form.size - 1}"
    arrays.require(lambda h: np.isin(h, range(form.size)), rule, hubs)

    # The binary digits of a component's number say which variables after the first are negated.
    digits = np.arange(form.size - 1) % max(2, (count - 1).bit_length())
    negated = np.pad(turn[:, None] >> digits & 1, ((0, 0), (1, 0))) * signed
    patterns = _for_each(signs, 1 - 2 * negated, "signs")
    arrays.require(lambda s: abs(s) == 1, "each of the signs must be 1 or -1", patterns)
    if not signed and (patterns < 0).any():
        raise ValueError(f'signs need "reflected" or "rotated" dependence, not {form.dependence!r}')
    return hubs, patterns


def _what_is_chosen(form: Form) -> tuple[bool, bool]:
    """Whether the copula has a hub, and whether it has signs."""
    found = []

    def look(like: Array) -> None:
        found.append(form.blank(like)._choices())

    jax.eval_shape(look, np.float32(0))
    return found[0].hub is not None, found[0].signed


def _for_each(given: ArrayLike | None, defaults: np.ndarray, name: str) -> np.ndarray:
    """A discrete choice for each component."""
    if given is None:
        return defaults
    if not arrays.is_concrete(given):
        raise ValueError(f"a head's {name} must be plain numbers, not traced ones")
    array, shape = np.asarray(arrays.as_numbers(given, name)), defaults.shape
    if array.shape not in (shape[1:], shape):
        raise ValueError(f"{name} must have shape {shape[1:]} or {shape}, but has {array.shape}")
    return np.broadcast_to(array, shape)
