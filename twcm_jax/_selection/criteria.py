"""Turn a candidate's fits into its figures, and say whether it may win."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import gammaln, log_ndtr, logsumexp

from twcm_jax._copulas.form import DEFAULT, Form
from twcm_jax._core.module import take
from twcm_jax._core.status import REASONS, Status
from twcm_jax._fitting.engine.estimator import Families
from twcm_jax._selection.ranking import Candidate, Standing
from twcm_jax._selection.trials import Trial

# The most often that independent data may pass for dependent, over all the kinds that are tried.
_LEVEL = 0.05


def describe(families: Families, form: Form | None, count: int, num_params: float) -> Candidate:
    """A candidate that has no figures yet."""
    return Candidate(
        marginals=tuple(family.name for family in families),
        copula=form.name if form else DEFAULT,
        dependence=form.dependence if form else "independent",
        fold=(form and form.fold) or (False,) * len(families),
        num_components=count,
        num_params=num_params,
        _form=form,
    )


def name_data_set(index: Sequence[int], groups: Sequence[str] | None) -> str:
    return f"group {groups[index[0]]}" if groups else f"data set {', '.join(map(str, index))}"


@dataclass(frozen=True)
class Judge:
    criterion: str
    counted: np.ndarray  # which data sets of the batch have a say
    names: tuple[str, ...] | None
    groups: Sequence[str] | None  # the data sets' names, if they have any

    def assess(self, trial: Trial, form: Form | None = None, count: int = 1) -> Candidate:
        whole = take(trial.fits, 0)
        families = whole._estimator.families
        scores = trial.scores[:, self.counted].astype(float).sum(1)
        sizes = whole.num_obs[self.counted].astype(float)
        value, held_out = scores[0], scores[1:].sum() if len(scores) > 1 else math.nan
        aic = 2 * whole.num_params * sizes.size - 2 * value
        bic = whole.num_params * np.log(sizes).sum() - 2 * value
        search = 2 * self._log_choices(form, count)
        score = {"aic": aic + search, "bic": bic + search, "held_out": -2 * held_out}
        standing, reason = self._failure(np.asarray(trial.fits.status))
        if not reason and not math.isfinite(score[self.criterion]):
            standing, reason = Standing.FAILED, "failed: a row has density 0"
        return replace(
            describe(families, form, count, whole.num_params),
            log_likelihood=float(value),
            aic=float(aic),
            bic=float(bic),
            held_out=float(held_out),
            score=float(score[self.criterion]),
            reason=reason,
            _standing=standing,
            result=jax.device_put(
                whole._replace(columns=self.names if len(families) > 1 else None)
            ),
        )

    def test_dependence(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Bar each candidate whose gain over its independent twin is within the reach of chance.

        AIC and cross-validation alone would keep a useless copula far too often. This is the
        likelihood-ratio test, with Bonferroni's bound over every kind, hub and choice of signs.
        """
        dependent = {c._form for c in candidates if c._form and not c._form.is_independent}
        twins = {
            (c.marginals, c.num_components): c
            for c in candidates
            if c._form not in dependent and not c.reason
        }

        def test(c: Candidate) -> Candidate:
            twin = twins.get((c.marginals, c.num_components), c)
            if c.reason or twin is c or c._form is None:
                return c
            gain, copulas = (
                c.log_likelihood - twin.log_likelihood,
                c.num_components * int(self.counted.sum()),
            )
            log_p = log_chance(gain, c._form, copulas) + math.log(len(dependent))
            if log_p < math.log(_LEVEL):
                return c
            return replace(c, reason="no better than chance", _standing=Standing.CHANCE)

        return list(map(test, candidates))

    def _log_choices(self, form: Form | None, count: int) -> float:
        """The log of the number of ways to give every component a hub and signs."""
        return count * int(self.counted.sum()) * form.log_charts if form else 0.0

    def _failure(self, statuses: np.ndarray) -> tuple[Standing, str]:
        statuses = np.where(self.counted, statuses, 0)
        if not statuses.any():
            return Standing.ELIGIBLE, ""
        in_fold = not statuses[0].any()
        own = statuses.max(0) if in_fold else statuses[0]
        worst = Status(own.max())
        where = " in a fold" * in_fold
        if own.ndim:
            failed = np.argwhere(own == worst)
            more = f" and {len(failed) - 1} more" * (len(failed) > 1)
            where += f" for {name_data_set(failed[0], self.groups)}{more}"
        standing = Standing.SKIPPED if worst >= Status.CONSTANT_COLUMN else Standing.FAILED
        return standing, f"{standing.name.lower()}{where}: {REASONS[worst]}"


def log_chance(gain: float, form: Form, count: int) -> float:
    """A bound on the log of the chance that `count` copulas gain this much on independent data."""
    return _log_tail(gain, form.num_params * count) + count * form.log_charts


def _log_tail(gain: float, freedom: int) -> float:
    """log P(χ² > 2 gain), which is a Poisson sum, with a normal tail if the freedom is odd.

    SciPy's `chi2.logsf` underflows at the sizes that a large batch brings.
    """
    if gain <= 0:
        return 0.0
    k = np.arange(freedom % 2 / 2, freedom / 2)
    normal = [math.log(2) + log_ndtr(-math.sqrt(2 * gain))] * (freedom % 2)
    return float(logsumexp([*(k * math.log(gain) - gammaln(k + 1) - gain), *normal]))
