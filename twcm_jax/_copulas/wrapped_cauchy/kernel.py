"""The wrapped Cauchy law, which every closed-form conditional of the copula has."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.coordinates import Tilt
from twcm_jax._core.distribution import show
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._numerics import poisson
from twcm_jax._numerics.circle import TAU, Point, unit


@saved_as("Kernel")
class Kernel(Tilt):
    """A wrapped Cauchy law, held as its ξ so that it is smooth through the uniform one."""

    _fields = ("_x", "_y")
    _ranges: ClassVar = {"_x": "real", "_y": "real"}
    _x: Array
    _y: Array

    @classmethod
    def _of(cls, xi: Point) -> Self:
        x, y = jnp.broadcast_arrays(*xi)
        return cls._new(_x=x, _y=y)

    def __repr__(self) -> str:
        if not isinstance(self._x, Array):
            return f"Kernel({self._x!r}, {self._y!r})"
        size, loc = poisson.to_disk(self._xi()).polar()
        return f"<wrapped Cauchy with loc {show(loc)} and concentration {show(size)}>"

    def _xi(self) -> Point:
        return Point(self._x, self._y)

    def _turned(self, angle: Array | float) -> Self:
        return self._of(self._xi().times(unit(jnp.asarray(angle, self._x.dtype))))

    def _log_ratio(self, u: Array) -> Array:
        return -jnp.log(poisson.denominator(self._xi(), unit(u)).x)

    def _mass(self, turns: Array) -> Array:
        whole = jnp.trunc(turns)
        return whole + poisson.mass(self._xi(), TAU * (turns - whole))

    def _turns(self, mass: Array) -> Array:
        whole = jnp.trunc(mass)
        return whole + poisson.angle_of_mass(self._xi(), mass - whole) / TAU

    @classmethod
    def _load(cls, node: Node) -> Self:
        return cls._new(_x=node.array("x"), _y=node.array("y"))
