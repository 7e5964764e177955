"""The distributions."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd
from tensorflow_probability.substrates.jax import util

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike, Shape, as_shape
from twcm_jax._core.distribution import Distribution
from twcm_jax._core.module import Module
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models import twcm
from twcm_jax._models.anatomy import decodable, event_mask, exact_divergence, exactly, is_smooth
from twcm_jax.tfp._bijectors import onto_support


class _Mask(Module):
    """A mask that has been checked, as a pytree whose leaf TFP leaves alone."""

    _fields = ("cells",)
    cells: Array


class _Adapter(tfd.AutoCompositeTensorDistribution):
    """TFP rebuilds a pytree by calling `__init__` with the attributes that its arguments name.
    Their leaves may then be gradients or placeholders, so they must go through untouched.
    """

    def _begin(self, model: Distribution, parameters: dict[str, Any]) -> None:
        mask = parameters["observed"]
        if mask is not None and not isinstance(mask, _Mask):
            mask = _Mask._new(cells=event_mask(mask, model.event_shape, model.batch_shape))
        self._model, self._observed = model, mask
        super().__init__(
            dtype=model.dtype.type,
            reparameterization_type=(
                tfd.FULLY_REPARAMETERIZED if is_smooth(model) else tfd.NOT_REPARAMETERIZED
            ),
            validate_args=parameters["validate_args"],
            allow_nan_stats=parameters["allow_nan_stats"],
            parameters=parameters,
            name=parameters["name"],
        )

    @classmethod
    def _around(cls, model: Any, **options: Any) -> Self:
        return cls(model, **options)

    @property
    def model(self) -> Any:
        """The same distribution as a model of `twcm_jax`."""
        return self._model

    def _batch_shape(self) -> Shape:
        if self._observed is None:
            return self._model.batch_shape
        cells = self._observed.cells
        own = cells.shape[: cells.ndim - len(self._model.event_shape)]
        return np.broadcast_shapes(own, self._model.batch_shape)

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> Shape:
        return self._model.event_shape

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _log_prob(self, x: Array) -> Array:
        return self._model.log_prob(x, None if self._observed is None else self._observed.cells)

    def _sample_n(self, n: int, seed: Array) -> Array:
        draws = self._model._broadcast(self._batch_shape()).sample(seed, int(n))
        return draws if is_smooth(self._model) else lax.stop_gradient(draws)

    def _mode(self) -> Array:
        return decodable(self._model, self._observed).mode()

    def _entropy(self) -> Array:
        with exactly("entropy"):
            return decodable(self._model, self._observed).entropy()

    def _default_event_space_bijector(self) -> tfb.Bijector:
        return onto_support(self._model._broadcast(self._batch_shape()))

    def __getitem__(self, index: Any) -> Self:
        return self._spread(self._batch_shape(), index)

    def _broadcast_parameters_with_batch_shape(self, batch_shape: ArrayLike) -> Self:
        wanted = as_shape(np.asarray(batch_shape).tolist())
        return self._spread(np.broadcast_shapes(wanted, self._batch_shape()), ())

    def _spread(self, shape: Shape, index: Any) -> Self:
        """This distribution with every array broadcast to the batch shape, and then indexed."""
        options = {n: self.parameters[n] for n in ("validate_args", "allow_nan_stats", "name")}
        if self._observed is not None:
            cells = jnp.broadcast_to(self._observed.cells, shape + self._event_shape())
            axes = index if isinstance(index, tuple) else (index,)
            options["observed"] = cells[axes + (slice(None),) * len(self._event_shape())]
        return self._around(self._model._broadcast(shape)[index], **options)


@tfd.RegisterKL(_Adapter, _Adapter)
def _divergence(p: _Adapter, q: _Adapter, name: str | None = None) -> Array:
    return exact_divergence(*(decodable(d._model, d._observed) for d in (p, q)))


class Model(_Adapter):
    """Any model of the package, as `as_distribution` returns it."""

    def __init__(
        self,
        model: Distribution,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "Model",
    ) -> None:
        parameters = dict(locals())
        if not isinstance(model, Distribution):
            hint = "; pass its .model" if hasattr(model, "model") else ""
            raise ValueError(
                f"model must be a twcm_jax distribution of rows, not {type(model).__name__}{hint}"
            )
        self._begin(model, parameters)

    @classmethod
    def _parameter_properties(cls, dtype: object, num_classes: object = None) -> dict[str, object]:
        return {"model": util.BatchedComponentProperties()}


def as_distribution(
    model: Distribution, *, observed: ArrayLike | None = None, **options: Any
) -> tfd.Distribution:
    """Any model of this package but a time series, as a TFP distribution. `options` are TFP's.

    Args:
        model: a marginal, copula, TWCM, stereographic t, mixture, conditional or MNNTS.
        observed: bools like the data. `log_prob` integrates out the other cells.
    """
    return Model(model, observed=observed, **options)


class TWCC(_Adapter):
    """Angles with uniform margins. Any real angle is accepted, and draws lie in [-π, π).

    Args:
        copula: such as `twcm_jax.TWCC.from_rho(rho)`. Its batch shape is the distribution's.
        observed: as in `as_distribution`.
    """

    def __init__(
        self,
        copula: Copula,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "TWCC",
    ) -> None:
        parameters = dict(locals())
        if not isinstance(copula, Copula):
            raise ValueError(
                f"copula must be a copula, such as twcm_jax.TWCC.from_rho(rho); got {copula!r}"
            )
        self._begin(copula, parameters)

    @property
    def copula(self) -> Any:
        return self._model

    @classmethod
    def _parameter_properties(cls, dtype: object, num_classes: object = None) -> dict[str, object]:
        return {"copula": util.BatchedComponentProperties()}


class _Origins(Module):
    """A model's origins as one pytree, because TFP rejects a tuple that mixes arrays with None."""

    _fields = ("angles",)
    angles: tuple[Array | None, ...]


class TWCM(_Adapter):
    """A copula with circular or linear marginals. The arguments are those of `twcm_jax.TWCM`.

    Any real angle is accepted, and drawn angles lie in [-π, π). `observed` is as in
    `as_distribution`.
    """

    def __init__(
        self,
        copula: Copula,
        marginals: Marginal | Sequence[Marginal],
        origin: twcm.Origin | _Origins = "mean",
        fold: bool | str | Sequence[bool] = False,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "TWCM",
    ) -> None:
        parameters = dict(locals())
        if isinstance(origin, _Origins):
            flags = tuple(fold) if isinstance(fold, Sequence) and any(fold) else ()
            model = twcm.TWCM._new(
                copula=copula, marginals=marginals, _origins=origin.angles, _fold=flags
            )
        else:
            model = twcm.TWCM(copula, marginals, origin, fold)
        self._origin = _Origins._new(angles=model._origins)
        self._begin(model, parameters)

    @classmethod
    def from_model(cls, model: twcm.TWCM, **options: Any) -> Self:
        """From a fitted model or a network's output, origins and folds included."""
        if not isinstance(model, twcm.TWCM):
            raise ValueError(f"model must be a twcm_jax.TWCM; got {model!r}")
        origins = _Origins._new(angles=model._origins)
        return cls(model.copula, model.marginals, origins, model.fold, **options)

    _around = from_model

    @property
    def fold(self) -> tuple[bool, ...]:
        return self.model.fold

    @property
    def copula(self) -> Any:
        return self.model.copula

    @property
    def marginals(self) -> tuple[Any, ...]:
        return self.model.marginals

    def copy(self, **changes: Any) -> Self:
        """The same distribution, with some of the constructor's arguments replaced."""
        arguments = self.parameters | changes
        if isinstance(arguments["origin"], _Origins):
            # Plain origins send the new arguments through the checks, and broadcast them.
            arguments["origin"] = arguments["origin"].angles
        return type(self)(**arguments)

    @classmethod
    def _parameter_properties(cls, dtype: object, num_classes: object = None) -> dict[str, object]:
        each = util.BatchedComponentProperties(event_ndims=lambda self: (0,) * len(self.marginals))
        return {"copula": util.BatchedComponentProperties(), "marginals": each}
