"""The copula and the model as TensorFlow Probability distributions, on its JAX substrate."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import Shape, as_shape, float_dtype, stack
from twcm_jax._core.module import Module
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._marginals.uniform import Uniform
from twcm_jax._models import twcm
from twcm_jax._numerics.circle import PI, offset, wrap

try:
    with warnings.catch_warnings():
        # TFP's own use of deprecated names is nothing that a user can act on.
        warnings.simplefilter("ignore", DeprecationWarning)
        from tensorflow_probability.substrates.jax import bijectors as _tfb
        from tensorflow_probability.substrates.jax import distributions as _tfd
        from tensorflow_probability.substrates.jax import util as _util
except (ImportError, AttributeError) as error:  # The release asks JAX for names that have gone.
    raise ImportError(
        "twcm_jax.tfp needs tfp-nightly: pip install 'twcm_jax[tfp]'. Uninstall "
        "tensorflow-probability first if you have it, as its release 0.25 fails on this JAX."
    ) from error

__all__ = ["TWCC", "TWCM"]


class _Adapter(_tfd.AutoCompositeTensorDistribution):
    """TFP rebuilds a pytree by calling `__init__` with the attributes that its arguments name.
    Their leaves may then be gradients or placeholders, so they must go through untouched.
    """

    def _unwrapped(self) -> Any:
        raise NotImplementedError

    def _rewrapped(self, inner: Any) -> Self:
        raise NotImplementedError

    def _begin(self, parameters: dict[str, Any], arrays: Any) -> None:
        super().__init__(
            dtype=float_dtype(arrays).type,
            reparameterization_type=_tfd.FULLY_REPARAMETERIZED,
            validate_args=parameters["validate_args"],
            allow_nan_stats=parameters["allow_nan_stats"],
            parameters=parameters,
            name=parameters["name"],
        )

    def _options(self) -> dict[str, Any]:
        return {n: self.parameters[n] for n in ("validate_args", "allow_nan_stats", "name")}

    def _batch_shape(self) -> Shape:
        return self._unwrapped().batch_shape

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> Shape:
        return self._unwrapped().event_shape

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _log_prob(self, x: Array) -> Array:
        return self._unwrapped().log_prob(x)

    def _sample_n(self, n: Any, seed: Array) -> Array:
        return self._unwrapped().sample(seed, int(n))

    def __getitem__(self, index: Any) -> Self:
        return self._rewrapped(self._unwrapped()[index])

    def _broadcast_parameters_with_batch_shape(self, batch_shape: Any) -> Self:
        shape = np.broadcast_shapes(as_shape(np.asarray(batch_shape).tolist()), self._batch_shape())
        return self._rewrapped(self._unwrapped()._broadcast(shape))


class TWCC(_Adapter):
    """Angles with uniform margins. Any real angle is accepted, and draws lie in [-π, π).

    Args:
        copula: such as `twcm_jax.TWCC.from_rho(rho)`. Its batch shape is the distribution's.
    """

    def __init__(
        self,
        copula: Copula,
        *,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "TWCC",
    ) -> None:
        parameters = dict(locals())
        if not isinstance(copula, Copula):
            raise ValueError(
                f"copula must be a copula, such as twcm_jax.TWCC.from_rho(rho); got {copula!r}"
            )
        self._copula = copula
        self._begin(parameters, copula)

    @property
    def copula(self) -> Any:
        return self._copula

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {"copula": _util.BatchedComponentProperties()}

    def _unwrapped(self) -> Any:
        return self._copula

    def _rewrapped(self, inner: Any) -> Self:
        return type(self)(inner, **self._options())

    def _default_event_space_bijector(self) -> Any:
        return _onto_support([Uniform()._astype(self.dtype)] * self._event_shape()[0], self.dtype)


class _Origins(Module):
    """A model's origins as one pytree, because TFP rejects a tuple that mixes arrays with None."""

    _fields = ("angles",)
    angles: tuple[Array | None, ...]


class TWCM(_Adapter):
    """A copula with circular or linear marginals. The arguments are those of `twcm_jax.TWCM`.

    Any real angle is accepted, and drawn angles lie in [-π, π).
    """

    def __init__(
        self,
        copula: Copula,
        marginals: Marginal | Sequence[Marginal],
        origin: Any = "mean",
        *,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "TWCM",
    ) -> None:
        parameters = dict(locals())
        if isinstance(origin, _Origins):
            model = twcm.TWCM._new(copula=copula, marginals=marginals, _origins=origin.angles)
        else:
            model = twcm.TWCM(copula, marginals, origin)
        self._model, self._origin = model, _Origins._new(angles=model._origins)
        self._begin(parameters, model)

    @classmethod
    def from_model(cls, model: twcm.TWCM, **options: Any) -> Self:
        """From a fitted model or a network's output, origins included. `options` are TFP's."""
        if not isinstance(model, twcm.TWCM):
            raise ValueError(f"model must be a twcm_jax.TWCM; got {model!r}")
        return cls(model.copula, model.marginals, _Origins._new(angles=model._origins), **options)

    @property
    def model(self) -> twcm.TWCM:
        """The same distribution as a `twcm_jax.TWCM`."""
        return self._model

    @property
    def copula(self) -> Any:
        return self._model.copula

    @property
    def marginals(self) -> tuple[Any, ...]:
        return self._model.marginals

    def copy(self, **changes: Any) -> Self:
        """The same distribution, with some of the constructor's arguments replaced."""
        arguments = self.parameters | changes
        if isinstance(arguments["origin"], _Origins):
            # Plain origins send the new arguments through the checks, and broadcast them.
            arguments["origin"] = arguments["origin"].angles
        return type(self)(**arguments)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        each = _util.BatchedComponentProperties(event_ndims=lambda self: (0,) * len(self.marginals))
        return {"copula": _util.BatchedComponentProperties(), "marginals": each}

    def _unwrapped(self) -> Any:
        return self._model

    def _rewrapped(self, inner: Any) -> Self:
        return self.from_model(inner, **self._options())

    def _default_event_space_bijector(self) -> Any:
        return _onto_support(self.marginals, self.dtype)


class _Turn(_tfb.AutoCompositeTensorBijector):
    """Takes offsets in (-π, π) to the angles about `centre`, and leaves linear variables alone."""

    def __init__(self, centre: Array, circular: tuple[bool, ...], name: str = "turn") -> None:
        parameters = dict(locals())
        self._centre, self._circular = centre, circular
        super().__init__(
            forward_min_event_ndims=1, is_constant_jacobian=True, parameters=parameters, name=name
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any) -> dict[str, Any]:
        return {"centre": _util.ParameterProperties(event_ndims=1)}

    def _on_angles(self, function: Any, x: Array) -> Array:
        x, centre, circular = jnp.broadcast_arrays(x, self._centre, np.array(self._circular))
        return jnp.where(circular, function(x, centre), x)

    def _forward(self, x: Array) -> Array:
        return self._on_angles(lambda x, centre: wrap(x + centre), x)

    def _inverse(self, y: Array) -> Array:
        # A point on the cut has no finite image, so it is moved just inside.
        end = PI * (1 - 4 * float(jnp.finfo(y.dtype).eps))
        return self._on_angles(lambda y, centre: jnp.clip(offset(y, centre), -end, end), y)

    def _forward_log_det_jacobian(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)


def _onto_support(marginals: Sequence[Any], dtype: Any) -> Any:
    """A bijection from the reals. It must cut each circle, and does so opposite `loc`: a cut at ±π
    would split the mass of an angle such as a peptide bond's ω into two distant halves.
    """
    intervals = [(-PI, PI) if m.circular else m.support for m in marginals]
    centre = stack([jnp.asarray(m.loc if m.circular else 0, dtype) for m in marginals])
    each = [_onto_interval(dtype(low), dtype(high)) for low, high in intervals]
    turn = _Turn(centre, tuple(m.circular for m in marginals))
    return _tfb.Chain([turn, _tfb.Blockwise(each, maybe_changes_size=False)])


def _onto_interval(low: Any, high: Any) -> Any:
    if math.isfinite(low) and math.isfinite(high):
        return _tfb.Sigmoid(low, high)
    if math.isfinite(low):
        return _tfb.Softplus(low=low)
    if math.isfinite(high):
        return _tfb.Chain([_tfb.Shift(high), _tfb.Scale(-np.ones_like(high)), _tfb.Softplus()])
    return _tfb.Identity()
