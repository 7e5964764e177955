"""The MLE of multivariate nonnegative trigonometric sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.observations import Rows
from twcm_jax._core.optimize import Solution, best
from twcm_jax._core.rows import sum_blocks
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine.driver import run
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._fitting.engine.result import FitResult
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models.mnnts import MNNTS, amplitude, count_params, power, waves
from twcm_jax._numerics.circle import LOG_TAU
from twcm_jax._numerics.precision import by_precision, eps, tiny

# The amplitude's zeros cannot cross a data point, which traps a search in one of many local maxima.
# Adding a constant to the density lets them cross. Each tuple is one search, and lists the
# constants of its stages, which fall to 0.
_FLOORS = ((0, 0, 0, 0), (0.3, 0.03, 0.003, 0), (3, 0.3, 0.03, 0))
_MAX_STEPS = 5000


@dataclass(frozen=True)
class _Trigonometric(Estimator):
    families: Families
    degrees: tuple[int, ...]

    @property
    def num_params(self) -> int:
        return count_params(self.degrees)

    @property
    def copies(self) -> int:
        return 1 + self.num_params // 32

    def __call__(self, rows: Rows) -> Solution:
        columns, weights, _ = rows

        def mean(term: Callable[[Array], Array], c: Array) -> tuple[Array, Array]:
            """The mean of a function of the amplitude, and half its gradient in c."""

            def total(c: Array, columns: Any, weights: Array) -> Array:
                bases = list(map(waves, columns, self.degrees))
                return (weights * term(amplitude(c[None], bases))).sum()

            value, slope = sum_blocks(
                lambda *rows: jax.value_and_grad(total)(c, *rows), columns, weights
            )
            return value, slope.conj() / 2

        def stage(found: Solution, floor: Array) -> tuple[Solution, None]:
            def evaluate(c: Array) -> tuple[Array, Array]:
                return mean(lambda a: jnp.log(power(a) + floor + tiny(floor)), c)

            tolerance = jnp.where(floor > 0, 1e-6, by_precision(floor, 1e-7, 1e-12))
            return _ascend(evaluate, found.point, tolerance), None

        zero = jnp.zeros_like(weights[0])
        zeros = zero + jnp.zeros(self.num_params // 2 + 1, zero.dtype)
        # The gradient of the mean amplitude holds the sample moments.
        moments = _normalise(mean(jnp.real, lax.complex(zeros, zeros))[1])
        first = Solution(moments, zero, zero.astype(jnp.int32))
        floors = jnp.array(_FLOORS, zero.dtype)
        c, value, status = best(lax.map(lambda f: lax.scan(stage, first, f)[0], floors))
        # The usual convention makes the first coefficient real and not negative.
        c = c * jnp.exp(-1j * jnp.angle(c[0]))
        model = MNNTS._new(_real=c.real, _imag=c.imag.at[0].set(0), degrees=self.degrees)
        return Solution(model, value - len(self.degrees) * LOG_TAU, status)


class _State(NamedTuple):
    point: Array
    value: Array
    slope: Array
    target: Array  # where a plain step from the point before this one led
    rate: Array
    streak: Array
    turns: Array


def _normalise(c: Array) -> Array:
    return c * lax.rsqrt(power(c).sum())


def _ascend(evaluate: Callable[[Array], Any], start: Array, tolerance: Array) -> Solution:
    """Nesterov's ascent on the unit sphere. The momentum is reset whenever a step goes downhill.

    There can be a thousand parameters, too many for `maximize`. The Fisher information is the same
    in every direction on the sphere, so a fixed multiple of the gradient is a scoring step.
    """

    def turn(old: _State) -> _State:
        target = old.point + old.rate * old.slope
        momentum = old.streak / (old.streak + 3)
        point = _normalise(target + momentum * (target - old.target))
        value, slope = evaluate(point)
        slope -= (point.conj() * slope).real.sum() * point
        accept = value >= old.value - 4 * eps(value) * (1 + abs(value))
        onwards = accept & ((slope.conj() * (point - old.point)).real.sum() > 0)
        rate = old.rate * jnp.where(onwards, 1.02, jnp.where(old.streak < 3, 0.6, 1))
        return _State(
            jnp.where(accept, point, old.point),
            jnp.where(accept, value, old.value),
            jnp.where(accept, slope, old.slope),
            target,
            jnp.minimum(rate, 0.5),
            jnp.where(onwards, old.streak + 1, 0),
            old.turns + 1,
        )

    def steep(state: _State) -> Array:
        return (power(state.slope).sum() > tolerance) | (state.turns == 0)

    zero = jnp.zeros_like(start[0].real)
    first = _State(start, zero - jnp.inf, 0 * start, start, zero + 0.5, zero, zero)
    last = lax.while_loop(lambda state: steep(state) & (state.turns < _MAX_STEPS), turn, first)
    status = jnp.where(steep(last), int(Status.MAX_STEPS), int(Status.CONVERGED))
    return Solution(last.point, last.value, status.astype(jnp.int32))


def fit_mnnts(
    data: ArrayLike, degrees: int | Sequence[int], *, weights: ArrayLike | None = None
) -> FitResult:
    """Fit an `MNNTS` by maximum likelihood. Batches, weights and bad data are treated as in `fit`.

    The likelihood has many local maxima. The result is the best of three deterministic searches.

    Args:
        data: shape (..., n, d), all angles, in radians.
        degrees: the highest harmonic of each column, or one for all. The model has
            2 (Π (Mᵢ + 1) - 1) parameters, and needs more rows than that.
    """
    inputs = prepare(data, weights, fewest=1)
    size, orders = inputs.data.shape[-1], np.asarray(degrees)
    if orders.dtype.kind not in "iu" or orders.shape not in ((), (size,)) or (orders < 0).any():
        raise ValueError(
            f"degrees must be one whole number or {size}, one for each column, and not negative; "
            f"got {degrees!r}"
        )
    estimator = _Trigonometric((Uniform,) * size, tuple(np.broadcast_to(orders, size).tolist()))
    return run(estimator, inputs)
