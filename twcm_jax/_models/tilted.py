"""One variable of a TWCM given others: its marginal, tilted by the copula's conditional law."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from twcm_jax._core.coordinates import Tilt
from twcm_jax._core.saving import Node, saved_as
from twcm_jax._core.univariate import Univariate
from twcm_jax._marginals.marginal import Marginal
from twcm_jax._numerics.circle import PI, TAU, offset
from twcm_jax._numerics.precision import eps, tiny


@saved_as("Tilted")
class Tilted(Univariate):
    """The density 2π k(u) f(x), for a marginal f whose copula coordinate u has the law k.

    An angle's u is measured from `loc`, whatever the model's origin. If k is None, this is f.
    """

    _fields = ("_marginal", "_kernel")
    _marginal: Any
    _kernel: Tilt | None

    def __repr__(self) -> str:
        if self._kernel is None:
            return repr(self._marginal)
        return f"<{self._marginal!r} tilted by {self._kernel!r}>"

    def _circular(self) -> bool:
        return self._marginal.circular

    def _support(self, variable: int) -> tuple[float, float]:
        return self._marginal.support

    def _start(self) -> Array:
        return self._marginal.loc - PI

    def _simplest(self) -> Any:
        return self._marginal if self._kernel is None else self

    def _from_start(self, kernel: Tilt) -> Tilt:
        """The law of 2πF(x), where F is the marginal's CDF."""
        return kernel._turned(-cdf_start(self._marginal)) if self.circular else kernel

    def _tilt(self, share: Array) -> Array:
        return share if self._kernel is None else self._from_start(self._kernel)._mass(share)

    def _log_prob(self, x: Array) -> Array:
        log = self._marginal._log_prob(x)
        if self._kernel is None:
            return log
        return log + self._kernel._log_ratio(self._marginal._coordinate(x, self._kernel.coordinate))

    def _cdf(self, x: Array) -> Array:
        return self._tilt(self._marginal._cdf(x))

    def _wound(self, x: Array) -> Array:
        if not self.circular:
            return self._cdf(x)
        marginal = self._marginal
        angle = offset(x, marginal.loc)
        turns = jnp.round((x - marginal.loc - angle) / TAU)
        return turns + self._tilt(marginal._below() + marginal._cumulative(angle))

    def _icdf(self, p: Array) -> Array:
        if self._kernel is not None:
            # Rounding must not carry an inner p to the end of the support, which may be infinite.
            share = jnp.clip(self._from_start(self._kernel)._turns(p), tiny(p), 1 - eps(p) / 2)
            p = jnp.where((p == 0) | (p == 1), p + 0 * share, share)
        return self._marginal._icdf(p)

    @classmethod
    def _load(cls, node: Node) -> Self:
        kernel = None if node.get("kernel") is None else node.model("kernel", Tilt)
        return cls._new(_marginal=node.model("marginal", Marginal), _kernel=kernel)


def cdf_start(marginal: Any, origin: Array | None = None) -> Any:
    """The copula coordinate at which a marginal's CDF starts: for an angle, that of loc - π."""
    if not marginal.circular:
        return 0.0
    start = -TAU * marginal._below()
    return start if origin is None else start - marginal._to_copula(origin)
