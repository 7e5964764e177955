"""The sine-skewed trivariate wrapped Cauchy copula."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from twcm_jax._copulas.copula import Choices, Copula, PairTerms
from twcm_jax._copulas.folding import Fold
from twcm_jax._copulas.sine_skewed import sine_tilt, skewed_search
from twcm_jax._copulas.wrapped_cauchy import hub as formulas
from twcm_jax._copulas.wrapped_cauchy.twcc import TWCC
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape, stack, unstack
from twcm_jax._core.ball_search import climb_in_ball
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._core.distribution import show
from twcm_jax._core.module import take
from twcm_jax._core.observations import Rows, Seen, only_seen
from twcm_jax._core.optimize import Solution, best, second_order
from twcm_jax._core.parameters import Label, Parameters
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._numerics import ball, poisson
from twcm_jax._numerics.circle import LOG_TAU, TAU, Point, unit, wrap


@saved_as("SineSkewed")
class SineSkewed(Copula):
    """The density t(u) (1 + Σ λᵢ sin uᵢ), for a `TWCC` t and skewness λ with Σ|λᵢ| < 1.

    Its own margins are not uniform. With standard dependence, margin i is the cardioid
    (1 + (λᵢ + Σⱼ φᵢⱼλⱼ) sin u) / 2π. A `TWCM` takes those margins out before it puts its own in, so
    the marginals given to it are the model's true ones.

    Args:
        copula: a `TWCC` with any kind of dependence.
        skewness: λ, of shape (..., 3).
    """

    coordinate = Coordinate.ANGLE
    sizes, _kinds = TWCC.sizes, TWCC._kinds
    _fields, _static = ("copula", "skewness"), ()
    copula: TWCC
    skewness: Array

    def __init__(self, copula: TWCC, skewness: ArrayLike) -> None:
        if not isinstance(copula, TWCC):
            raise ValueError(f"copula must be a TWCC, such as TWCC.from_rho(rho); got {copula!r}")
        dtype = arrays.float_dtype(copula, skewness)
        skewness = arrays.cast(arrays.as_numbers(skewness, "skewness"), dtype)
        arrays.require_last_axis(skewness, (3,), "skewness")
        skewness = arrays.require(
            lambda s: abs(s).sum(-1, keepdims=True) < 1,
            "the absolute values of the skewness must sum to less than 1",
            skewness,
        )
        shape = arrays.broadcast_shapes(copula=copula.batch_shape, skewness=skewness.shape[:-1])
        self._set(
            copula=copula._broadcast(shape),
            skewness=jnp.asarray(arrays.broadcast_to(skewness, (*shape, 3))),
        )

    @classmethod
    def from_unconstrained(cls, copula: TWCC, z: ArrayLike) -> Self:
        """From any real `z` of shape (..., 3), with λᵢ = sinh zᵢ / Σ cosh zⱼ."""
        z = arrays.cast(
            arrays.as_numbers(z, "z"), arrays.float_dtype(z, default=arrays.float_dtype(copula))
        )
        arrays.require_last_axis(z, (3,), "z")
        return cls(copula, ball.from_free(arrays.require(arrays.finite, "z must be finite", z)))

    @property
    def event_shape(self) -> Shape:
        return (3,)

    @property
    def dependence(self) -> str:  # type: ignore[override]
        return self.copula.dependence

    def __repr__(self) -> str:
        return f"SineSkewed({self.copula!r}, skewness={show(self.skewness)})"

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        listed = ", ".join(f"{n} {s:.4f}" for n, s in zip(names, self.skewness, strict=True))
        return [*self.copula._describe(names), ["", "skewness", listed]]

    # The paper's density, with its cardioid margins.

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        sines = [unit(angle).y for angle in columns]
        if seen is not None:
            # The skew is linear in each sine, so integrating one out replaces it with its mean.
            sines = [
                jnp.where(seen[i], sines[i], self._mean_sine(i, columns, seen)) for i in range(3)
            ]
        skew = sum(s * sine for s, sine in zip(unstack(self.skewness), sines, strict=True))
        return self.copula._log_rows(columns, seen) + jnp.log1p(skew)

    def _mean_sine(self, i: int, x: Sequence[Array], seen: Sequence[Array]) -> Array:
        """The mean of sin xᵢ under the symmetric copula, given whichever others were seen."""

        def given(*others: int) -> Array:
            return poisson.to_disk(self.copula._tilt(i, {n: x[n] for n in others})._xi()).y

        j, k = (n for n in range(3) if n != i)
        with_j = jnp.where(seen[k], given(j, k), given(j))
        return jnp.where(seen[j], with_j, jnp.where(seen[k], given(k), 0))

    def _sample(self, key: Array, shape: Shape) -> Array:
        cuts = [jnp.zeros_like(self.skewness[..., 0])] * 3
        return wrap(stack(self.copula._reflect(self._draw_reflected(key, shape, cuts))))

    def _entropy(self, key: Array | None, count: int) -> Array:
        return -self._expect(key, count, self._log_prob)

    # Its copula, with uniform margins, which is what a model uses.

    def _log_margin(self, u: Sequence[Array], seen: Seen) -> Array:
        v, densities = self._unflatten(u)
        margins = only_seen(list(jnp.log(densities) - LOG_TAU), seen)
        return self._log_rows(self.copula._reflect(v), seen) - sum(margins)

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        return self._log_margin(u, None)

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        cuts = [jnp.asarray(cut, self.skewness.dtype) for cut in cuts]
        v = self._draw_reflected(key, shape, self._unflatten(cuts)[0])
        flat = (sine_tilt.flatten(*pair)[0] for pair in zip(self._margins(), v, strict=True))
        signs = unstack(self.copula.signs)
        return [jnp.where(s < 0, TAU - angle, angle) for s, angle in zip(signs, flat, strict=True)]

    # The next three methods work in the reflected coordinates v = signs × u.

    def _margins(self) -> list[Point]:
        """The tilt of each margin. Given vᵢ, the mean of e^{ivⱼ} is φᵢⱼ e^{ivᵢ}."""
        skewness = self.copula._reflect(unstack(self.skewness))
        tilts = [Point(s, jnp.zeros_like(s)) for s in skewness]
        for (i, j), xi in zip([(0, 1), (0, 2), (1, 2)], self.copula._pairs(), strict=True):
            phi = poisson.to_disk(xi)
            tilts[i] = tilts[i].plus(phi.scaled(skewness[j]))
            tilts[j] = tilts[j].plus(phi.conj().scaled(skewness[i]))
        return tilts

    def _unflatten(self, u: Sequence[Array]) -> tuple[list[Array], Array]:
        """The v of uniform coordinates u, and 2π times the margins' densities there."""
        v = jnp.stack(jnp.broadcast_arrays(*self.copula._reflect(u), self.skewness[..., 0])[:3])
        tilts = jax.tree.map(lambda *a: jnp.stack(a), *self._margins())
        tilts = jax.tree.map(lambda a: jnp.expand_dims(a, range(1, 1 + v.ndim - a.ndim)), tilts)
        v = sine_tilt.unflatten(tilts, v)
        return list(v), sine_tilt.flatten(tilts, v)[1]

    def _draw_reflected(self, key: Array, shape: Shape, cuts: Sequence[Array]) -> Sequence[Array]:
        # The inverse Rosenblatt transform, from the cuts. Negating a symmetric draw at random is
        # simpler, but gives the skewness no pathwise gradient, and fails for a rotated copula.
        hub, spokes = self.copula.hub, self.copula._spokes()
        skewness = self.copula._reflect(unstack(self.skewness))
        own, first, second = formulas.to_hub_order(hub, skewness)
        cuts = formulas.to_hub_order(hub, cuts)
        p = arrays.open_uniform(key, (3, *shape), self.skewness.dtype)
        tilt = formulas.to_hub_order(hub, self._margins())[1]
        j = sine_tilt.unflatten(tilt, sine_tilt.flatten(tilt, cuts[1])[0] + TAU * p[0])
        e = unit(j)
        # Given the spokes, the mean of e^{ivₕ} is linear in e^{ivⱼ} and e^{ivₖ}.
        pulls = [xi.conj().scaled(own / formulas.total_height(spokes)) for xi in spokes]
        level = 1 + first * e.y
        xi, tilt = formulas.between_spokes(spokes).times(e), pulls[1].plus(Point(second, 0))
        k = sine_tilt.cauchy_quantile(xi, level + pulls[0].times(e).y, tilt, p[1], cuts[2])
        xi = formulas.hub_given_spokes(spokes, (e, unit(k)))
        h = sine_tilt.cauchy_quantile(xi, level + second * unit(k).y, Point(own, 0), p[2], cuts[0])
        return formulas.from_hub_order(hub, (h, j, k))

    def _to_free(self) -> Array:
        return jnp.concatenate([self.copula._to_free(), ball.to_free(self.skewness)])

    def _with_free(self, free: Array) -> Self:
        return self._replace(
            copula=self.copula._with_free(free[:-3]), skewness=ball.from_free(free[-3:])
        )

    def _in_range(self) -> Array:
        # The slack is float32's, as a fit on the edge may be scored in a finer precision.
        return abs(self.skewness).sum(-1) < 1 + 1e-6

    def _continuous(self) -> tuple[str, ...]:
        return ("skewness",)

    def _escaped(self) -> Array:
        return self.copula._escaped()

    def _on_edge(self) -> Array:
        return ball.near_edge(1 - abs(self.skewness).sum(-1))

    def _choices(self) -> Choices:
        return self.copula._choices()

    def _with_choices(self, hub: Array, signs: Array) -> Self:
        return self._replace(copula=self.copula._with_choices(hub, signs))

    def _bounded(self, outputs: Array) -> Array:
        return jnp.concatenate([self.copula._bounded(outputs[:-3]), super()._bounded(outputs[-3:])])

    def _pair_terms(
        self, u: Sequence[Array], seen: Seen, fold: Fold | None = None
    ) -> PairTerms | None:
        angles = u if fold is None else self.copula._reflect(self._unflatten(u)[0])
        return self.copula._pair_terms(angles, seen)

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        # `fold` is None unless this copula is inside a model. A model takes the cardioid margins
        # out, so the skewness then shows only through the dependence.
        kind = "skewness" if fold is None else "hidden_skewness"
        own = Parameters.of(
            [Label("skewness", kind, (i,)) for i in range(3)], self.skewness, self._on_edge()
        )
        named = Parameters.join([self.copula._named(like.copula), own])
        return named._replace(on_edge=jnp.full_like(named.on_edge, self._on_edge()))

    # The estimator.

    @classmethod
    def _unskewed(cls, symmetric: TWCC) -> Self:
        return cls._new(copula=symmetric, skewness=jnp.zeros_like(symmetric.signs))

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        return cls._unskewed(TWCC._blank(size, dependence, like))

    @classmethod
    def _count_params(cls, size: int, dependence: str) -> int:
        return TWCC._count_params(size, dependence) + 3

    @classmethod
    def _count_charts(cls, size: int, dependence: str, fold: Fold) -> int:
        return TWCC._count_charts(size, dependence, fold)

    def _charts(self, fold: Fold) -> Self:
        return self._unskewed(self.copula._charts(fold))

    def _starts(self, rows: Rows, fold: Fold) -> tuple[Self, Array]:
        """A start for each hub and signs, and the best unskewed copula, so no fit is worse."""
        rotated = TWCC._blank(3, "rotated", rows.weights[0])._search(rows, fold)
        if self.copula._rotated:
            return self._unskewed(rotated.point), rotated.value
        if self.copula._signs is None:
            rotated = take(rotated, slice(None, None, 4))  # each hub's first signs are all +1
        copulas, skewness = jax.vmap(skewed_search.from_phases, (0, None))(
            rotated.point, self.copula
        )
        symmetric = take(best(self.copula._search(rows, fold)), None)
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a, b]),
            (self._new(copula=copulas, skewness=skewness), rotated.value),
            (self._unskewed(symmetric.point), symmetric.value),
        )

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        return self._ascend(self._objective(rows, fold, second_order))

    def _ascend(self, evaluate: Callable[[Array], tuple[Array, ...]]) -> Solution:
        found = climb_in_ball(evaluate, self._to_free(), 3, self._escapes, skewed_search.move)
        return found._replace(point=self._with_free(found.point))

    def _saved(self) -> dict[str, Any]:
        return {"copula": self.copula, "skewness": self.skewness}

    @classmethod
    def _load(cls, node: Node) -> Self:
        skewness = node.array("skewness", 3)
        inside = skewness * node.within("skewness", skewness, 1)
        return cls._new(copula=node.model("copula", TWCC), skewness=inside)
