"""The density, sampler and fits, beside SciPy, NumPy and TFP, on the paper's protein fit."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import twcm_jax as tw
from benchmarks.timing import PROTEIN_MARGINALS, begin, once, protein, record, report, seconds

POINTS = 10**6

# The clock starts once JAX is imported. It covers loading our modules, tracing and compiling.
FIRST_FIT = """
import time, jax, numpy
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
data = numpy.frombuffer(open(0, "rb").read()).reshape(-1, 3)
start = time.perf_counter()
import twcm_jax as tw
jax.block_until_ready(tw.fit(data, "von_mises"))
print(time.perf_counter() - start)
"""


def faster(work: str, ours: float, theirs: float, peer: str, target: float) -> None:
    ratio = theirs / ours
    report(work, ours, f"{ratio:.1f}x faster than {peer} (target {target}x)", ratio >= target)


def within(work: str, ours: float, base: float, name: str, target: float) -> None:
    report(
        work, ours, f"{ours / base:.1f}x {name} (target at most {target}x)", ours <= target * base
    )


@jax.jit
@jax.value_and_grad
def value_and_gradient(model: tw.TWCM, x: jax.Array) -> jax.Array:
    return model.log_prob(x).sum()


def first_fit(data: np.ndarray) -> float:
    run = partial(subprocess.run, input=data.tobytes(), capture_output=True, check=True)
    return statistics.median(float(run([sys.executable, "-c", FIRST_FIT]).stdout) for _ in range(3))


def separate_parameters(x: jax.Array) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Our whole density and TFP's CDF alone, each with parameters for every point, in float32."""
    rng = np.random.default_rng(0)
    loc, kappa = np.transpose(PROTEIN_MARGINALS)[..., None]
    loc, kappa = loc + rng.normal(0, 0.1, x.T.shape), kappa * rng.uniform(0.8, 1.2, x.T.shape)
    z = rng.normal(0, 0.1, (len(x), 2))
    loc, kappa, z, x = (jax.device_put(np.float32(a)) for a in (loc, kappa, z, x))

    def ours(loc: list[jax.Array], kappa: list[jax.Array], z: jax.Array, x: jax.Array) -> jax.Array:
        model = tw.TWCM(tw.TWCC.from_unconstrained(z), list(map(tw.VonMises, loc, kappa)))
        return model.log_prob(x).sum()

    def theirs(loc: jax.Array, kappa: jax.Array, x: jax.Array) -> jax.Array:
        return tfd.VonMises(loc, kappa).cdf(x.T).sum()

    return (
        partial(jax.jit(jax.value_and_grad(ours, (0, 1, 2))), list(loc), list(kappa), z, x),
        partial(jax.jit(jax.value_and_grad(theirs, (0, 1))), loc, kappa, x),
    )


def targets(key: jax.Array) -> None:
    model, rng = protein(), np.random.default_rng(0)
    x = model.sample(key, POINTS)
    columns, sets = np.array(x.T), np.asarray(x).reshape(500, 2000, 3)
    named = list(zip(columns, PROTEIN_MARGINALS, strict=True))
    scipy = seconds(lambda: [stats.vonmises.cdf(c, kappa, loc) for c, (loc, kappa) in named], 3)
    numpy = seconds(lambda: [rng.vonmises(*p, POINTS) for p in PROTEIN_MARGINALS], 3)
    report("SciPy: vonmises.cdf, 3 columns of 1e6", scipy)
    report("NumPy: Generator.vonmises, 3 columns of 1e6", numpy)

    density = seconds(lambda: model.log_prob(x), 15)
    faster("log_prob, 1e6 points", density, scipy, "SciPy", 50)
    gradient = seconds(lambda: value_and_gradient(model, x), 15)
    within("value and gradient", gradient, density, "log_prob", 4)
    faster("sample, 1e6 points", seconds(lambda: model.sample(key, POINTS)), numpy, "NumPy", 3)
    ifm = seconds(lambda: tw.fit(sets, "von_mises"))
    faster("IFM, 500 data sets of 2,000", ifm, scipy, "SciPy", 3)
    within("first fit of 2,000 points in a process", first_fit(sets[0]), scipy, "SciPy", 3)
    joint = seconds(lambda: tw.fit(sets, "von_mises", "joint"), 3)
    within("joint MLE, 500 data sets of 2,000", joint, ifm, "IFM", 10)
    assert all(tw.fit(sets, "von_mises", method).converged.all() for method in ("ifm", "joint"))

    with jax.enable_x64(False):
        ours, theirs = map(partial(seconds, repeats=3), separate_parameters(x))
    report("TFP: value and gradient of VonMises.cdf, 3 x 1e6, float32", theirs)
    faster("value and gradient, parameters per point, float32", ours, theirs, "TFP", 5)


def others(key: jax.Array) -> None:
    """Each model's IFM fit is to its own draws."""
    base = protein()
    rotated = tw.TWCC.from_phi([0.3 + 0.1j, -0.2j], signs=(1, -1, 1))
    marginals = [tw.Uniform(), tw.WrappedCauchy(2.0, 0.8), tw.Cardioid(2.0, 0.3)]
    marginals += [tw.KatoJones(1.0, 0.5, 0.6, 0.4), tw.Weibull(1.5, 2.0), tw.Normal(0.0, 1.0)]
    marginals += [tw.LogNormal(0.0, 0.5), tw.Gamma(3.0, 1.0)]
    models = {
        "von_mises, float32": jax.tree.map(lambda a: a.astype(np.float32), base),
        "von_mises, rotated": tw.TWCM(rotated, base.marginals),
    } | {marginal.name: tw.TWCM(base.copula, marginal) for marginal in marginals}
    print(f"\n{'ms per 1e6 points, timed on 128,000':<38}{'log_prob':>10}{'sample':>10}{'IFM':>10}")
    for name, model in models.items():
        draw = partial(model.sample, key, (64, 2000))
        x = draw()
        fit = partial(tw.fit, x, model.marginals[0].name, dependence=model.copula.dependence)
        once(fit)
        times = seconds(partial(model.log_prob, x)), seconds(draw, 3), once(fit)
        print(f"{name:<38}" + "".join(f"{t * 1e3 / 0.128:>10.0f}" for t in times), flush=True)
        for work, time in zip(("log_prob", "sample", "IFM"), times, strict=True):
            record(f"{work}, {name}, 64 data sets of 2,000", time)


if __name__ == "__main__":
    begin("The density, the sampler and the fits")
    targets(jax.random.key(0))
    others(jax.random.key(0))
