"""What models, fits, errors and files need from a copula."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._copulas import folding
from twcm_jax._copulas.folding import Fold
from twcm_jax._core.arrays import ArrayLike, Shape, stack
from twcm_jax._core.coordinates import Coordinate, Tilt
from twcm_jax._core.joint import Given, Joint
from twcm_jax._core.module import select, take
from twcm_jax._core.observations import Rows, Seen
from twcm_jax._core.optimize import Solution, maximize, second_order
from twcm_jax._core.parameters import Parameters
from twcm_jax._core.parametric import Parametric
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.status import Status
from twcm_jax._numerics.circle import LOG_TAU, TAU, Point
from twcm_jax._numerics.precision import by_precision
from twcm_jax._numerics.soft_limits import between

COPULAS: dict[str, type["Copula"]] = {}
LARGEST_STEP = 5.0  # from independence to |φ| = tanh 5 = 0.99991
# Ends a message about something that a family lacks.
ALTERNATIVES = (
    'the Gaussian copula (copula="gaussian") has one for any number of variables, and the wrapped '
    "Cauchy copula for two or three"
)


class Choices(NamedTuple):
    """The discrete choices that a fit made. Each is None if the family has no such choice."""

    hub: Array | None = None
    signs: Array | None = None
    signed: bool = False  # whether the signs were chosen, rather than all being +1


class Factor(NamedTuple):
    """Some of a copula's parameters, which put no condition on the others and so can have a prior.

    Attributes:
        kind: a range in `DOMAINS`; "vector"; "correlation", for a Cholesky factor; "points", for
            rows of one or two coordinates that each lie in the unit disk; or "ball", for such rows
            whose lengths sum to less than 1.
    """

    kind: str
    value: Array


class PairTerms(NamedTuple):
    """For each pair and row, a point whose mean is that pair's φ, whichever hub is right."""

    points: Point
    counted: Array | None  # whether the row holds both of the pair


@saved_as("Copula")
class Copula(Parametric, Joint):
    """The base of a family of copulas. On its own, a copula is a law of angles with flat margins.

    A subclass names its `parameters` and their ranges, and writes `_log_ratio` and `_draw`. It is
    then built as `Family(*parameters, size=2)`, and passed to a fit as `copula=Family`.

    Attributes:
        coordinate: what its formulas take for each variable. "uniform" is the marginal's CDF F,
            "normal" is Φ⁻¹(F), and "angle" is 2πF up to whole turns, for a periodic density.
        sizes: the numbers of variables that the family allows.
    """

    coordinate: ClassVar[Coordinate] = Coordinate.UNIFORM
    sizes: ClassVar[range] = range(2, 3)
    _registry = COPULAS
    _static: ClassVar[tuple[str, ...]] = ("_size",)
    _size: int
    # The family's kinds of `dependence`, simplest first, and the one that this copula has.
    _kinds: ClassVar[tuple[str, ...]] = ("standard",)
    # A narrow kind and a wide one, if `_search` of the wide one follows every chart of both.
    _nested: ClassVar[tuple[str, str] | None] = None
    dependence: str = "standard"
    # The numbers of variables for which it can be folded.
    _folds: ClassVar[range] = range(0)

    def __init_subclass__(cls, name: str | None = None) -> None:
        cls.coordinate = Coordinate(cls.coordinate)
        super().__init_subclass__(name)

    def __init__(self, *args: ArrayLike, size: int | None = None, **kwargs: ArrayLike) -> None:
        self._set(_size=self._checked_size(self.sizes[0] if size is None else size))
        self._set_parameters(args, kwargs)

    @property
    def event_shape(self) -> Shape:
        return (self._size,)

    # What a family writes. Coordinates come and go as one array for each variable.

    def _log_ratio(self, u: Sequence[Array]) -> Array:
        """The log of the copula's density: the gain over independence at these coordinates."""
        raise NotImplementedError(f"{type(self).__name__} must define _log_ratio")

    def _draw(self, key: Array, shape: Shape) -> Sequence[Array]:
        """Random coordinates, each of this shape."""
        raise NotImplementedError(f"{type(self).__name__} must define _draw to be sampled")

    @classmethod
    def _start(cls, u: Sequence[Array], weights: Array) -> Self:
        """A rough estimate, for weights that sum to 1. By default, the middle of each range."""
        return cls._blank(len(u), cls._kinds[0], weights[0])

    def _log_margin(self, u: Sequence[Array], seen: Sequence[Array]) -> Array:
        """`_log_ratio`, with the coordinates that were not seen integrated out."""
        if len(u) > 2:
            raise ValueError(
                f"{type(self).__name__} defines no _log_margin, so it has no closed form with some "
                f"variables left out; {ALTERNATIVES}"
            )
        both = seen[0] & seen[1]
        return jnp.where(both, self._log_ratio([jnp.where(both, v, 0.5) for v in u]), 0)

    # What a family with more structure than a few numbers also writes.

    @classmethod
    def _for_size(cls, size: int) -> type["Copula"]:
        """The class that this family's name stands for, given the number of variables."""
        return cls

    @classmethod
    def _blank(cls, size: int, dependence: str, like: Array) -> Self:
        """Some member of the family, in the dtype of the scalar `like`."""
        zero = jnp.zeros_like(like)
        empty = cls._new(_size=size, **dict.fromkeys(cls.parameters, zero))
        return empty._with_free(zero.repeat(len(cls.parameters)))

    @classmethod
    def _count_params(cls, size: int, dependence: str) -> int:
        return len(cls.parameters)

    @classmethod
    def _count_charts(cls, size: int, dependence: str, fold: Fold) -> int:
        """The number of ways to make the discrete choices."""
        return 1

    def _charts(self, fold: Fold) -> Self:
        """This copula in each chart that a fit tries, along a leading axis. A chart is one setting
        of the discrete choices, within which `_to_free` is smooth.
        """
        return take(self, None)

    def _starts(self, rows: Rows, fold: Fold) -> tuple[Self, Array]:
        """Where to begin in each chart, along a leading axis, and a guess at each one's gain."""
        weights = rows.weights
        if rows.seen is not None:
            whole = jnp.where(jnp.stack(list(rows.seen)).all(0), weights, 0)
            weights = jnp.where(whole.sum() > 0, whole / whole.sum(), weights)
        start = self._start(rows.columns, weights)._astype(weights.dtype)
        return take(start._replace(_size=self._size), None), jnp.zeros_like(weights[:1])

    def _climb(self, rows: Rows, fold: Fold) -> Solution:
        """The nearest maximum in this copula's own chart. Its value is the mean log ratio."""
        evaluate = self._objective(rows, fold, second_order)
        found = maximize(evaluate, self._to_free(), escaped=self._escapes)
        return self._outcome(found._replace(point=self._with_free(found.point)))

    def _curvature(self) -> Array | None:
        """A cheap guess at the information about `_to_free()` in one row, if there is one."""
        return None

    def _named(self, like: Self, fold: Fold | None = None) -> Parameters:
        return super()._named(like)

    def _choices(self) -> Choices:
        return Choices()

    def _with_choices(self, hub: Array, signs: Array) -> Self:
        """This copula with another hub and other signs, if the family has them."""
        return self

    def _bounded(self, outputs: Array) -> Array:
        """A network's outputs as a step in `_to_free()`, short enough to be safe in float32.
        Trained weights depend on this map, so it must never change.
        """
        return between(outputs, -LARGEST_STEP, LARGEST_STEP)

    def _factors(self) -> dict[str, Factor]:
        """The continuous parameters in this chart, by the names under which they take priors."""
        if self.parameters or not self._to_free().size:
            return {n: Factor(kind, getattr(self, n)) for n, kind in self.parameters.items()}
        return {"unconstrained": Factor("vector", self._to_free())}

    def _with_factors(self, values: Mapping[str, Array]) -> Self:
        """The inverse of `_factors`."""
        if self.parameters or not values:
            return self._replace(**values)
        return self._with_free(values["unconstrained"])

    def _turns(self, angles: Array) -> Array:
        """How far each row of "points" or "ball" turns when these are added to the coordinates."""
        raise NotImplementedError

    def _reported(self) -> dict[str, tuple[str, ...]]:
        """The attributes that describe it to a user, each with the names of its own axes."""
        return dict.fromkeys(self.parameters, ())

    def _pair_terms(
        self, u: Sequence[Array], seen: Seen, fold: Fold | None = None
    ) -> PairTerms | None:
        """Evidence on each φ that holds in every chart, for a family whose charts cross.

        Here and in `_named`, a model gives its `fold`, and a copula that stands alone has None.
        """
        return None

    def _univariate(self, variable: int, given: Given) -> Tilt:
        """Values here are angles, as for any distribution. `_tilt` takes coordinates."""
        return self._tilt(variable, {i: self.coordinate.of_angle(x) for i, x in given.items()})

    def _tilt(self, variable: int, given: Given) -> Tilt:
        """The law of one coordinate given others."""
        raise NotImplementedError

    def _obstacle(self, num_given: int) -> str | None:
        if type(self)._tilt is not Copula._tilt:
            return None
        return (
            f"{type(self).__name__} has no closed form for the law of one variable given others; "
            + ALTERNATIVES
        )

    def _draw_from(self, key: Array, shape: Shape, cuts: Sequence[Any]) -> Sequence[Array]:
        """`_draw`, where angles do not cross `cuts` as the parameters change.

        A concentrated angle leaps from one tail to the other at its cut, where no draw ever lands,
        so mass that crossed there would be missing from the pathwise gradient. A cut at 0 gives a
        draw in [0, 2π].
        """
        draws = (jnp.broadcast_to(u, shape).astype(self.dtype) for u in self._draw(key, shape))
        return [u % TAU if self.coordinate == Coordinate.ANGLE else u for u in draws]

    def _has_margins(self) -> bool:
        return self.event_shape == (2,) or type(self)._log_margin is not Copula._log_margin

    def _is_even(self) -> bool:
        """Whether negating every angle leaves the density as it is, which halves a fold's work."""
        return False

    # What follows from those.

    @classmethod
    def _checked_size(cls, size: int) -> int:
        if size not in cls.sizes:
            first, last = cls.sizes[0], cls.sizes[-1]
            allowed = f"{first}" + (" or more" if last > 99 else f" to {last}" * (last > first))
            raise ValueError(f"{cls.__name__} joins {allowed} variables, not {size}")
        return int(size)

    @classmethod
    def _coordinates(cls, size: int, fold: Fold) -> tuple[Coordinate, ...]:
        """What each variable must be turned into."""
        return tuple(Coordinate.UNIFORM if f else cls.coordinate for f in fold or [False] * size)

    def _log_link(self, u: Sequence[Array], seen: Seen = None, fold: Fold = ()) -> Array:
        """A model's log-density, less its marginals': `_log_ratio`, with any masks and folds."""

        def unfolded(u: Sequence[Array]) -> Array:
            return self._log_ratio(u) if seen is None else self._log_margin(u, seen)

        return folding.log_ratio(unfolded, u, fold, self._is_even()) if fold else unfolded(u)

    def _log_rows(self, columns: Sequence[Array], seen: Seen = None) -> Array:
        count = len(columns) if seen is None else sum(s.astype(columns[0].dtype) for s in seen)
        return self._log_link([*map(self.coordinate.of_angle, columns)], seen) - count * LOG_TAU

    def _sample(self, key: Array, shape: Shape) -> Array:
        cuts = (0.0,) * self.event_shape[0]
        return self.coordinate.to_angle(stack(self._draw_from(key, shape, cuts)))

    def _information(self, key: Array | None, count: int, fold: Fold) -> Array:
        """The mean of `_log_link` for one copula: the mutual information of a model's variables."""
        if not fold and hasattr(self, "mutual_information"):
            return self.mutual_information
        (size,) = self.event_shape
        u = self._draw_from(self._needed(key), (count,), (0.0,) * size)
        return self._log_link(folding.fold_draws(u, fold) if fold else u, None, fold).mean()

    def _entropy(self, key: Array | None, count: int) -> Array:
        return self.event_shape[0] * LOG_TAU - self._information(key, count, ())

    def _copula(self) -> Self:
        return self

    def _objective(
        self, rows: Rows, fold: Fold, derivatives: Callable[..., tuple[Array, ...]]
    ) -> Callable[[Array], tuple[Array, ...]]:
        """`derivatives(function, free)` of the mean log ratio, as a function of `free`."""

        def block(free: Array, rows: Rows) -> tuple[Array, ...]:
            def total(free: Array) -> Array:
                terms = self._with_free(free)._log_link(rows.columns, rows.seen, fold)
                return (rows.weights * terms).sum()

            return derivatives(total, free)

        return lambda free: rows.sum(lambda rows: block(free, rows))

    def _escapes(self, free: Array) -> Array:
        return self._with_free(free)._escaped()

    def _escaped(self) -> Array:
        """By default, whether a parameter is as near an open end as rounding allows."""
        one = type(self)._to_free
        for _ in self.batch_shape:
            one = jax.vmap(one)
        free = one(self)
        bounded = [kind in ("positive", "signed_unit") for kind in self.parameters.values()]
        far = abs(free) > by_precision(free, 7.0, 16.0)
        return (far & jnp.broadcast_to(jnp.array(bounded), far.shape)).any(-1) | super()._escaped()

    @staticmethod
    def _outcome(found: Solution) -> Solution:
        """A search's result, in which a boundary is the copula's."""
        at_rim = found.status == Status.BOUNDARY
        return found._replace(status=jnp.where(at_rim, int(Status.COPULA_BOUNDARY), found.status))

    def _search(self, rows: Rows, fold: Fold) -> Solution:
        """The best copula of each chart that is worth following, along a leading axis."""
        return lax.map(lambda start: start._climb(rows, fold), self._starts(rows, fold)[0])

    def _narrowed(self) -> tuple[Self, Array]:
        """This copula as the narrow kind of `_nested`, and whether that is the same copula."""
        raise NotImplementedError

    def _refit(self, rows: Rows, fold: Fold, tries: Array) -> Solution:
        """Climb from this copula, and then in up to `tries` other charts, most promising first."""
        shapes = jax.eval_shape(lambda: self._starts(rows, fold))
        if len(shapes[1]) == 1:
            return self._climb(rows, fold)
        zero = jnp.zeros_like(rows.weights[0])
        unused = jax.tree.map(lambda a: zero + jnp.zeros(a.shape, a.dtype), shapes)
        starts, promise = lax.cond(tries > 0, lambda: self._starts(rows, fold), lambda: unused)
        order = jnp.argsort(-jnp.where(jax.vmap(self._shares_chart)(starts), -jnp.inf, promise))

        # One loop serves both, so that the climb is compiled once.
        def attempt(i: Array, best: Solution) -> Solution:
            found = select(i == 0, self, take(starts, order[i - 1]))._climb(rows, fold)
            return select((i == 0) | (found.value > best.value), found, best)

        first = Solution(self, zero, zero.astype(jnp.int32))
        return lax.fori_loop(0, 1 + jnp.minimum(tries, len(order) - 1), attempt, first)

    def _shares_chart(self, other: Self) -> Array:
        pairs = zip(self._choices()[:2], other._choices()[:2], strict=True)
        return jnp.array([True, *(jnp.all(a == b) for a, b in pairs if a is not None)]).all()

    def _describe(self, names: Sequence[str]) -> list[list[str]]:
        return [["copula", self.name, self._listed()]]

    def _saved(self) -> dict[str, Any]:
        if COPULAS.get(self.name) is not type(self):
            raise ValueError(
                f"the copula {type(self).__name__} cannot be saved, because it has no registered "
                'name; define it as class ...(..., name="...")'
            )
        return {"family": self.name, **super()._saved()}

    @classmethod
    def _load(cls, node: Node) -> Self:
        family: Any = COPULAS.get(name := node.get("family", str))
        if family is None or not family.parameters:
            node.fail("family", f"is the unknown {name!r:.40}; if it is your own, import it first")
        size = family._checked_size(node.count("size", 2))
        return super(Copula, family)._load(node)._replace(_size=size)  # type: ignore[return-value]
