"""The weighted fitting step, for one data set. Every fit in the package is built on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from twcm_jax._copulas.wrapped_cauchy import twcc_search
from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE
from twcm_jax._core.arrays import is_concrete, require_choice
from twcm_jax._core.module import by_kind
from twcm_jax._core.optimize import Solution, best
from twcm_jax._core.rows import weighted_sums
from twcm_jax._fitting.engine import climb
from twcm_jax._marginals.marginal import Marginal, is_nonparametric, resolve_family
from twcm_jax._models.twcm import TWCM, parse_origin

Families = tuple[type[Marginal], ...]


def parse_families(marginals: Any, size: int = 3) -> Families:
    """One family for each column, from names or classes, or from a single one for all."""
    if isinstance(marginals, str) or not isinstance(marginals, Sequence):
        marginals = [marginals] * size
    if len(marginals) != size:
        raise ValueError(f"marginals must name one family or {size}, but names {len(marginals)}")
    return tuple(map(resolve_family, marginals))


def parse_origins(origin: Any, families: Families) -> tuple[float | None, ...]:
    """Each column's fixed origin, as a plain number that can key a compiled fit."""
    origins = parse_origin(origin, [family.circular for family in families])
    if not is_concrete(origins) or any(o is not None and o.ndim for o in origins):
        raise ValueError("a fit's origins must be plain numbers, shared by the whole batch")
    return tuple(None if o is None else float(o) for o in origins)


def fit_marginals(
    families: Families,
    origins: Sequence[float | None],
    columns: Sequence[Array],
    weights: Array,
    start: TWCM | None = None,
) -> tuple[Solution, list[Array]]:
    """The first stage of IFM: a model that still lacks its copula, and the copula coordinates."""
    fixed = [None if o is None else jnp.full_like(weights[0], o) for o in origins]

    def one(estimate: Any, x: Array, origin: Any, start: Any) -> tuple[Solution, Array]:
        marginal, status = estimate(x, weights, start)
        value = marginal._mean_log_prob(x, weights)
        return Solution(marginal, value, status), marginal._pseudo_observations(x, weights, origin)

    starts = [None] * len(families) if start is None else start.marginals
    estimators = [Partial(family._estimate) for family in families]
    found, u = zip(*by_kind(one, estimators, columns, fixed, starts), strict=True)
    marginals, values, statuses = zip(*found, strict=True)
    model = TWCM._new(copula=None, marginals=marginals, _origins=tuple(fixed))
    return Solution(model, jnp.stack(values).sum(), jnp.stack(statuses).max()), list(u)


def join(margins: Solution, dependence: Solution) -> Solution:
    """The whole model, from the two stages of IFM."""
    return Solution(
        margins.point._replace(copula=dependence.point),
        margins.value + dependence.value,
        jnp.maximum(margins.status, dependence.status),
    )


def mean_log_prob(model: Any, columns: Sequence[Array], weights: Array) -> Array:
    return weighted_sums(lambda x: [model._log_density(x)], columns, weights)[0]


def rescore(found: Solution, columns: Sequence[Array], weights: Array) -> Solution:
    """Give a joined model its own likelihood, where its copula was fitted to ranks."""
    if not is_nonparametric(found.point):
        return found
    return found._replace(value=mean_log_prob(found.point, columns, weights))


@dataclass(frozen=True)
class Step:
    """What to fit and how. Equal steps share their compiled code."""

    families: Families
    dependence: str
    origins: tuple[float | None, ...]
    method: str

    @classmethod
    def parse(
        cls, marginals: Any, dependence: str, origin: Any, method: str, size: int = 3
    ) -> Self:
        require_choice(dependence, DEPENDENCE, "dependence")
        require_choice(method, ("ifm", "joint"), "method")
        families = parse_families(marginals, size)
        return cls(families, dependence, parse_origins(origin, families), method)

    @property
    def num_params(self) -> int:
        return count_params(self.families) + DEPENDENCE[self.dependence]

    def search(self, u: Sequence[Array], weights: Array) -> Solution:
        """The best copula of each discrete choice, along a leading axis."""
        return twcc_search.search(u, weights, self.dependence)

    def __call__(self, columns: Sequence[Array], weights: Array) -> Solution:
        """The fitted TWCM and its mean log-likelihood, for valid rows whose weights sum to 1."""
        margins, u = fit_marginals(self.families, self.origins, columns, weights)
        candidates = self.search(u, weights)

        def whole(dependence: Solution) -> Solution:
            return rescore(join(margins, dependence), columns, weights)

        if self.method == "ifm":
            return whole(best(candidates))
        # Moving the marginals can change which chart is best, so every one is followed.
        return climb.climb_all(jax.vmap(whole)(candidates), columns, weights)


def count_params(families: Families) -> int:
    return sum(len(family.parameters) for family in families)
