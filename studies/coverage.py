"""How often 95% intervals hold the truth, how IFM compares with joint MLE, and the protein errors.

Name some of the parts in `PARTS` on the command line to run only those.
"""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import signal, stats

import twcm_jax as tw
from benchmarks.timing import protein
from twcm_jax._core.text import table

PAPER = (0.0043, 0.99, 0.0055, 0.62, 0.0024, 2.95, np.nan, np.nan, np.nan, 4.99, 4.60, 4.41)
STRONG = (0.6, -0.4)
# The hub's two φ, in units of a weak pair's standard error, 1 / √(2n).
WEAK = ((0, 0), (1, 1), (2, 1), (3, 3), (5, 1), (5, 3), (15, 2), (15, 5))
KEY = jax.random.key


def draw(seed: int, truth: Any, count: int, rows: int) -> np.ndarray:
    """Data sets along a first axis, followed by the model's batch axes."""
    return np.moveaxis(np.asarray(truth.sample(KEY(seed), (count, rows))), 1, -2)


@jax.jit
def _true_values(truth: Any, fitted: Any) -> jax.Array:
    """The true parameters, with each φ taken for the signs that were fitted."""
    one = jax.vmap(lambda truth, fitted: truth._named(fitted).values)
    rank = len(fitted.batch_shape)
    flat = jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[rank:]), (truth._broadcast(fitted.batch_shape), fitted)
    )
    return one(*flat).reshape(*fitted.batch_shape, -1)


def score(truth: Any, result: tw.FitResult, errors: Any) -> dict[str, np.ndarray]:
    """Over the first axis: the coverage of the intervals given, the share given, and the errors."""
    errors = jax.device_get(errors)
    miss = np.asarray(_true_values(truth, result.model)) - errors.estimate
    miss = np.where(errors.is_angle, np.angle(np.exp(1j * np.nan_to_num(miss))), miss)
    given = np.isfinite(errors.lower)
    held = (errors.lower - errors.estimate <= miss) & (miss <= errors.upper - errors.estimate)
    with np.errstate(invalid="ignore"):
        return {
            "cover": 100 * held.sum(0) / given.sum(0),
            "given": 100 * given.mean(0),
            "rmse": np.sqrt((miss**2).mean(0)),
            "se": np.nansum(errors.standard_error, 0) / np.isfinite(errors.standard_error).sum(0),
        }


def show(title: str, names: Sequence[str], **columns: Any) -> None:
    rows = [["", *columns]]
    rows += [[name, *(f"{c[i]:.4g}" for c in columns.values())] for i, name in enumerate(names)]
    print(f"\n{title}\n{table(rows, right=range(1, 99))}", flush=True)


def information(title: str, truth: Any, x: np.ndarray, fit: Any, methods: Sequence[str]) -> None:
    columns = {}
    for method in methods:
        result = fit(x, method=method)
        errors = tw.standard_errors(result, x)
        columns |= {f"{method} {k}": v for k, v in score(truth, result, errors).items()}
    show(f"{title}: {x.shape[0]} data sets of {x.shape[1]} rows", errors.names, **columns)


def ifm_and_joint() -> None:
    marginals = [tw.WrappedCauchy(3.1, 0.7), tw.VonMises(1.0, 4.0), tw.Weibull(2.0, 1.5)]
    truth = tw.TWCM(tw.TWCC.from_phi(STRONG), marginals)
    fit = partial(tw.fit, marginals=[type(m) for m in marginals])
    information("Strong dependence", truth, draw(0, truth, 1500, 500), fit, ["ifm", "joint"])


def protein_errors() -> None:
    truth = protein()
    x = draw(1, truth, 2000, 2000)
    result = tw.fit(x, "von_mises")
    errors = tw.standard_errors(result, x)
    drawn = tw.bootstrap(KEY(2), result[0], x[0])
    show(
        "The protein fit: 2000 data sets of 2000 rows, and the bootstrap of the first",
        errors.names,
        **score(truth, result, errors),
        bootstrap=drawn.standard_error,
        paper=PAPER,
    )
    print(f"the true hub wins in {np.mean(result.model.copula.hub == truth.copula.hub):.1%}")


def weak() -> None:
    rows, count = 300, 1000
    phi = np.array([*np.divide(WEAK, (2 * rows) ** 0.5), STRONG])
    labels = [*map(str, WEAK), "strong"]
    copulas = {
        "standard": tw.TWCC.from_phi(phi),
        "reflected": tw.TWCC.from_phi(phi, signs=(1, -1, 1)),
        "rotated": tw.TWCC.from_phi(phi * np.exp([1j, -2j]), signs=(1, -1, 1)),
    }
    for dependence, copula in copulas.items():
        truth = tw.TWCM(copula, tw.Normal(0.0, 1.0))
        x = draw(3, truth, count, rows)
        result = tw.fit(x, "normal", dependence=dependence)
        errors = tw.standard_errors(result, x)
        cover = score(truth, result, errors)["cover"]
        # A pair with φ = 0 has no phase, so phases are scored only where the dependence is clear.
        columns = {n: cover[:, i] for i, n in enumerate(errors.names) if n.startswith("phi")}
        show(f"Weak {dependence} dependence: {count} data sets of {rows} rows", labels, **columns)
        print("strong, in full:", dict(zip(errors.names, cover[-1].round(1).tolist(), strict=True)))


def bootstraps() -> None:
    rows, count, resamples = 300, 500, 99
    phi = np.array([STRONG, np.divide((5, 1), (2 * rows) ** 0.5)])
    truth = tw.TWCM(tw.TWCC.from_phi(phi), tw.VonMises(3.1, 4.0))
    x = draw(4, truth, count, rows)
    result = tw.fit(x, "von_mises")
    errors = tw.bootstrap(KEY(5), result, x, num_resamples=resamples)
    strong, faint = score(truth, result, errors)["cover"]
    title = f"The bootstrap: {count} data sets of {rows} rows, {resamples} resamples each"
    show(title, errors.names, strong=strong, weak=faint)


def blocks() -> None:
    # Three Gaussian AR(1) series drive the inverse Rosenblatt transform, so each row has the
    # model's own law, and neighbours are correlated.
    rows, count, resamples, memory, length = 1000, 300, 99, 0.7, 25
    truth = tw.TWCM(tw.TWCC.from_phi(STRONG), tw.VonMises(3.1, 4.0))
    noise = np.random.default_rng(6).normal(size=(count, rows + 50, 3))
    z = signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=1)[:, 50:]
    x = np.asarray(truth.inverse_rosenblatt(stats.norm.cdf(z)))
    result = tw.fit(x, "von_mises")
    errors = tw.bootstrap(KEY(7), result, x, num_resamples=resamples, block_length=length)
    show(
        f"Autocorrelation {memory}: {count} series of {rows} rows, {resamples} resamples each",
        errors.names,
        sandwich=score(truth, result, tw.standard_errors(result, x))["cover"],
        **{f"blocks of {length} {k}": v for k, v in score(truth, result, errors).items()},
    )


def other_models() -> None:
    copula, normal = tw.TWCC.from_phi(STRONG), tw.Normal(0.0, 1.0)
    truth = tw.Mixture([0.65, 0.35], tw.TWCM(copula, tw.Normal(np.array([0.0, 2.0]), 1.0)))
    fit = partial(tw.fit_mixture, KEY(8), marginals="normal", num_components=2, num_starts=2)
    information("A mixture", truth, draw(9, truth, 400, 800), fit, ["ifm"])
    truth = tw.TWCM(tw.SineSkewed(copula, (0.3, 0.0, -0.2)), normal)
    fit = partial(tw.fit_sine_skewed, marginals="normal")
    information("Sine-skewed", truth, draw(10, truth, 400, 1000), fit, ["ifm"])
    truth = tw.TWCM(tw.MWCC((1.0, -0.35, 0.3, -0.25)), normal)
    fit = partial(tw.fit_mwcc, marginals="normal")
    information("Four variables", truth, draw(11, truth, 400, 500), fit, ["ifm"])


PARTS = (protein_errors, ifm_and_joint, weak, bootstraps, blocks, other_models)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    named = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or named:
        named[name]()
