"""The NumPyro model behind `fit_bayes`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.form import DEFAULT
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.module import Module, take
from twcm_jax._core.observations import Rows
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import driver, screening
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.step import Marginals, Step
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import TWCM, Origin
from twcm_jax.numpyro import _mirror
from twcm_jax.numpyro._adapter import Adapter
from twcm_jax.numpyro._modes import find_modes
from twcm_jax.numpyro._posterior import Modes, Terms, build_copula, build_margins, evaluate_margins
from twcm_jax.numpyro._priors import Given, Priors, Sites, layout, parse_priors

T = TypeVar("T")
# The model sums over mirror images that lie within this many nats, for this many angles at most.
_NEAR, _MOST = 6.0, 3


class BayesModel(Module):
    """The posterior of a TWCM as a NumPyro model, which is called with no arguments.

    Its sites are the marginals' parameters, named as "loc_0", and "dependence". The copula's
    discrete choices, such as the hub and signs, are summed out. Each choice reads its own
    parameters from "dependence", through an affine map that centres and scales its posterior. All
    their peaks then coincide, and a chain has no valley to cross. The map's Jacobian is counted.

    A nearly uniform angle has a second mode, with its location moved by π and its pairs negated.
    That is summed out too, so such an angle's "loc" site is known only up to π. `posterior` draws
    the side.

    The arguments are those of `fit_bayes`.
    """

    _fields = ("_status", "_rows", "_priors", "_modes", "_evidence")
    _static = ("_step", "_names", "_dtype", "_summed")
    _status: Array
    _rows: Rows  # with their weights as given
    _priors: Priors
    _modes: Modes
    _evidence: Array  # against each variable's mirror image
    _step: Step
    _names: tuple[str, ...] | None
    _dtype: np.dtype
    _summed: tuple[int, ...]  # the variables whose flips are summed out

    def __init__(
        self,
        data: ArrayLike,
        marginals: Marginals,
        *,
        copula: str | type[Copula] = DEFAULT,
        dependence: str = "standard",
        fold: bool | str | Sequence[bool] = False,
        origin: Origin = "mean",
        weights: ArrayLike | None = None,
        missing: str = "raise",
        priors: Given | None = None,
    ) -> None:
        inputs = prepare(data, weights)
        step = Step.parse(
            marginals, inputs.size, copula, dependence, fold=fold, origin=origin, missing=missing
        )
        require_angles(inputs, step.families)
        for family in step.families:
            if family._nonparametric:
                raise ValueError(f"the {family.name} family has no parameters to give priors")
        if not step.num_params:
            raise ValueError("uniform marginals with no dependence leave nothing to infer")
        parsed = parse_priors(priors, step)
        data, weights, names, shape = inputs[:4]
        screening.require_rows(data.shape[-2], step.num_params)
        if not shape and arrays.is_concrete(data, weights):
            host = np.asarray(data), np.asarray(weights)
            screening.explain(step.families, step.num_params, *host, names, step.missing)
        with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
            model, largest = _prepare(step, shape, parsed, data, weights)
        if arrays.is_concrete(largest):
            driver.warn_of_degrees(np.asarray(largest))
            nats = np.fmin.reduce(np.asarray(model._evidence).reshape(-1, inputs.size))
            near = (int(i) for i in np.argsort(nats)[:_MOST] if nats[i] < _NEAR)
            model = model._replace(_summed=tuple(sorted(near)))
        self._set(**vars(model._replace(_names=names)))

    def __call__(self) -> Mixture:
        """Run the model. It returns the law of a new row, given the continuous parameters."""
        self._require_one()
        values = {name: numpyro.sample(name, p) for name, p in self._priors.sites.items()}
        if size := self._step.form.num_params:
            # Its prior differs from chart to chart, so it is in the factor.
            flat = dist.Normal(jnp.zeros(size), jnp.ones(size)).to_event(1).mask(False)
            values["dependence"] = numpyro.sample("dependence", flat)
        numpyro.factor("likelihood", _log_likelihood(self, values))
        models, terms = _weigh(self, values, None)
        return Mixture._new(log_weights=jax.nn.log_softmax(terms), components=models)

    @property
    def start(self) -> Sites:
        """Each site's value at the mode found from the IFM fit, for `init_to_value`."""
        self._require_one()
        size = self._step.form.num_params
        return self._mode().values | ({"dependence": jnp.zeros(size)} if size else {})

    def prior(self, num_rows: int | None = None) -> TWCM:
        """A NumPyro model of the prior alone, for `Predictive`. It returns the TWCM that it drew.

        It records the copula's parameters, such as "phi", "hub" and "signs", and with `num_rows`
        draws that many rows as "x".
        """
        self._require_one()
        step, priors, factors = self._step, self._priors, {}
        values = {name: numpyro.sample(name, p) for name, p in priors.sites.items()}
        index = numpyro.sample("chart", dist.Categorical(logits=self._modes.log_prior))
        for name, (kind, shape) in layout(step.form).factors.items():
            prior = priors.factors[name]
            rest = shape[: len(shape) - prior.event_dim]
            site = "spokes" if kind in ("points", "ball") else f"{name}_factor"
            factors[name] = numpyro.sample(site, prior.expand(rest).to_event(len(rest)))
        copula = build_copula(priors, take(self._modes.charts, index), factors)
        for name in copula._reported():
            numpyro.deterministic(name, getattr(copula, name))
        model = build_margins(step, priors, values)._replace(copula=copula)
        if num_rows is not None:
            with numpyro.plate("rows", num_rows):
                numpyro.sample("x", Adapter(model))
        return model

    def posterior(self, key: Array, samples: Mapping[str, ArrayLike]) -> TWCM:
        """The batched TWCM for draws of the sites, with the discrete choices drawn for each.

        Args:
            samples: as from `MCMC.get_samples` or a guide, with any leading axes.
        """
        self._require_one()
        events = {name: prior.event_shape for name, prior in self._priors.sites.items()}
        if size := self._step.form.num_params:
            events["dependence"] = (size,)
        if missing := [name for name in events if name not in samples]:
            raise ValueError(f"samples lacks the sites {', '.join(missing)}")
        values = {name: jnp.asarray(samples[name], float) for name in events}
        shape = arrays.broadcast_shapes(
            **{name: a.shape[: a.ndim - len(events[name])] for name, a in values.items()}
        )
        values = {name: jnp.broadcast_to(a, shape + events[name]) for name, a in values.items()}
        return complete(self, shape, jax.random.split(key, shape), values, None)

    def __repr__(self) -> str:
        families = ", ".join(family.name for family in self._step.families)
        return f"BayesModel({families}; {self._about()})"

    def _about(self) -> str:
        form = self._step.form
        one_kind = len(form.family._kinds) == 1 and not form.is_independent
        about = f"{form.family.name} copula" if one_kind else f"{form.dependence} dependence"
        return about + ", folded" * bool(form.fold)

    def _require_one(self) -> None:
        if self.batch_shape:
            raise ValueError(f"this is a batch of models, of shape {self.batch_shape}; index it")

    def _read(self, free: Mapping[str, Array], flips: Array) -> _mirror.Reading:
        return _mirror.read(self._priors, free, flips, self._modes.first)

    def _mode(self) -> _mirror.Reading:
        free = take(self._modes.sites, self._modes.log_mass.argmax())
        return self._read(free, jnp.zeros(self._step.form.size, bool))

    def _terms(self, values: Sites, flips: Array) -> tuple[TWCM, Array, Terms]:
        """The marginals, their log-likelihood, and what the copula adds to that."""
        margins = build_margins(self._step, self._priors, values)
        own, u = evaluate_margins(margins, self._rows)
        moves = _mirror.moves(self._priors, values, flips, self._modes.first)
        rows, z = self._rows._replace(columns=u), values.get("dependence", jnp.zeros(0))
        terms = Terms(self._priors, self._modes, rows, z, moves)
        return margins, (rows.weights * own).sum(), terms

    def _over_sides(self, function: Callable[[Sites, Array, Array], T], values: Sites) -> T:
        """`function(values, flips, log weight)` for each flip of the summed variables."""
        base = self._mode().flips

        def side(flips: Array) -> T:
            if not self._summed:
                return function(values, base, jnp.zeros(()))
            mirrors = [m for m in self._priors.mirrors if m.column in self._summed]
            flipped, change = _mirror.flip(self._priors, mirrors, values, flips)
            return function(flipped, flips ^ base, change - len(mirrors) * np.log(2))

        choices = [(False, True) if i in self._summed else (False,) for i in range(len(base))]
        return jax.vmap(side)(jnp.array(list(product(*choices))))


def each(function: Callable[..., T], shape: Shape, *args: object) -> T:
    """`function` for one entry at a time of the leading axes `shape`, which all arrays have."""
    if not shape:
        return function(*args)
    flat = jax.tree.map(lambda a: a.reshape(np.prod(shape), *a.shape[len(shape) :]), args)
    results = lax.map(lambda entry: function(*entry), flat)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


@partial(jax.jit, static_argnums=(0, 1))
def _prepare(
    step: Step, shape: Shape, priors: Priors, data: Array, weights: Array
) -> tuple[BayesModel, Array]:
    def one(data: Array, weights: Array) -> tuple[BayesModel, Array]:
        clean = screening.screen(step, data, weights)
        # NumPyro's samplers work in JAX's default precision.
        columns = tuple(x.astype(float) for x in clean.rows.columns)
        weights = jnp.where(clean.rows.weights == 0, 0, weights).astype(float)
        rows, total = Rows(columns, weights, clean.rows.seen), weights.sum()
        modes = find_modes(step, priors, rows._replace(weights=weights / total), total)
        start = modes.status[modes.log_mass.argmax()]
        # On tied data the likelihood can grow without bound, and there may be no posterior.
        # NaN weights then give NaN draws at once, where chains would wander at great cost.
        status = jnp.maximum(clean.status, jnp.where(start >= Status.BOUNDARY, start, 0))
        model = BayesModel._new(
            _status=status,
            _rows=rows._replace(weights=jnp.where(status > 0, jnp.nan, weights)),
            _priors=priors,
            _modes=modes,
            _evidence=_mirror.evidence(priors, rows),
            _step=step,
            _names=None,
            _dtype=data.dtype,
            _summed=(),
        )
        return model, clean.largest_angle

    data = jnp.broadcast_to(data, shape + data.shape[-2:])
    return each(one, shape, data, jnp.broadcast_to(weights, data.shape[:-1]))


@jax.jit
def _log_likelihood(model: BayesModel, values: Sites) -> Array:
    """With the copula's prior, and with all that is discrete summed out."""

    def side(values: Sites, flips: Array, log_weight: Array) -> Array:
        _, own, terms = model._terms(values, flips)
        return log_weight + own + terms.total(model._step.form)

    return jax.nn.logsumexp(model._over_sides(side, values))


@jax.jit
def _weigh(model: BayesModel, values: Sites, flips: Array | None) -> tuple[TWCM, Array]:
    """The TWCM and the log weight of each chart, and of each side unless `flips` gives it."""

    def side(values: Sites, flips: Array, log_weight: Array | float) -> tuple[TWCM, Array]:
        margins, own, terms = model._terms(values, flips)
        copulas, gains = terms.each(model._step.form)
        return margins._broadcast(gains.shape)._replace(copula=copulas), log_weight + own + gains

    if flips is not None:
        return side(values, flips, 0.0)
    sides = model._over_sides(side, values)
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:]), sides)


@partial(jax.jit, static_argnums=1)
def complete(
    model: BayesModel, shape: Shape, keys: Array, values: Sites, flips: Array | None
) -> TWCM:
    """Draw what was summed out: the chart, and the flips unless they are given."""

    def one(key: Array, values: Sites, flips: Array | None) -> TWCM:
        models, terms = _weigh(model, values, flips)
        drawn = take(models, jax.random.categorical(key, terms))
        broken = ~jnp.isfinite(terms.max())
        return jax.tree.map(lambda a: jnp.where(broken, jnp.nan, a).astype(model._dtype), drawn)

    return each(one, shape, keys, values, flips)
