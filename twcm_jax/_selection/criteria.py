"""Turn a candidate's fits into its figures, and say whether it may win."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import gammaln, logsumexp

from twcm_jax._copulas.wrapped_cauchy.twcc import DEPENDENCE
from twcm_jax._copulas.wrapped_cauchy.twcc_search import charts
from twcm_jax._core.module import take
from twcm_jax._core.status import REASONS, Status
from twcm_jax._selection.ranking import Candidate
from twcm_jax._selection.trials import Trial

# The most often that independent data may pass for dependent, over all the kinds that are tried.
_LEVEL = 0.05


@dataclass(frozen=True)
class Judge:
    criterion: str
    counted: np.ndarray  # which data sets of the batch have a say
    names: tuple[str, ...] | None

    def assess(self, trial: Trial, dependence: str = "independent", count: int = 1) -> Candidate:
        whole = take(trial.fits, 0)
        families = whole._estimator.families
        scores = trial.scores[:, self.counted].astype(float).sum(1)
        sizes = whole.num_obs[self.counted].astype(float)
        value, held_out = scores[0], scores[1:].sum() if len(scores) > 1 else math.nan
        aic = 2 * whole.num_params * sizes.size - 2 * value
        bic = whole.num_params * np.log(sizes).sum() - 2 * value
        search = 2 * self._log_choices(dependence, count)
        score = {"aic": aic + search, "bic": bic + search, "held_out": -2 * held_out}
        reason = self._failure(np.asarray(trial.fits.status))
        if not reason and not math.isfinite(score[self.criterion]):
            reason = "failed: a row has density 0"
        return Candidate(
            marginals=tuple(family.name for family in families),
            dependence=dependence,
            num_components=count,
            num_params=whole.num_params,
            log_likelihood=float(value),
            aic=float(aic),
            bic=float(bic),
            held_out=float(held_out),
            score=float(score[self.criterion]),
            reason=reason,
            result=jax.device_put(
                whole._replace(columns=self.names if len(families) > 1 else None)
            ),
        )

    def test_dependence(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Bar each candidate whose gain over its independent twin is within the reach of chance.

        AIC and cross-validation alone would keep a useless copula far too often. This is the
        likelihood-ratio test, with Bonferroni's bound over every kind, hub and choice of signs.
        """
        twins = {
            (c.marginals, c.num_components): c
            for c in candidates
            if c.dependence == "independent" and not c.reason
        }
        kinds = len({c.dependence for c in candidates} - {"independent"})

        def test(c: Candidate) -> Candidate:
            twin = twins.get((c.marginals, c.num_components), c)
            if c.reason or twin is c:
                return c
            freedom = DEPENDENCE[c.dependence] * c.num_components * int(self.counted.sum())
            log_p = _log_tail(c.log_likelihood - twin.log_likelihood, freedom)
            log_p += self._log_choices(c.dependence, c.num_components) + math.log(kinds)
            return c if log_p < math.log(_LEVEL) else replace(c, reason="no better than chance")

        return list(map(test, candidates))

    def _log_choices(self, dependence: str, count: int) -> float:
        """The log of the number of ways to give every component a hub and signs."""
        ways = 1 if dependence == "independent" else len(charts(dependence))
        return count * int(self.counted.sum()) * math.log(ways)

    def _failure(self, statuses: np.ndarray) -> str:
        statuses = np.where(self.counted, statuses, 0)
        if not statuses.any():
            return ""
        in_fold = not statuses[0].any()
        own = statuses.max(0) if in_fold else statuses[0]
        worst = Status(own.max())
        where = " in a fold" * in_fold
        if own.ndim:
            failed = np.argwhere(own == worst)
            more = f" and {len(failed) - 1} more" * (len(failed) > 1)
            where += f" for data set {', '.join(map(str, failed[0]))}{more}"
        verdict = "skipped" if worst >= Status.CONSTANT_COLUMN else "failed"
        return f"{verdict}{where}: {REASONS[worst]}"


def _log_tail(gain: float, freedom: int) -> float:
    """log P(χ² > 2 gain) for even degrees of freedom, which is a Poisson sum.

    SciPy's `chi2.logsf` underflows at the sizes that a large batch brings.
    """
    if gain <= 0:
        return 0.0
    k = np.arange(freedom // 2)
    return float(logsumexp(k * math.log(gain) - gammaln(k + 1)) - gain)
