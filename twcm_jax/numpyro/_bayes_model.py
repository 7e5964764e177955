"""The NumPyro model behind `fit_bayes`."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.module import Module, take
from twcm_jax._core.status import Status
from twcm_jax._fitting.engine import driver, screening
from twcm_jax._fitting.engine.inputs import prepare, require_angles
from twcm_jax._fitting.engine.step import Step
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.twcm import TWCM
from twcm_jax.numpyro import _mirror
from twcm_jax.numpyro import _posterior as posterior
from twcm_jax.numpyro._adapter import Adapter
from twcm_jax.numpyro._likelihood import log_likelihoods
from twcm_jax.numpyro._priors import Priors, parse_priors

# The model sums over mirror images that lie within this many nats, for this many angles at most.
_NEAR, _MOST = 6.0, 3


class BayesModel(Module):
    """The posterior of a TWCM as a NumPyro model, which is called with no arguments.

    Its sites are the marginals' parameters, named as "loc_0", and "dependence". The hub and signs
    are summed out. Each choice of them reads its own φ from "dependence", through an affine map
    that centres and scales its posterior. All their peaks then coincide, and a chain has no valley
    to cross. The map's Jacobian is counted, so the posterior is exact.

    A nearly uniform angle has a second mode, with its location moved by π and its pairs negated.
    That is summed out too, so such an angle's "loc" site is known only up to π. `posterior` draws
    the side.

    The arguments are those of `fit_bayes`.
    """

    _fields = ("_status", "_columns", "_weights", "_priors", "_modes", "_evidence")
    _static = ("_step", "_names", "_dtype", "_summed")
    _status: Array
    _columns: tuple[Array, ...]
    _weights: Array
    _priors: Priors
    _modes: posterior.Modes
    _evidence: Array  # against each variable's mirror image
    _summed: tuple[int, ...]  # the variables whose flips are summed out
    _step: Step
    _names: tuple[str, ...] | None
    _dtype: Any

    def __init__(
        self,
        data: ArrayLike,
        marginals: Any,
        *,
        dependence: str = "standard",
        origin: Any = "mean",
        weights: ArrayLike | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        step = Step.parse(marginals, 3, dependence=dependence, origin=origin)
        inputs = prepare(data, weights, 3)
        require_angles(inputs, step.families)
        for family in step.families:
            if family._nonparametric:
                raise ValueError(f"the {family.name} family has no parameters to give priors")
        if not step.num_params:
            raise ValueError("uniform marginals with no dependence leave nothing to infer")
        parsed = parse_priors(priors, step)
        data, weights, names, shape, _ = inputs
        screening.require_rows(data.shape[-2], step.num_params)
        if not shape and arrays.is_concrete(data, weights):
            host = np.asarray(data), np.asarray(weights)
            screening.explain(step.families, step.num_params, *host, names)
        with jax.numpy_rank_promotion("allow"):  # NumPyro's own code relies on it
            model, largest = _prepare(step, shape, parsed, data, weights)
        if arrays.is_concrete(largest):
            driver.warn_of_degrees(np.asarray(largest))
            nats = np.fmin.reduce(np.reshape(model._evidence, (-1, len(step.families))))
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
        models, terms = _weigh_sides(self, values)
        numpyro.factor("likelihood", jax.nn.logsumexp(terms))
        return Mixture._new(log_weights=jax.nn.log_softmax(terms), components=models)

    @property
    def start(self) -> dict[str, Array]:
        """Each site's value at the mode found from the IFM fit, for `init_to_value`."""
        self._require_one()
        return self._free(self._modes.log_mass.argmax()) | self._mode().values

    def prior(self, num_rows: int | None = None) -> TWCM:
        """A NumPyro model of the prior alone, for `Predictive`. It returns the TWCM that it drew.

        It records "phi", "hub" and "signs", and with `num_rows` draws that many rows as "x".
        """
        self._require_one()
        step, priors = self._step, self._priors
        values = {name: numpyro.sample(name, p) for name, p in priors.sites.items()}
        index = numpyro.sample("chart", dist.Categorical(logits=priors.log_charts))
        y = numpyro.sample("spokes", priors.phi.expand((2,)).to_event(1))
        chart = jnp.asarray(posterior.charts(step.form.dependence))[index]
        copula = posterior.build_copula(step.form.dependence, priors.phi, chart, y.ravel())
        for name in ("phi", "hub", "signs"):
            numpyro.deterministic(name, getattr(copula, name))
        model = posterior.build_margins(step, priors, values)._replace(copula=copula)
        if num_rows is not None:
            with numpyro.plate("rows", num_rows):
                numpyro.sample("x", Adapter(model))
        return model

    def posterior(self, key: Array, samples: Mapping[str, ArrayLike]) -> TWCM:
        """The batched TWCM for draws of the sites, with a hub and signs drawn for each.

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
        return f"BayesModel({families}; {self._step.form.dependence} dependence)"

    def _require_one(self) -> None:
        if self.batch_shape:
            raise ValueError(f"this is a batch of models, of shape {self.batch_shape}; index it")

    def _read(self, free: Mapping[str, Array], flips: Array) -> _mirror.Reading:
        return _mirror.read(self._priors, free, flips, self._modes.first)

    def _mode(self) -> _mirror.Reading:
        free = self._free(self._modes.log_mass.argmax())
        return self._read(free, jnp.zeros(len(self._columns), bool))

    def _free(self, chart: Array) -> dict[str, Array]:
        """The unconstrained sites at this chart's mode."""
        size = self._step.form.num_params
        return take(self._modes.sites, chart) | ({"dependence": jnp.zeros(size)} if size else {})


def each(function: Any, shape: Shape, *args: Any) -> Any:
    """`function` for one entry at a time of the leading axes `shape`, which all arrays have."""
    if not shape:
        return function(*args)
    flat = jax.tree.map(lambda a: a.reshape(np.prod(shape), *a.shape[len(shape) :]), args)
    results = lax.map(lambda entry: function(*entry), flat)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


@partial(jax.jit, static_argnums=(0, 1))
def _prepare(step: Step, shape: Shape, priors: Priors, data: Array, weights: Array) -> Any:
    def one(data: Array, weights: Array) -> tuple[BayesModel, Array]:
        clean = screening.screen(step, data, weights)
        # NumPyro's samplers work in JAX's default precision.
        columns, weights = jax.tree.map(lambda a: a.astype(float), (clean.rows.columns, weights))
        modes = posterior.find_modes(step, priors, columns, weights)
        start = modes.status[modes.log_mass.argmax()]
        # On tied data the likelihood can grow without bound, and there may be no posterior.
        # NaN weights then give NaN draws at once, where chains would wander at great cost.
        status = jnp.maximum(clean.status, jnp.where(start >= Status.BOUNDARY, start, 0))
        model = BayesModel._new(
            _status=status,
            _columns=columns,
            _weights=jnp.where(status > 0, jnp.nan, weights),
            _priors=priors,
            _modes=modes,
            _evidence=_mirror.evidence(priors, columns, weights),
            _summed=(),
            _step=step,
            _names=None,
            _dtype=data.dtype,
        )
        return model, clean.largest_angle

    data = jnp.broadcast_to(data, shape + data.shape[-2:])
    return each(one, shape, data, jnp.broadcast_to(weights, data.shape[:-1]))


@jax.jit
def weigh(model: BayesModel, values: Mapping[str, Array], flips: Array) -> tuple[TWCM, Array]:
    """The TWCM of each chart, and the log of its likelihood times its copula's prior."""
    step, priors, modes = model._step, model._priors, model._modes
    z = values.get("dependence", jnp.zeros(0))

    def read(chart: Array, centre: Array, root: Array) -> tuple[Any, Array]:
        root = root[: len(z), : len(z)]
        y = centre + (root * z[None]).sum(1)
        y = posterior.turned(priors, chart, y, values, flips, modes.first)
        log_prior = posterior.log_prior_of_spokes(priors.phi, y) + jnp.log(jnp.diag(root)).sum()
        return posterior.build_copula(step.form.dependence, priors.phi, chart, y), log_prior

    copulas, terms = jax.vmap(read)(
        posterior.charts(step.form.dependence), modes.centre, modes.root
    )
    margins = posterior.build_margins(step, priors, values)
    terms += log_likelihoods(margins, copulas, model._columns, model._weights)
    margins = jax.tree.map(lambda a: jnp.broadcast_to(a, terms.shape + a.shape), margins)
    return margins._replace(copula=copulas), terms + priors.log_charts


@jax.jit
def _weigh_sides(model: BayesModel, values: Mapping[str, Array]) -> tuple[TWCM, Array]:
    """`weigh` for each flip of the summed variables, along one axis."""
    base = model._mode().flips
    if not model._summed:
        return weigh(model, values, base)

    def side(flips: Array) -> tuple[TWCM, Array]:
        flipped, change = _mirror.flip(model._priors, values, flips)
        models, terms = weigh(model, flipped, flips ^ base)
        return models, terms + change - len(model._summed) * np.log(2)

    choices = [(False, True) if i in model._summed else (False,) for i in range(len(base))]
    sides = jax.vmap(side)(jnp.array(list(product(*choices))))
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:]), sides)


@partial(jax.jit, static_argnums=1)
def complete(
    model: BayesModel, shape: Shape, keys: Array, values: Mapping[str, Array], flips: Array | None
) -> TWCM:
    """Draw what was summed out: the chart, and the flips unless they are given."""

    def one(key: Array, values: Mapping[str, Array], flips: Array | None) -> TWCM:
        models, terms = (
            _weigh_sides(model, values) if flips is None else weigh(model, values, flips)
        )
        drawn = take(models, jax.random.categorical(key, terms))
        broken = ~jnp.isfinite(terms.max())
        return jax.tree.map(lambda a: jnp.where(broken, jnp.nan, a).astype(model._dtype), drawn)

    return each(one, shape, keys, values, flips)
