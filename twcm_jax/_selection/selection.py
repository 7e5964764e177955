"""Choose a model: its marginals, its kind of dependence and its number of components."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.arrays import ArrayLike
from twcm_jax._core.checks import require_count
from twcm_jax._fitting.engine.inputs import prepare
from twcm_jax._models.twcm import Origin
from twcm_jax._selection.candidates import as_list
from twcm_jax._selection.ranking import Selection
from twcm_jax._selection.search import Options, Search


def select(
    data: ArrayLike,
    marginals: Any = None,
    *,
    circular: bool | Sequence[bool] | None = None,
    dependence: str | Sequence[str] | None = None,
    num_components: int | Sequence[int] = 1,
    criterion: str = "bic",
    method: str = "ifm",
    origin: Origin = "mean",
    weights: ArrayLike | None = None,
    folds: int = 5,
    groups: Any = None,
    key: Array | None = None,
    num_starts: int = 10,
    copula: str | type[Copula] | Sequence[str | type[Copula]] = "wrapped_cauchy",
    fold: bool | str | Sequence[bool] | None = None,
    missing: str = "raise",
) -> Selection:
    """Rank candidate models. Print the result for a table; its `best` is the winner's `FitResult`.

    A fit that failed cannot win. Nor can dependence that a test at the 5% level, over all the hubs
    and signs searched, does not tell from independence. This function cannot run inside `jit`.

    Args:
        data, method, origin, weights, missing: as in `fit`. A batch gets one structure for all its
            data sets, chosen by the summed criterion.
        marginals: an entry for each column: a family, a list of candidate families, or None for
            the defaults. A single family, or None, stands for all.
        circular: which columns are angles. The defaults need it, unless the data are a `Dataset`.
        dependence: the kinds to try. By default, all that the copula has.
        copula: a family as in `fit`, or several to compare.
        fold: as in `fit`. By default, if `dependence` is not given either, the search tries no
            fold, folding the linear variables, and also the angles that have under 1% of their
            rows in the quarter turn opposite their mean.
        num_components: the counts to try, such as `range(1, 6)`.
        criterion: "bic", "aic", or "held_out" for the cross-validated log-likelihood.
        folds: for "held_out", how many parts to hold out in turn. They are blocks of consecutive
            rows, which suits a time series.
        groups: for "held_out", a label for each row. Rows that share one are held out together.
        key, num_starts: as in `fit_mixture`. The default is `jax.random.key(0)`.

    Raises:
        ValueError: for a bad option, for bad data, and if no candidate could be fitted.
    """
    counts = {require_count(k, "num_components") for k in as_list(num_components, "num_components")}
    options = Options(
        marginals=marginals,
        circular=circular,
        copula=copula,
        dependence=dependence,
        fold=fold,
        missing=missing,
        criterion=criterion,
        method=method,
        origin=origin,
        folds=folds,
        groups=groups,
        key=key,
        num_starts=num_starts,
    )
    search = Search(prepare(data, weights), options)
    singles = search.singles() if 1 in counts else []
    return search.conclude(
        singles + search.mixtures(sorted(counts - {1}), search.shortlist(singles))
    )
