"""The distributions that are built from their parts, as NumPyro's own are."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, ClassVar

import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._marginals import cardioid, kato_jones, uniform, von_mises, wrapped_cauchy
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._models import mixture, stereographic, twcm
from twcm_jax.numpyro._adapter import Adapter, unwrap
from twcm_jax.numpyro._borrowed import Borrowed


class TWCC(Adapter):
    """A copula on the torus, such as `twcm_jax.TWCC.from_rho(rho)`."""

    def __init__(
        self,
        copula: Copula | Adapter,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        copula = unwrap(copula)
        if not isinstance(copula, Copula):
            raise ValueError(
                f"copula must be a copula, such as twcm_jax.TWCC.from_rho(rho); got {copula!r}"
            )
        super().__init__(copula, observed=observed, validate_args=validate_args)

    @property
    def copula(self) -> Any:
        return self.model


class TWCM(Adapter):
    """A copula joined with marginals, as in `twcm_jax.TWCM`.

    A marginal may also be a distribution of this module, NumPyro's `VonMises`, or any continuous
    scalar NumPyro distribution that has a `cdf`. `observed` is as in `as_distribution`.
    """

    def __init__(
        self,
        copula: Any,
        marginals: Any,
        origin: twcm.Origin = "mean",
        fold: bool | str | Sequence[bool] = False,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        many = isinstance(marginals, Sequence) and not isinstance(marginals, str)
        marginals = list(map(as_marginal, marginals)) if many else as_marginal(marginals)
        model = twcm.TWCM(unwrap(copula), marginals, origin, fold)
        super().__init__(model, observed=observed, validate_args=validate_args)

    @property
    def copula(self) -> Any:
        return self.model.copula

    @property
    def marginals(self) -> tuple[Any, ...]:
        return self.model.marginals


class Mixture(Adapter):
    """A finite mixture, as in `twcm_jax.Mixture`. Components may come from this module."""

    def __init__(
        self,
        weights: ArrayLike,
        components: Any,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        many = isinstance(components, Sequence)
        components = list(map(unwrap, components)) if many else unwrap(components)
        model = mixture.Mixture(weights, components)
        super().__init__(model, observed=observed, validate_args=validate_args)

    @property
    def weights(self) -> Array:
        return self.model.weights

    @property
    def components(self) -> Any:
        return self.model.components


class StereographicT(Adapter):
    """`twcm_jax.StereographicT`: angles whose half-angle tangents about `loc` are Student t."""

    def __init__(
        self,
        loc: ArrayLike,
        scale_tril: ArrayLike,
        df: ArrayLike,
        *,
        observed: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        model = stereographic.StereographicT(loc, scale_tril, df)
        super().__init__(model, observed=observed, validate_args=validate_args)


def as_marginal(value: Any) -> Any:
    """The marginal that a NumPyro distribution stands for. Anything else is left as it is."""
    if isinstance(value, Adapter) or not isinstance(value, dist.Distribution):
        return unwrap(value)
    base = value.base_dist if isinstance(value, dist.ExpandedDistribution) else value
    if isinstance(base, dist.VonMises):
        return von_mises.VonMises(base.loc, base.concentration)._broadcast(value.batch_shape)
    if base.support is constraints.circular:
        raise ValueError(f"NumPyro's {type(base).__name__} cannot be a circular marginal")
    return Borrowed(value)


class _Circular(Adapter):
    """A circular marginal, whose parameters are attributes."""

    def __init_subclass__(cls) -> None:
        cls.pytree_data_fields = ()
        cls.reparametrized_params = list(cls.arg_constraints)
        for name in cls.arg_constraints:
            setattr(cls, name, property(attrgetter(f"model.{name}")))
        super().__init_subclass__()

    def __init__(self, marginal: Marginal, validate_args: bool | None) -> None:
        super().__init__(marginal, validate_args=validate_args)


class _Located(_Circular):
    @property
    def mean(self) -> Array:
        """The mean direction."""
        return self._stretch(self.model.loc)


class Uniform(_Circular):
    """The uniform distribution on the circle: the usual prior for a location."""

    def __init__(self, *, validate_args: bool | None = None) -> None:
        super().__init__(uniform.Uniform(), validate_args)


class VonMises(_Located):
    """`twcm_jax.VonMises`. Unlike NumPyro's, it has a CDF, and its draws are differentiable."""

    arg_constraints: ClassVar = {"loc": constraints.real, "concentration": constraints.nonnegative}

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(von_mises.VonMises(loc, concentration), validate_args)


class WrappedCauchy(_Located):
    """`twcm_jax.WrappedCauchy`, with concentration in [0, 1)."""

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "concentration": constraints.unit_interval,
    }

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(wrapped_cauchy.WrappedCauchy(loc, concentration), validate_args)


class Cardioid(_Located):
    """`twcm_jax.Cardioid`, with concentration in [0, 1/2]."""

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "concentration": constraints.interval(0.0, 0.5),
    }

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(cardioid.Cardioid(loc, concentration), validate_args)


class KatoJones(_Located):
    """`twcm_jax.KatoJones`, whose parameters satisfy |rho exp(i lam) - gamma| ≤ 1 - gamma."""

    arg_constraints: ClassVar = {
        "loc": constraints.real,
        "gamma": constraints.unit_interval,
        "rho": constraints.unit_interval,
        "lam": constraints.real,
    }

    def __init__(
        self,
        loc: ArrayLike,
        gamma: ArrayLike,
        rho: ArrayLike,
        lam: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(kato_jones.KatoJones(loc, gamma, rho, lam), validate_args)
