"""The weighted fitting step, for one data set. Every fit of a TWCM is built on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._core.arrays import is_concrete, require_choice
from twcm_jax._core.checks import parse_missing
from twcm_jax._core.module import by_kind
from twcm_jax._core.observations import Rows, normalised
from twcm_jax._core.optimize import Solution, best
from twcm_jax._fitting.engine import climb
from twcm_jax._fitting.engine.estimator import Estimator, Families
from twcm_jax._marginals.marginal import Marginal, is_nonparametric, resolve_family
from twcm_jax._models.twcm import TWCM, Origin, has_origin, parse_origin

# A family for each column, or one for all, by name or as a class.
Marginals = str | type[Marginal] | Sequence[str | type[Marginal]]


def parse_families(marginals: Marginals, size: int) -> Families:
    if isinstance(marginals, str) or not isinstance(marginals, Sequence):
        marginals = [marginals] * size
    if len(marginals) != size:
        raise ValueError(f"marginals must name one family or {size}, but names {len(marginals)}")
    return tuple(map(resolve_family, marginals))


def parse_origins(origin: Origin, families: Families, form: Form) -> tuple[float | None, ...]:
    """Each column's fixed origin, as a plain number that can key a compiled fit."""
    origins = parse_origin(origin, has_origin(families, form.coordinates))
    if not is_concrete(origins) or any(o is not None and o.ndim for o in origins):
        raise ValueError("a fit's origins must be plain numbers, shared by the whole batch")
    return tuple(None if o is None else float(o) for o in origins)


def count_params(families: Families) -> int:
    return sum(len(family.parameters) for family in families)


def join(margins: Solution, dependence: Solution) -> Solution:
    """The whole model, from the two stages of IFM."""
    return Solution(
        margins.point._replace(copula=dependence.point),
        margins.value + dependence.value,
        jnp.maximum(margins.status, dependence.status),
    )


@dataclass(frozen=True)
class Step(Estimator):
    """Which TWCM to fit, and how."""

    families: Families
    form: Form
    origins: tuple[float | None, ...]
    method: str = "ifm"
    missing: bool = False

    @classmethod
    def parse(
        cls,
        marginals: Marginals,
        size: int,
        copula: object = DEFAULT,
        dependence: str = "standard",
        *,
        fold: object = False,
        origin: Origin = "mean",
        method: str = "ifm",
        missing: str = "raise",
    ) -> Self:
        """From the options of `fit`, for data of `size` columns."""
        require_choice(method, ("ifm", "joint"), "method")
        families = parse_families(marginals, size)
        form = Form.parse(copula, dependence, fold, [family.circular for family in families])
        origins = parse_origins(origin, families, form)
        return cls(families, form, origins, method, parse_missing(missing))

    @property
    def num_params(self) -> int:
        return count_params(self.families) + self.form.num_params

    @property
    def copies(self) -> int:
        return 1 if len(self.families) <= 3 else len(self.families)

    def assemble(self, marginals: Sequence[Marginal], like: Array) -> TWCM:
        """A model of this form with these marginals, whose copula is still to be fitted."""
        return TWCM._new(
            copula=self.form.blank(like),
            marginals=tuple(marginals),
            _origins=tuple(None if o is None else jnp.full_like(like, o) for o in self.origins),
            _fold=self.form.fold,
        )

    def fit_marginals(self, rows: Rows, start: TWCM | None = None) -> tuple[Solution, Rows]:
        """The first stage of IFM: a model as from `assemble`, and the rows to fit its copula to."""
        model = self.assemble((), rows.weights[0])

        def one(
            estimate: Any, coordinate: Any, x: Array, own: Array | None, origin: Any, start: Any
        ) -> tuple[Solution, Array]:
            weights = rows.weights if own is None else normalised(own)
            marginal, status = estimate(x, weights, start)
            value = marginal._mean_log_prob(x, rows.weights if own is None else own)
            u = marginal._pseudo_observations(x, weights, coordinate, origin)
            return Solution(marginal, value, status), u

        places = range(len(self.families))
        columns = by_kind(
            one,
            [Partial(family._estimate) for family in self.families],
            self.form.coordinates,
            rows.columns,
            [None if rows.seen is None else rows.weights_of(i) for i in places],
            model._origins,
            [None if start is None else start.marginals[i] for i in places],
        )
        found, u = zip(*columns, strict=True)
        marginals, values, statuses = zip(*found, strict=True)
        model = model._replace(marginals=marginals)
        margins = Solution(model, jnp.stack(values).sum(), jnp.stack(statuses).max())
        return margins, rows._replace(columns=u)

    def __call__(self, rows: Rows) -> Solution:
        """The fitted TWCM and its mean log-likelihood."""
        margins, u = self.fit_marginals(rows)
        candidates = margins.point.copula._search(u, self.form.fold)

        def whole(dependence: Solution) -> Solution:
            found = join(margins, dependence)
            # A copula that was fitted to ranks does not give the model's own likelihood.
            ranked = is_nonparametric(found.point)
            return found._replace(value=rows.mean(found.point._log_rows)) if ranked else found

        if self.method == "ifm":
            return whole(best(candidates))
        # Moving the marginals can change which chart is best, so every one is followed.
        return climb.climb_all(jax.vmap(whole)(candidates), rows)
