"""Component families whose M-step needs only sums over the rows.

A mixture of them never holds its responsibilities: each block of rows is scored and summed while it
is in the cache. So memory does not grow with rows × components.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twcm_jax._core.module import select
from twcm_jax._core.observations import Rows
from twcm_jax._core.status import Status
from twcm_jax._fitting.em import prior as priors
from twcm_jax._fitting.em.components import Components
from twcm_jax._fitting.em.rounding import Measured
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._models import tiles
from twcm_jax._numerics.fusion import stored
from twcm_jax._numerics.precision import by_precision, tiny

# The rows at the pooled variance that each part of a first partition gets.
_FIRST_ROWS = 4


class Pull(NamedTuple):
    """What one component's M-step is drawn towards, and held above."""

    weight: Array | float  # of the pseudo-rows, as a share of all the rows
    variances: Array
    correlation: Array
    floors: Array  # the least standard deviations, in the data's own units; 0 without a prior


@dataclass(frozen=True)
class Summed(Estimator):
    """A family's side of EM. Its methods see one component, and weights as shares of all rows.

    The model's type and that of its sums are the family's own business.
    """

    label: ClassVar[str]
    families: Families
    missing: bool = False
    prior: float = 0.0

    def first(self, centres: Array, variances: Array) -> Any:
        """A component with this centre and spread, and no dependence."""
        raise NotImplementedError

    def shape(self, model: Any) -> tuple[Array, Array, Array]:
        """A component's centres, variances and correlation matrix, as `prior` measures them."""
        raise NotImplementedError

    def reshaped(self, model: Any, variances: Array, correlation: Array) -> Any:
        """The component with another spread, as `shape` measures it."""
        raise NotImplementedError

    def prepared(self, model: Any) -> Any:
        """What `log_density` and `sums` need, worked out once for all the blocks."""
        return model

    def log_density(self, prepared: Any, rows: Rows) -> Array:
        return prepared._log_rows(rows.columns, rows.seen)

    def log_margins(self, prepared: Any, rows: Rows) -> Array:
        """Each cell's own log-density, of shape (d, n). It may be anything where not seen."""
        raise NotImplementedError

    def sums(self, prepared: Any, rows: Rows) -> Any:
        """Weighted sums over the rows, whose weights include the responsibilities."""
        raise NotImplementedError

    def maximise(self, model: Any, sums: Any, mass: Array, pull: Pull, total: Array | float) -> Any:
        """The next iterate, for a component that holds a share `mass` of `total` rows."""
        raise NotImplementedError

    def confined(self, model: Any) -> Any:
        """A model that momentum has carried beyond the limits of a fit, brought back to them."""
        return model

    # What follows from those, for K components along a leading axis.

    def seed(self, data: Measured, labels: Array, count: int) -> tuple[Array, Any]:
        """The masses and the components of a partition of the rows."""
        found = priors.spreads(
            self.families, data.rows, lambda terms: jax.ops.segment_sum(terms, labels, count)
        )
        masses = found.masses[:, None]
        pooled, share = (
            (masses * found.variances).sum(0),
            _FIRST_ROWS / jnp.maximum(data.total, 200),
        )
        variances = (masses * found.variances + share * pooled[None]) / (masses + share)
        return found.masses, jax.vmap(self.first)(found.centres, variances)

    def begin(self, data: Measured, responsibilities: Array) -> Components:
        model = self.seed(data, responsibilities.argmax(0), len(responsibilities))[1]
        return self._scored(data.rows, model, jnp.zeros_like(responsibilities[:, 0], jnp.int32))

    def update(
        self, data: Measured, responsibilities: Array, old: Components, *_: object, **__: object
    ) -> Components:
        """As `Refit.update`, for an E-step that needs every row at once, as a chain's does."""
        prepared, weights = jax.vmap(self.prepared)(old.model), data.rows.weights

        def total(rows: Rows) -> Any:
            *columns, shares = rows.columns
            each = shares * rows.weights[None]
            sums = jax.vmap(lambda f, w: self.sums(f, Rows(columns, w, rows.seen)))(prepared, each)
            return each.sum(1), sums

        rows = data.rows._replace(columns=(*data.rows.columns, responsibilities))
        masses, sums = rows.sum(total, tiles.block_length(min(tiles.TILE, len(responsibilities))))
        counts = jnp.where(weights[None] > 0, responsibilities, 0).sum(1)
        model, status = self._refit(
            data, data.steps(), old.model, sums, masses, counts, len(masses)
        )
        return self._scored(data.rows, model, status)

    def sweep(
        self, data: Measured, steps: Array, log_weights: Array, model: Any, used: Array | int
    ) -> tuple[Array, Array, Any, Array]:
        """An E-step and an M-step in one pass over the rows.

        It gives the mean log-likelihood; and each component's mass, next iterate and status.
        """
        size = len(log_weights)
        parts = log_weights, jax.vmap(self.prepared)(model)

        def total(rows: Rows) -> Any:
            def score(state: Any, tile: Any, start: Array, fresh: Array) -> Any:
                terms = stored(jax.vmap(lambda w, f: w + self.log_density(f, rows))(*tile))
                running = tiles.accumulate(state[0], jnp.where(fresh[:, None], terms, -jnp.inf))
                return running, lax.dynamic_update_slice_in_dim(state[1], terms, start, 0)

            room = jnp.zeros_like(rows.weights, shape=(size, len(rows.weights)))
            (top, scaled), terms = tiles.over_tiles(
                score, (tiles.no_terms(rows.weights), room), parts, used
            )
            log_density = top + jnp.log(scaled)

            def one(prepared: Any, terms: Array) -> Any:
                shares = jnp.exp(terms - log_density)
                weights = shares * rows.weights
                tallies = jnp.stack([weights, jnp.where(rows.weights > 0, shares, 0)]).sum(1)
                return tallies, self.sums(prepared, rows._replace(weights=weights))

            return (rows.weights * log_density).sum(), _each(one, (parts[1], terms), used)

        value, (tallies, sums) = _over_blocks(
            total, data.rows, tiles.block_length(min(tiles.TILE, size))
        )
        masses, counts = jnp.where(jnp.arange(size)[:, None] < used, tallies, 0).T
        return value, masses, *self._refit(data, steps, model, sums, masses, counts, used)

    def _scored(self, rows: Rows, model: Any, status: Array) -> Components:
        log_density = jax.vmap(lambda f: self.log_density(self.prepared(f), rows))(model)
        return Components(model, log_density, status)

    def _refit(
        self,
        data: Measured,
        steps: Array,
        models: Any,
        sums: Any,
        masses: Array,
        counts: Array,
        used: Array | int,
    ) -> tuple[Any, Array]:
        """Each component's next iterate and status. One that would collapse stays as it is."""
        everyone = priors.Neighbours(*jax.vmap(self.shape)(models), masses * data.total)

        def one(k: Array, old: Any, sums: Any, mass: Array, count: Array) -> tuple[Any, Array]:
            if self.prior:
                pull = Pull(self.prior / data.total, *everyone.target(self.families, k), steps / 2)
            else:
                pull = Pull(0.0, *self.shape(old)[1:], 0 * steps)
            new = self.maximise(old, sums, jnp.maximum(mass, tiny(mass) ** 0.5), pull, data.total)
            sound = jnp.isfinite(new._to_free()).all()
            if not self.prior:
                wide = (self.shape(new)[1] > steps**2 / 4).all()
                sound &= wide & (count > self.num_params) & ~new._escaped()
            status = jnp.where(sound | (k >= used), int(Status.CONVERGED), int(Status.COLLAPSED))
            return select(sound & (k < used), new, old), status.astype(jnp.int32)

        places = jnp.arange(len(masses))
        idle = models, jnp.zeros_like(masses, jnp.int32)
        return _each(one, (places, models, sums, masses, counts), used, idle)


def _each(function: Any, args: Any, used: Array | int, idle: Any = None) -> Any:
    """`vmap(function)(*args)`, tile by tile. Tiles beyond `used` hold `idle`, or else zeros."""
    mapped = jax.vmap(function)
    if idle is None:
        like = jax.tree.leaves(args)[-1]
        shapes = jax.eval_shape(mapped, *args)
        idle = jax.tree.map(lambda a: jnp.zeros_like(like, a.dtype, a.shape), shapes)

    def visit(results: Any, tile: Any, start: Array, _: Array) -> Any:
        def put(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)

        return jax.tree.map(put, results, mapped(*tile))

    return tiles.over_tiles(visit, idle, args, used)


def _over_blocks(total: Any, rows: Rows, length: int) -> Any:
    """`Rows.sum` with a running total, since here one block's sums are as large as the block."""
    size = len(rows.weights)
    count = -(-size // length)
    length = min(size, -(-size // (16 * count)) * 16)
    total = jax.jit(total)

    def block(i: Array | int) -> Rows:
        start = jnp.minimum(i * length, size - length)
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, length), rows)
        fresh = start + jnp.arange(length) >= i * length
        return part._replace(weights=jnp.where(fresh, part.weights, 0))

    shapes = jax.eval_shape(total, block(0))
    zeros = jax.tree.map(lambda a: jnp.zeros_like(rows.weights, a.dtype, a.shape), shapes)
    return lax.fori_loop(
        0, count, lambda i, sums: jax.tree.map(jnp.add, sums, total(block(i))), zeros
    )


def complete(tril: Array, z: Sequence[Array], rows: Rows) -> tuple[Array, Array, Array]:
    """The E-step for the cells of an elliptical z that were not seen.

    It gives z (d, n) with those cells at their conditional means, each row's quadratic form over
    the others, and the weighted sum of the conditional scale matrices.
    """
    points = jnp.stack(z)
    assert rows.seen is not None
    seen, scale = jnp.stack(rows.seen), jnp.matmul(tril, tril.T, precision="highest")

    def observe(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, form, matrix = state
        surprise = jnp.where(seen[i], points[i] - mean[i], 0)
        inverse = jnp.where(seen[i], 1 / matrix[i, i], 0)
        slopes = matrix[i] * inverse[None]
        matrix = matrix - slopes[:, None] * matrix[i][None]
        return mean + slopes * surprise[None], form + surprise**2 * inverse, matrix

    zero = jnp.zeros_like(points)
    first = zero, zero[0], scale[..., None] + zero[None]
    mean, form, matrix = lax.fori_loop(0, len(points), observe, first)
    unknown = jnp.where(seen[:, None] | seen[None], 0, matrix * rows.weights[None, None]).sum(-1)
    return jnp.where(seen, points, mean), form, unknown


def factor_above(matrix: Array, floors: Array) -> Array:
    """The Cholesky factor, once each variable's spread given the others is at least its floor."""
    matrix += jnp.diag(by_precision(matrix, 1e-5, 1e-10) * jnp.diag(matrix))
    alone = 1 / jnp.diag(jnp.linalg.inv(matrix))
    return jnp.linalg.cholesky(matrix + jnp.diag(jnp.maximum(floors**2 - alone, 0)))
