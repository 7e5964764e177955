"""Train any model from where it is."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from tqdm import tqdm

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import parse_missing, require_count, require_key
from twcm_jax._core.devices import is_traced, tuned_jit, with_free_layout
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import select
from twcm_jax._core.status import Status
from twcm_jax._core.unconstrain import Params, require_model, unconstrain
from twcm_jax._fitting.refine import minibatches
from twcm_jax._fitting.refine.minibatches import Batch, Reader, Stream, Table
from twcm_jax._fitting.refine.refine_result import Refinement, RefineResult
from twcm_jax._models.series.process import Process

Model = Distribution | Process
Rebuild = Callable[[Params], Model]
# One object for every call, so that a second call compiles nothing.
_ADAM = optax.adam(0.02)
# A gain in the held-out score, in nats for each row, that is too small to wait for.
_NEGLIGIBLE = 1e-4


def refine(
    key: Array,
    model: Model,
    data: ArrayLike | Iterable[Any] | Callable[[], Iterable[Any]],
    optimizer: optax.GradientTransformation | None = None,
    *,
    validation: float | ArrayLike = 0.1,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    missing: str = "raise",
    batch_size: int = 256,
    max_steps: int = 10_000,
    check_every: int = 50,
    patience: int = 10,
    progress: bool | None = None,
) -> RefineResult:
    """Train a model by gradient steps on minibatches, until its held-out score stops rising.

    The model returned is the one that scored best on the held-out rows, so there it is never worse
    than the start. What `unconstrain` holds fixed, such as hubs and signs, stays fixed. Rows that
    are sharded over the devices of this process are trained on in the same layout. The loop runs
    in Python, so this cannot be called inside `jit`.

    Args:
        key: a JAX random key, for the split and the order of the rows.
        model: any unbatched model, such as a fit's `.model`.
        data: an array of shape (rows, d), which may be memory-mapped, a DataFrame or a `Dataset`.
            Or a stream of batches, each an array or a pair `(x, observed)`: an iterator is read
            once, while a list, a data loader or a function that returns an iterator is read
            again and again. For an `HMM` or `AR2` a row is a sequence: pass an array of them, a
            list of them, or one series, which is cut into pieces of up to 128 steps.
        optimizer: any optax optimiser. It sees the dict of `unconstrain` as offsets from the
            start, so weight decay pulls towards `model`. The default is Adam at a rate of 0.02,
            halved at each check that finds no gain.
        validation: the share of the rows to hold out at random; of a stream, the share of its
            first 32,768 or so. Or the held-out rows themselves, alone or as a pair
            `(x, observed)`: give those if your rows come in related groups.
        weights: one for each row of an array.
        observed: bools shaped like an array `data`. The other cells are integrated out.
        missing: "integrate" takes any NaN cell as unobserved.
        batch_size: the rows of an array in each step.
        max_steps: the most steps to take.
        check_every: the steps between two scores of the held-out rows.
        patience: stop after this many checks without a gain of 0.0001 nats a row.
        progress: whether to show a progress bar. By default a long run shows one in a terminal.

    Raises:
        ValueError: for a value that the model cannot score, naming its row and column.
    """
    key = require_key(key)
    require_model(model)
    if is_traced((key, model)):
        raise ValueError("refine runs its loop in Python, so it cannot be called inside jit")
    if model.batch_shape:
        raise ValueError(f"refine takes one model, not a batch of {model.batch_shape}; index it")
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise ValueError(f"optimizer must be one of optax's, such as adam(0.01); got {optimizer!r}")
    batch_size = require_count(batch_size, "batch_size")
    schedule = _Schedule(
        require_count(max_steps, "max_steps"),
        require_count(check_every, "check_every"),
        require_count(patience, "patience"),
    )
    size, is_series = math.prod(model.event_shape), isinstance(model, Process)
    supports = tuple(map(model._support, range(size)))
    reader = Reader(model.event_shape, supports, is_series, parse_missing(missing), model.dtype)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    rows = _sources(reader, data, observed, weights, validation, batch_size, random)

    devices = _Devices(rows.layout, min(minibatches.CHUNK, max(len(rows.held), len(rows.scored))))
    model = devices.everywhere(model)
    trained = _train(model, rows, optimizer, schedule, devices, progress)
    total, count = devices.total(trained.model, rows.scored)
    status = Status.BOUNDARY if trained.model._escaped() else trained.status
    return RefineResult._new(
        model=trained.model,
        log_likelihood=jnp.asarray(total, model.dtype),
        num_obs=jnp.asarray(count, model.dtype),
        status=jnp.int32(status),
        history=jnp.asarray(trained.history, model.dtype),
        held_out=jnp.asarray(np.nanmax(trained.history), model.dtype),
        num_steps=jnp.int32(trained.steps),
        columns=tuple(map(str, data.columns)) if hasattr(data, "columns") else None,
        _estimator=Refinement(reader.integrate),
    )


class _Schedule(NamedTuple):
    max_steps: int
    check_every: int
    patience: int


class _Sources(NamedTuple):
    batches: Iterator[Batch]
    held: Table
    scored: Table  # the rows whose log-likelihood is reported
    layout: NamedSharding | None


def _sources(
    reader: Reader,
    data: ArrayLike,
    observed: ArrayLike | None,
    weights: ArrayLike | None,
    validation: float | ArrayLike,
    batch_size: int,
    random: np.random.Generator,
) -> _Sources:
    held = None
    if not (isinstance(validation, Real) or validation is None):
        held = reader.table("validation", *minibatches.split_pair(validation))
    if not (0 < (validation or 0) < 1 if held is None else len(held)):
        raise ValueError(
            f"validation must be a share above 0 and below 1, or some rows; got {validation!r}"
        )
    if minibatches.is_stream(data, reader):
        if observed is not None or weights is not None:
            raise ValueError(
                "weights and observed go with an array; a stream's batches may be (x, observed)"
            )
        stream = Stream(data, reader)
        held = held or stream.hold_out(validation, random)
        return _Sources(iter(stream), held, held, stream.layout)
    training = whole = reader.table("data", data, observed, weights)
    if not len(whole):
        raise ValueError("data has no row with weight")
    if held is None:
        training, held = minibatches.hold_out(whole, validation, random)
    return _Sources(training.shuffled(batch_size, random), held, whole, whole.layout)


class _Devices:
    """Puts batches where the user's rows lay, padded to few sizes, since each size is compiled."""

    def __init__(self, layout: NamedSharding | None, chunk: int) -> None:
        self._layout, self._chunk, self._width = layout, chunk, 0

    def everywhere(self, tree: Any) -> Any:
        if self._layout is None:
            return tree
        return jax.device_put(tree, NamedSharding(self._layout.mesh, PartitionSpec()))

    def _put(self, batch: Batch, width: int) -> Batch:
        if self._layout is None:
            return batch if width == len(batch.x) else batch.padded(width)
        return jax.device_put(batch.padded(width + -width % self._layout.mesh.size), self._layout)

    def for_step(self, batch: Batch) -> Batch:
        if len(batch.x) > self._width:
            self._width = max(len(batch.x), 2 * self._width)
        return self._put(batch, self._width)

    def total(self, model: Model, table: Table) -> np.ndarray:
        """The log-likelihood of these rows, and their total weight."""
        sums = (_score(model, self._put(b, self._chunk)) for b in table.in_order(self._chunk))
        return np.sum([np.asarray(pair, np.float64) for pair in sums], axis=0)


class _Trained(NamedTuple):
    model: Model
    steps: int
    history: list[float]
    status: Status


def _train(
    start: Model,
    rows: _Sources,
    optimizer: optax.GradientTransformation | None,
    schedule: _Schedule,
    devices: _Devices,
    progress: bool | None,
) -> _Trained:
    def score(model: Model) -> float:
        total, count = devices.total(model, rows.held).tolist()
        return total / count if count else math.nan

    history = [score(start)]
    if not math.isfinite(history[0]):
        raise ValueError(
            f"the starting model scores {history[0]} on the held-out rows; it needs valid "
            "parameters (did its fit fail?), and they need some observed cells that it can produce"
        )
    origin, rebuild = unconstrain(start)
    if not origin:
        return _Trained(start, 0, history, Status.CONVERGED)
    offsets = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), origin)
    run = devices.everywhere(_Run(offsets, _init(optimizer or _ADAM, offsets), np.int32(0)))
    best, best_steps, mark = start, 0, history[0]
    steps, waited, gain, status = 0, 0, 1.0, Status.MAX_STEPS
    batches = itertools.islice(rows.batches, schedule.max_steps)
    hidden = None if progress is None else not progress
    with tqdm(unit="step", delay=0 if progress else 3, disable=hidden, leave=False) as bar:
        while waited < schedule.patience:
            before, used = steps, int(run.used)
            for batch in itertools.islice(batches, schedule.check_every):
                run = _step(optimizer or _ADAM, rebuild, origin, run, devices.for_step(batch), gain)
                steps += 1
            if steps == before:
                break
            model = _model_at(rebuild, origin, run.offsets)
            history.append(value := score(model))
            if value > np.nanmax(history[:-1]):
                best, best_steps = model, steps
            elif optimizer is None:
                gain /= 2
            mark, waited = (value, 0) if value > mark + _NEGLIGIBLE else (mark, waited + 1)
            status = Status.CONVERGED if waited == schedule.patience else Status.MAX_STEPS
            if not math.isfinite(value) or int(run.used) == used:
                status = Status.NOT_FINITE
            bar.set_postfix_str(f"held out {value:.4f}, best {np.nanmax(history):.4f}", False)
            bar.update(steps - before)
    return _Trained(best, best_steps, history, status)


class _Run(NamedTuple):
    offsets: Params
    state: optax.OptState
    used: Array | np.int32  # how many steps had a finite gradient, and so were taken


def _sums(model: Model, batch: Batch) -> tuple[Array, Array]:
    x, observed, weights = jax.tree.map(jnp.asarray, batch)
    if not isinstance(model, Process):
        counts = weights
    elif observed is None:
        counts = weights * (~jnp.isnan(x).any(tuple(range(2, x.ndim)))).sum(1)
    else:
        counts = weights * observed.any(tuple(range(2, x.ndim))).sum(1)
        if not model.event_shape:  # a step of one cell is either whole or missing
            x, observed = jnp.where(observed, x, jnp.nan), None
    logs = model.log_prob(x) if observed is None else model.log_prob(x, observed)  # type: ignore[call-arg]
    return (weights * jnp.where(weights > 0, logs, 0)).sum(), counts.sum()


@jax.jit
def _score(model: Model, batch: Batch) -> tuple[Array, Array]:
    return with_free_layout(_sums, (model, batch), (0, 0), 0)


@jax.jit
def _model_at(rebuild: Rebuild, origin: Params, offsets: Params) -> Model:
    def build(rebuild: Rebuild, origin: Params, offsets: Params) -> Model:
        return rebuild(jax.tree.map(jnp.add, origin, offsets))

    return with_free_layout(build, (rebuild, origin, offsets), (0, 0, 0), 0)


_init = jax.jit(lambda optimizer, offsets: optimizer.init(offsets), static_argnums=0)


def _advance(optimizer: optax.GradientTransformation, *args: Any) -> _Run:
    def advance(rebuild: Rebuild, origin: Params, run: _Run, batch: Batch, gain: Array) -> _Run:
        def loss(offsets: Params) -> Array:
            total, count = _sums(_model_at(rebuild, origin, offsets), batch)
            return -total / count

        value, slopes = jax.value_and_grad(loss)(run.offsets)
        updates, state = optax.with_extra_args_support(optimizer).update(
            slopes, run.state, run.offsets, value=value, grad=slopes, value_fn=loss
        )
        offsets = optax.apply_updates(run.offsets, jax.tree.map(lambda a: gain * a, updates))
        # One NaN would stay in the optimiser's moments for good.
        sound = jnp.stack([arrays.finite(a).all() for a in jax.tree.leaves((value, slopes))]).all()
        return select(sound, _Run(offsets, state, run.used + 1), run)

    return with_free_layout(advance, args, (0,) * len(args), 0)


_step = tuned_jit(_advance, (0,))
