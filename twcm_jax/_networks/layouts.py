"""How one component's outputs become a TWCM or a stereographic t, given where it starts."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.form import Form
from twcm_jax._copulas.gaussian import GaussianCopula
from twcm_jax._fitting.engine.step import Families
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.stereographic import StereographicT
from twcm_jax._models.twcm import TWCM
from twcm_jax._networks import output_maps as maps
from twcm_jax._numerics.soft_limits import between

# From a broad start, a component must find its data before it narrows or learns any dependence.
# Otherwise its copula bends to make up for misplaced marginals, and it stays in that poor optimum.
# These gains on the outputs set that order.
_LOCATION_GAIN, _COPULA_GAIN = 4.0, 0.05
_SCALE_GAIN = 0.5  # a stereographic t's log scale is like -½ log κ
_SHAPE_GAIN = 0.25  # for its correlations and df
# A scale above 1 would pile the mass up opposite the location.
_LOG_SCALES = math.log(1e-4), 0.0
_LARGEST_LOG_DF_STEP = 5.0


class CopulaStart(NamedTuple):
    marginals: tuple[Array, ...]  # each one's unconstrained parameters
    copula: Array
    hub: Array
    signs: Array
    origins: tuple[Array | None, ...]


@dataclass(frozen=True)
class CopulaLayout:
    """The outputs of each marginal, and then the copula's. `exact` is as in `maps.to_free`."""

    families: Families
    form: Form
    exact: bool = False

    def __post_init__(self) -> None:
        for family in (*self.families, *[self.form.family] * bool(self.form.family.parameters)):
            maps.check_family(family)

    @property
    def size(self) -> int:
        family = self.form.family
        own = maps.count_outputs(family) if family.parameters else self.form.num_params
        return sum(map(maps.count_outputs, self.families)) + own

    def __str__(self) -> str:
        names = ", ".join(family.name for family in self.families)
        places = [f"variable {i}" for i in range(self.form.size)]
        return f"a TWCM of {names}; {self.form.describe(places)}"

    @property
    def num_shared(self) -> int:
        """How many outputs belong to no one variable."""
        return self.size - sum(map(maps.count_outputs, self.families))

    def balanced_gains(self) -> np.ndarray:
        turns = [flag for family in self.families for flag in maps.steers_angle(family)]
        own = np.where(turns, _LOCATION_GAIN, 1.0)
        # With uniform marginals there is nothing for the copula to wait for.
        return np.pad(own, (0, self.num_shared), constant_values=_COPULA_GAIN if turns else 1)

    def start_at(self, model: TWCM) -> CopulaStart:
        hub, signs, _ = model.copula._choices()
        return CopulaStart(
            tuple(marginal._to_free() for marginal in model.marginals),
            model.copula._to_free(),
            jnp.zeros((), int) if hub is None else hub,
            jnp.ones(self.form.size) if signs is None else signs,
            model._origins,
        )

    def build(self, outputs: Array, start: CopulaStart) -> TWCM:
        *pieces, rest = jnp.split(outputs, np.cumsum([*map(maps.count_outputs, self.families)]))
        copula = self.form.blank(jnp.zeros((), outputs.dtype))._with_choices(start.hub, start.signs)
        if copula.parameters:
            copula = copula._with_free(maps.to_free(type(copula), rest, start.copula, self.exact))
        elif rest.size and self.exact:
            copula = copula._with_free(start.copula + copula._bounded(rest))
        elif rest.size:
            copula = copula._with_free(copula._bounded(start.copula + rest))
        return TWCM._new(
            copula=copula,
            marginals=tuple(map(self._marginal, self.families, pieces, start.marginals)),
            _origins=start.origins,
            _fold=self.form.fold,
        )

    def _marginal(self, family: type[Marginal], outputs: Array, start: Array) -> Marginal:
        blank = family._new(**dict.fromkeys(family._fields, jnp.zeros((), outputs.dtype)))
        if not family.parameters:
            return blank
        return blank._with_free(maps.to_free(family, outputs, start, self.exact))


class StereographicStart(NamedTuple):
    loc: Array
    log_scale: Array
    correlation: Array  # unconstrained, as in a Gaussian copula
    df: Array


@dataclass(frozen=True)
class StereographicLayout:
    """Three outputs for each angle's location and scale, then the correlations', then `df`'s."""

    num_variables: int

    @property
    def size(self) -> int:
        return 3 * self.num_variables + self.num_shared

    @property
    def num_shared(self) -> int:
        return math.comb(self.num_variables, 2) + 1

    def __str__(self) -> str:
        return f"a StereographicT of {self.num_variables} angles"

    def balanced_gains(self) -> np.ndarray:
        own = np.tile([_LOCATION_GAIN, _LOCATION_GAIN, _SCALE_GAIN], self.num_variables)
        return np.pad(own, (0, self.num_shared), constant_values=_SHAPE_GAIN)

    def start_at(self, model: StereographicT) -> StereographicStart:
        correlation = GaussianCopula._new(_factor=model.scale_tril)._to_free()
        return StereographicStart(model.loc, jnp.log(model.scale), correlation, model.df)

    def build(self, outputs: Array, start: StereographicStart) -> StereographicT:
        size = self.num_variables
        x, y, widths = outputs[: 3 * size].reshape(size, 3).T
        scale = jnp.exp(maps.moved(start.log_scale, widths, *_LOG_SCALES))
        normal = GaussianCopula._blank(size, "standard", outputs[0])
        normal = normal._with_free(start.correlation + normal._bounded(outputs[3 * size : -1]))
        # The density is bounded only if df ≥ d. Fits often end just there, so a step below that
        # floor is reflected: clipping it would leave no gradient by which to come back.
        floor = jnp.minimum(start.df, size)
        step = between(outputs[-1], -_LARGEST_LOG_DF_STEP, _LARGEST_LOG_DF_STEP)
        excess = jnp.log(start.df / floor) + step
        return StereographicT._new(
            loc=maps.turned(start.loc, x, y),
            scale_tril=scale[:, None] * normal._tril(),
            df=floor * jnp.exp(jnp.where(excess < 0, -excess, excess)),
        )


Layout = CopulaLayout | StereographicLayout
Start = CopulaStart | StereographicStart


def fitted_gains(layout: Layout) -> np.ndarray:
    """For a start that already fits. Dependence is slowed, since it is the first to overfit."""
    own = np.ones(layout.size - layout.num_shared)
    return np.pad(own, (0, layout.num_shared), constant_values=_SHAPE_GAIN)


@partial(jax.jit, static_argnums=0)
def starts_at(layout: Layout, components: TWCM | StereographicT) -> Start:
    """The start of each of a batch of components."""
    return jax.vmap(layout.start_at)(components)  # type: ignore[arg-type]  # they are of one kind
