"""The copula of independent variables."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.copula import Choices, Copula, Factor
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.wrapped_cauchy.hub import Spokes
from twcm_jax._copulas.wrapped_cauchy.kernel import Kernel
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core import arrays
from twcm_jax._core.arrays import Shape
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.joint import Given
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows, Seen
from twcm_jax._core.optimize import Solution
from twcm_jax._core.parameters import Parameters
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._numerics.circle import TAU, Point


@saved_as("Independence")
class Independence(Copula):
    """What a fit gives for `dependence="independent"`."""

    coordinate = Coordinate.ANGLE
    sizes = range(2, 10_000)
    _kinds: ClassVar[tuple[str, ...]] = ("independent",)
    dependence = "independent"
    _is_uniform = True
    # An array gives it a batch shape and a dtype, like the rest, and is NaN if its fit failed.
    _fields: ClassVar[tuple[str, ...]] = ("_zero",)
    _zero: Array

    def __repr__(self) -> str:
        return f"<{self._size} independent variables>"

    @classmethod
    def _for_size(cls, size: int) -> type[Copula]:
        return _IndependentTWCC if size == 3 else Independence

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        return cls._new(_zero=jnp.zeros_like(like), _size=size)

    @classmethod
    def _count_params(cls, size: int, dependence: str) -> int:
        return 0

    @classmethod
    def _count_charts(cls, size: int, dependence: str, fold: Fold) -> int:
        return 1

    def _nothing(self) -> Array:
        return 0 * self._zero

    def _information(self, key: Array | None, count: int, fold: Fold) -> Array:
        return self._nothing()

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        return self._nothing() + jnp.zeros_like(u[0])

    def _log_margin(self, u: Sequence[Array], seen: Sequence[Array]) -> Array:
        return self._log_ratio(u)

    def _draw(self, key: Array, shape: Shape) -> Sequence[Array]:
        draws = arrays.open_uniform(key, (self._size, *shape), self.dtype)
        return [TAU * p + self._nothing() for p in draws]

    def _tilt(self, variable: int, given: Given) -> Kernel:
        return Kernel._of(Point(self._nothing(), 0 * sum(given.values(), self._nothing())))

    def _charts(self, fold: Fold) -> Self:
        return take(self, None)

    def _starts(self, rows: Rows, fold: Fold) -> tuple[Self, Array]:
        return self._charts(fold), self._nothing()[None]

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        zero = jnp.zeros_like(rows.weights[0])
        return Solution(self, zero, zero.astype(jnp.int32))

    def _to_free(self) -> Array:
        return jnp.zeros(0, self.dtype)

    def _with_free(self, free: Array) -> Self:
        return self

    def _curvature(self) -> Array:
        return jnp.zeros((0, 0), self.dtype)

    def _escaped(self) -> Array:
        return jnp.zeros(self.batch_shape, bool)

    def _choices(self) -> Choices:
        return Choices()

    def _factors(self) -> dict[str, Factor]:
        return {}

    def _with_factors(self, values: Mapping[str, Array]) -> Self:
        return self

    def _pair_terms(self, u: Sequence[Array], seen: Seen, fold: Fold | None = None) -> None:
        return None

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        return Parameters.of((), self._to_free(), self._on_edge())

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        return [["copula", "independent"]]

    def _saved(self) -> dict[str, Any]:
        return {"size": self._size, "zero": self._nothing()}

    @classmethod
    def _load(cls, node: Node) -> Self:
        return cls._new(_size=node.count("size", 2), _zero=node.array("zero"))


@saved_as("IndependentTWCC")
class _IndependentTWCC(Independence, TWCC):
    """For three variables it is also a `TWCC`, with `phi`, `rho` and the rest, and all φ are 0."""

    _fields, _static = TWCC._fields, TWCC._static
    __repr__, _draw_from, _saved = TWCC.__repr__, TWCC._draw_from, TWCC._saved

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        return cls._new(**vars(TWCC._blank(size, "standard", like)) | {"dependence": dependence})

    def _nothing(self) -> Array:
        return 0 * self._xi[..., 0]

    def _spokes(self) -> Spokes:
        return jax.tree.map(lambda part: 0 * part, super()._spokes())

    @classmethod
    def _load(cls, node: Node) -> Self:
        return cls._read(node, cls._kinds)
