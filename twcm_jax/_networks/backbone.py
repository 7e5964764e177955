"""From a protein's torsion angles to its atoms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._numerics.circle import unit

# The bonds N-CA, CA-C and C-N in ångströms, and the bond angle at the end of each, in degrees.
_LENGTHS = (1.458, 1.525, 1.329)
_BOND_ANGLES = (111.2, 116.2, 121.7)


def backbone(angles: ArrayLike) -> Array:
    """The atoms N, CA and C of each residue, with standard bond lengths and bond angles.

    The first N is at the origin, its CA on the x axis, and its C in the plane z = 0. The first φ
    and the last ψ and ω move no atom, and may be NaN. Any other NaN, such as padding or a break in
    the chain, makes the atoms after it NaN, and spoils neither the atoms before it nor a gradient.

    Args:
        angles: φ, ψ and ω in radians, of shape (..., length, 3). ω is the bond after the residue.

    Returns:
        Shape (..., length, 3, 3), in ångströms: the residue, the atom, and x, y and z.
    """
    angles = arrays.cast(arrays.as_numbers(angles, "angles"), arrays.float_dtype(angles))
    if angles.ndim < 2 or angles.shape[-1] != 3 or not angles.shape[-2]:
        raise ValueError(
            "angles must have shape (..., length, 3), with φ, ψ and ω for one residue or more, "
            f"but has shape {angles.shape}"
        )
    if arrays.is_concrete(angles):
        arrays.require(lambda a: ~np.isinf(a), "angles must not be infinite", angles)
    return _atoms(angles)


@jax.jit
@partial(jnp.vectorize, signature="(n,3)->(n,3,3)")
def _atoms(angles: Array) -> Array:
    """Each bond has a frame whose first axis runs along it. To reach the next bond's frame, twist
    about that axis by the torsion, and then bend about the third.
    """

    def along_chain(values: ArrayLike) -> Array:
        return jnp.tile(jnp.asarray(values, angles.dtype), len(angles))[:-1]

    # Two torsions of 0 lead: one for the first bond, and one in the place of the first φ.
    twists = jnp.pad(angles.ravel()[1:-2], (2, 0))
    known = jnp.isfinite(twists)
    twist = unit(jnp.where(known, twists, 0) / 2)
    halves = np.deg2rad(180 - np.roll(_BOND_ANGLES, 1)) / 2
    cosine, sine = (
        along_chain(np.cos(halves)).at[0].set(1),
        along_chain(np.sin(halves)).at[0].set(0),
    )
    turns = jnp.stack([twist.x * cosine, twist.y * cosine, -twist.y * sine, twist.x * sine])

    # A quaternion is an exact rotation whatever its length, so rounding never skews a frame.
    w, x, y, z = lax.associative_scan(_product, turns, axis=1)
    axes = jnp.stack([w * w + x * x - y * y - z * z, 2 * (x * y + w * z), 2 * (x * z - w * y)], -1)
    bonds = axes * (along_chain(_LENGTHS) / (w * w + x * x + y * y + z * z))[:, None]
    atoms = jnp.where((jnp.cumsum(~known) > 0)[:, None], jnp.nan, jnp.cumsum(bonds, 0))
    return jnp.pad(atoms, ((1, 0), (0, 0))).reshape(-1, 3, 3)


def _product(first: Array, second: Array) -> Array:
    """Of quaternions, whose four parts lie along a first axis."""
    (a, b, c, d), (w, x, y, z) = first, second
    return jnp.stack(
        [
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        ]
    )
