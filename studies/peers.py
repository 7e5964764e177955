"""The density estimators that a user would otherwise reach for.

Each makes its choices on whole training groups, and is trained on values moved to a random point
of their rounding cells, so that ties cannot mislead it. Every linear variable here is positive.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import paramax
from flowjax.bijections import RationalQuadraticSpline
from flowjax.distributions import StandardNormal, Transformed
from flowjax.flows import masked_autoregressive_flow
from scipy import optimize, special
from sklearn.mixture import GaussianMixture

from studies.data import Split, unround

TAU = 2 * np.pi
COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
RIDGES = (1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 1e-1)  # added to the variances of standardised columns
FLOWS = ((3, 16, 64), (2, 8, 32))  # layers, knots and width
_BATCH, _PATIENCE, _EPOCHS = 256, 10, 300
_MANY = 5000  # rows, beyond which one validation fold is enough


class Peer(NamedTuple):
    """A fitted estimator."""

    log_prob: Callable[[np.ndarray], np.ndarray]
    chosen: str


class Chart:
    """Coordinates with each circle cut at its emptiest place, and the logarithm of each linear
    variable. Each has variance 1, or with `by_range` spans [-π, π].
    """

    def __init__(self, x: np.ndarray, circular: tuple[bool, ...], by_range: bool = False) -> None:
        self.circular = np.array(circular)
        grid = np.arange(360) * TAU / 360
        crowds = [special.logsumexp(50 * np.cos(grid[:, None] - c[None]), axis=1) for c in x.T]
        self.cuts = grid[np.argmin(crowds, axis=1)]
        y = self._open(x)
        self.centre = (y.min(0) + y.max(0)) / 2 if by_range else y.mean(0)
        self.scale = np.ptp(y, axis=0) / TAU if by_range else y.std(0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self._open(x) - self.centre) / self.scale

    def log_jacobian(self, x: np.ndarray) -> np.ndarray:
        return -np.log(x[:, ~self.circular]).sum(1) - np.log(self.scale).sum()

    def _open(self, x: np.ndarray) -> np.ndarray:
        y = (x - self.cuts) % TAU
        y[:, ~self.circular] = np.log(x[:, ~self.circular])
        return y


def training_rows(split: Split) -> np.ndarray:
    return unround(split.train, split.steps, seed=1)


def _folds(groups: np.ndarray, count: int) -> np.ndarray:
    return np.unique(groups, return_inverse=True)[1] % count


def gaussian_mixture(split: Split) -> Peer:
    """scikit-learn's, with full covariances. The count and the ridge are cross-validated."""
    x = training_rows(split)
    chart, fold = Chart(x, split.circular), _folds(split.groups, 3)
    y, large = chart(x), len(x) > _MANY

    def fit(rows: np.ndarray, count: int, ridge: float, starts: int = 1) -> GaussianMixture:
        options = {"reg_covar": ridge, "n_init": starts, "max_iter": 300, "random_state": 0}
        return GaussianMixture(count, **options).fit(rows)

    scores: dict[tuple[int, float], float] = {}

    def best_of(choices: list[tuple[int, float]]) -> tuple[int, float]:
        """The best choice so far, after trying these until three in a row bring no gain."""
        best, misses = -np.inf, 0
        for choice in choices:
            if choice not in scores:
                outs = [fold == i for i in range(1 if large else 3)]
                scores[choice] = sum(fit(y[~o], *choice).score_samples(y[o]).sum() for o in outs)
            best, misses = max(best, scores[choice]), 0 if scores[choice] > best else misses + 1
            if misses == 3:
                break
        return max(scores, key=scores.__getitem__)

    count, _ = best_of([(count, 1e-3) for count in COUNTS])
    _, ridge = best_of([(count, ridge) for ridge in RIDGES])
    count, ridge = best_of([(more, ridge) for more in COUNTS if more >= count])
    model = fit(y, count, ridge, starts=3)
    return Peer(
        lambda x: model.score_samples(chart(x)) + chart.log_jacobian(x),
        f"K = {count}, ridge {ridge:g}",
    )


def kernel(split: Split) -> Peer:
    """A product of von Mises kernels, and of normal ones on a logarithm. Each column's width
    maximises the likelihood of up to 2,000 rows, each scored without its own group.
    """
    circular = np.array(split.circular)

    def coordinates(x: np.ndarray) -> np.ndarray:
        return np.where(circular, x, np.log(np.where(circular, 1, x)))

    centres = coordinates(training_rows(split))

    @jax.jit
    def log_density(log_kappa: jax.Array, y: jax.Array, own: jax.Array) -> jax.Array:
        kappa = jnp.exp(log_kappa)
        scales = jnp.where(circular, TAU * jax.scipy.special.i0e(kappa), jnp.sqrt(TAU / kappa))

        def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            y, others = row[0], split.groups != row[1]
            exponent = sum(
                k * (np.cos(c) * jnp.cos(v) + np.sin(c) * jnp.sin(v) - 1)
                if is_angle
                else -k * (c - v) ** 2 / 2
                for k, c, v, is_angle in zip(kappa, centres.T, y, circular, strict=True)
            )
            return jax.nn.logsumexp(exponent, where=others) - jnp.log(others.sum())

        return jax.lax.map(jax.checkpoint(one), (y, own), batch_size=16) - jnp.log(scales).sum()

    rows = np.random.default_rng(0).permutation(len(centres))[:2000]
    loss = jax.jit(
        jax.value_and_grad(lambda k: -log_density(k, centres[rows], split.groups[rows]).mean())
    )
    start = np.full(len(circular), 4.0)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-5).x

    def log_prob(x: np.ndarray) -> np.ndarray:
        y = coordinates(x)
        return np.asarray(log_density(found, y, np.full(len(y), -1))) - y[:, ~circular].sum(1)

    return Peer(log_prob, "widths " + ", ".join(f"{w:.3f}" for w in np.exp(-found / 2)))


_ADAM = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam())


@eqx.filter_jit
def _descend(
    flow: Transformed, state: optax.OptState, batch: jax.Array, rate: jax.Array
) -> tuple[Transformed, optax.OptState]:
    slopes = eqx.filter_grad(lambda f: -paramax.unwrap(f).log_prob(batch).mean())(flow)
    steps, state = _ADAM.update(slopes, state)
    return eqx.apply_updates(flow, jax.tree.map(lambda s: -rate * s, steps)), state


@eqx.filter_jit
def flow_log_prob(flow: Transformed, y: jax.Array) -> jax.Array:
    return flow.log_prob(y)


def train_flow(
    y: np.ndarray, groups: np.ndarray, layers: int, knots: int, width: int
) -> tuple[float, Transformed]:
    """Adam at 3e-3 and then 3e-4, each stopped early on a sixth of the groups, or a twelfth of a
    large set. It gives their score too. Call it with float64 off, as FlowJAX is by default.
    """
    out = _folds(groups, 12 if len(y) > _MANY else 6) == 1
    rng = np.random.default_rng(0)
    train, check = y[~out].astype(np.float32), jnp.asarray(y[out])
    flow = masked_autoregressive_flow(
        jax.random.key(0),
        base_dist=StandardNormal(y.shape[1:]),
        transformer=RationalQuadraticSpline(knots=knots, interval=4),
        flow_layers=layers,
        nn_width=width,
        nn_depth=2,
    )
    best = -np.inf, flow
    for rate in (3e-3, 3e-4):
        flow, stale = best[1], 0
        state = _ADAM.init(eqx.filter(flow, eqx.is_inexact_array))
        for _ in range(_EPOCHS):
            order = rng.permutation(len(train))[: len(train) // _BATCH * _BATCH]
            for batch in train[order].reshape(-1, _BATCH, y.shape[1]):
                flow, state = _descend(flow, state, batch, jnp.asarray(rate))
            score = float(flow_log_prob(flow, check).mean())
            best, stale = ((score, flow), 0) if score > best[0] else (best, stale + 1)
            if stale == _PATIENCE:
                break
    return best


def spline_flow(split: Split) -> Peer:
    """FlowJAX's masked autoregressive flow of splines, in the best of two sizes and two scalings.
    A large set tries only the larger size.
    """
    x, found = training_rows(split), []
    for size, by_range in itertools.product(FLOWS[: 1 if len(x) > _MANY else 2], (True, False)):
        chart = Chart(x, split.circular, by_range)
        with jax.enable_x64(False):
            score, flow = train_flow(chart(x), split.groups, *size)
        # The rest of the Jacobian is the same for both scalings.
        found.append((score - np.log(chart.scale).sum(), flow, chart, size))
    _, flow, chart, size = max(found, key=lambda entry: entry[0])

    def log_prob(x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(False):
            inner = flow_log_prob(flow, jnp.asarray(chart(x)))
        return np.asarray(inner) + chart.log_jacobian(x)

    return Peer(log_prob, "{} layers, {} knots, width {}".format(*size))


PEERS = {"Gaussian mixture": gaussian_mixture, "kernel": kernel, "spline flow": spline_flow}
