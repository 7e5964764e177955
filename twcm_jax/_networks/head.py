"""The last layer of a network that predicts a TWCM, a stereographic t, or a mixture of either."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._copulas.form import DEFAULT, Form, resolve_copula
from twcm_jax._core import arrays
from twcm_jax._core.arrays import ArrayLike, Shape
from twcm_jax._core.checks import require_count
from twcm_jax._core.module import take
from twcm_jax._fitting.em.estimators import parse_step
from twcm_jax._fitting.engine.step import Families, Step
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.stereographic import StereographicT
from twcm_jax._models.twcm import TWCM
from twcm_jax._networks import default_starts
from twcm_jax._networks.layouts import (
    CopulaLayout,
    Layout,
    Start,
    StereographicLayout,
    fitted_gains,
    starts_at,
)

# A family by name or as a class, or a marginal to start from.
Choice = str | type[Marginal] | Marginal
Model = TWCM | StereographicT | Mixture

# Every map is flat long before this, and its square still fits in float32.
_LARGEST_OUTPUT = 1e9
# Weights that move as fast as the rest starve most components before these have found any data.
_LOGIT_GAIN = 0.25


@dataclass(frozen=True)
class _Constant:
    """An array that can be hashed, so that a head can key a `jit`."""

    shape: Shape
    content: bytes

    @classmethod
    def of(cls, array: ArrayLike) -> Self:
        return cls(np.shape(array), np.asarray(array, np.float64).tobytes())

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.content).reshape(self.shape)


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Head:
    """Maps any real array of shape (..., size) to a model of batch shape (...).

    It holds no weights, and is hashable. Zero output gives broad, independent variables, which a
    mixture's components centre at different places. `Head.from_model` starts at a fitted model
    instead, which is the better way for a mixture.

    Args:
        marginals: a family for each variable, or one for all, by name or as a class. A marginal
            such as `VonMises(3.1, 50.0)` also sets what zero output gives; it may have a batch
            axis, with an entry for each component. In their place, "stereographic_t" gives a
            `StereographicT`, which takes none of the copula's options.
        num_components: the number of components of a `Mixture`. None gives no mixture.
        dependence: "rotated", "reflected", "standard" or "independent", as in `fit`. By default,
            the widest that the copula has: "rotated" for the wrapped Cauchy.
        hub: the position of the hub variable, or one for each component, if the copula has a hub.
            By default components take the variables in turn.
        signs: ±1 for each variable, or such a row for each component, if reflected or rotated. By
            default components of three variables take (+, +, +), (+, -, +), (+, +, -) and
            (+, -, -) in turn, and likewise for other numbers.
        num_variables: d ≥ 2. By default, the number of `marginals` listed, or else 3.
        copula: "wrapped_cauchy", "gaussian", or a subclass of `Copula`.
        fold: which variables have their two ends kept apart, as in `TWCM`.
        balanced: scale the outputs so that locations learn faster than dependence, which a mixture
            needs when it starts far from the data. By default every mixture is balanced, except
            one of three unfolded variables with the default copula: networks have been trained on
            its unscaled outputs. Pass True to train a new one of those.
    """

    num_components: int | None
    _layout: Layout
    _starts: Start  # of `_Constant`s, whose first axis is the components'
    _log_weights: _Constant
    _gains: _Constant  # for one component's outputs, and then for its weight's

    def __init__(
        self,
        marginals: Choice | Sequence[Choice] | type[StereographicT],
        *,
        num_components: int | None = None,
        dependence: str | None = None,
        hub: int | Sequence[int] | None = None,
        signs: Sequence[int] | Sequence[Sequence[int]] | None = None,
        num_variables: int | None = None,
        copula: str | type[Copula] = DEFAULT,
        fold: bool | str | Sequence[bool] = False,
        balanced: bool | None = None,
    ) -> None:
        count = 1 if num_components is None else require_count(num_components, "num_components")
        listed = None
        if isinstance(marginals, Sequence) and not isinstance(marginals, str):
            listed = marginals
        size = 3 if listed is None else len(listed)
        size = size if num_variables is None else require_count(num_variables, "num_variables")
        if size < 2:
            raise ValueError(f"a head needs two variables or more, not {size}")
        families = jax.tree.map(_family, marginals, is_leaf=lambda m: isinstance(m, Marginal))
        if dependence is None:
            whole = not listed and families in (StereographicT, StereographicT.name)
            dependence = "standard" if whole else resolve_copula(copula, size)._kinds[-1]
        step = parse_step(
            families, size, copula, dependence,
            fold=fold, origin="mean", method="ifm", missing="raise",
        )  # fmt: skip
        layout: Layout
        starts: Start
        if isinstance(step, Step):
            layout = CopulaLayout(step.families, step.form)
            each: Sequence[object] = listed or [marginals] * size
            starts = default_starts.for_copula(layout, each, count, hub, signs)
        elif hub is None and signs is None:
            layout = StereographicLayout(size)
            starts = default_starts.for_stereographic(count, size)
        else:
            raise ValueError(f"{StereographicT.name} has no hub or signs to choose")
        if balanced is None:
            original = isinstance(step, Step) and (size, copula, step.form.fold) == (3, DEFAULT, ())
            balanced = num_components is not None and not original
        elif balanced not in (True, False):
            raise ValueError(f"balanced must be True, False or None; got {balanced!r}")
        gains = np.r_[layout.balanced_gains() if balanced else np.ones(layout.size), _LOGIT_GAIN]
        self._fill(layout, starts, None if num_components is None else np.zeros(count), gains)

    @classmethod
    def from_model(cls, model: Model) -> Self:
        """A head whose zero output gives `model`, up to rounding.

        It keeps the model's weights, families, hubs, signs, origins and folds. Start the network's
        last layer at zero, and training begins from the fit.

        Args:
            model: one `TWCM` or `StereographicT`, or one `Mixture` of either, such as the `.model`
                of a fit. Its marginals must be parametric.

        Raises:
            ValueError: for any other model, a batch of them, or the NaN of a failed fit.
        """
        mixed = isinstance(model, Mixture)
        parts = model.components if isinstance(model, Mixture) else model
        if not isinstance(parts, TWCM | StereographicT):
            raise ValueError(
                "a head can start from a TWCM, a StereographicT or a Mixture of either, such as "
                f"the .model of a fit; got a {'Mixture of ' * mixed}{type(parts).__name__}"
            )
        if model.batch_shape:
            raise ValueError(
                f"a head starts from one model, but this has batch shape {model.batch_shape}; "
                "pick one, as in model[0]"
            )
        if not arrays.is_concrete(model):
            raise ValueError("a head's model must be built outside jit, from plain numbers")
        (size,) = parts.event_shape
        layout: Layout
        if isinstance(parts, TWCM):
            form = Form(type(parts.copula), size, parts.copula.dependence, parts._fold)
            layout = CopulaLayout(tuple(map(type, parts.marginals)), form, exact=True)
        else:
            layout = StereographicLayout(size)
        with jax.ensure_compile_time_eval():
            starts = jax.device_get(starts_at(layout, parts if mixed else take(parts, None)))
        log_weights = np.asarray(model.log_weights) if isinstance(model, Mixture) else None
        finite = all(np.isfinite(a).all() for a in jax.tree.leaves(starts))
        if not finite or (log_weights is not None and not np.isfinite(log_weights.max())):
            raise ValueError(
                "a head cannot start from NaN or invalid parameters, such as a failed fit has"
            )
        head = object.__new__(cls)
        head._fill(layout, starts, log_weights, np.r_[fitted_gains(layout), 1])
        return head

    def _fill(
        self, layout: Layout, starts: Start, log_weights: np.ndarray | None, gains: np.ndarray
    ) -> None:
        vars(self).update(
            num_components=None if log_weights is None else len(log_weights),
            _layout=layout,
            _starts=jax.tree.map(_Constant.of, starts),
            _log_weights=_Constant.of([0] if log_weights is None else log_weights),
            _gains=_Constant.of(gains),
        )

    @property
    def size(self) -> int:
        """The number of outputs for each position."""
        each = self._layout.size
        return each if self.num_components is None else (each + 1) * self.num_components

    @property
    def marginals(self) -> Families:
        """Each variable's family. A stereographic t has none."""
        return self._layout.families if isinstance(self._layout, CopulaLayout) else ()

    @property
    def dependence(self) -> str | None:
        """The copula's kind of dependence, or None for a stereographic t."""
        return self._layout.form.dependence if isinstance(self._layout, CopulaLayout) else None

    @property
    def hub(self) -> tuple[int, ...]:
        """Each component's hub. It has no meaning for a copula that has none."""
        return tuple(self._chosen("hub"))

    @property
    def signs(self) -> tuple[tuple[int, ...], ...]:
        """Each component's signs. All are 1 unless the dependence is reflected or rotated."""
        return tuple(map(tuple, self._chosen("signs")))

    def _chosen(self, name: str) -> list:
        return getattr(self._starts, name, _Constant.of([])).array.astype(int).tolist()

    def __repr__(self) -> str:
        mixed = "" if self.num_components is None else f"a mixture of {self.num_components}, each "
        return f"<Head from {self.size} outputs to {mixed}{self._layout}>"

    def __call__(self, outputs: ArrayLike) -> Model:
        """The model for `outputs`, in their dtype; half precision is widened to float32."""
        outputs = arrays.cast(arrays.as_numbers(outputs, "outputs"), arrays.float_dtype(outputs))
        arrays.require_last_axis(outputs, (self.size,), "outputs")
        if arrays.is_concrete(outputs):
            arrays.require(arrays.finite, "outputs must be finite", outputs)
        return _build(self, outputs)

    def _position(self, outputs: Array) -> Model:
        outputs = jnp.where(jnp.isfinite(outputs).all(), outputs, jnp.nan)
        outputs = jnp.clip(outputs, -_LARGEST_OUTPUT, _LARGEST_OUTPUT)
        starts, log_weights, gains = jax.tree.map(
            lambda constant: jnp.asarray(constant.array, outputs.dtype),
            (self._starts, self._log_weights, self._gains),
        )
        if self.num_components is None:
            return self._layout.build(outputs * gains[:-1], take(starts, 0))
        rows = outputs.reshape(self.num_components, -1) * gains[None]
        return Mixture._new(
            log_weights=jax.nn.log_softmax(log_weights + rows[:, -1]),
            components=jax.vmap(self._layout.build)(rows[:, :-1], starts),
        )


def _family(choice: Choice) -> str | type[Marginal]:
    return type(choice) if isinstance(choice, Marginal) else choice


@partial(jax.jit, static_argnums=0)
def _build(head: Head, outputs: Array) -> Model:
    build = head._position
    for _ in outputs.shape[:-1]:
        build = jax.vmap(build)
    return build(outputs)
