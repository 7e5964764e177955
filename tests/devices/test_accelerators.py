"""What can be shown without an accelerator: lowering, precision settings and float32."""

import re

import jax
import numpy as np
import pytest
from reference import circular_distance, protein
from shared_data import shared_file

import twcm_jax as tw

KEY = jax.random.key(0)
ROWS = np.ones((64, 3), np.float32)
FAMILIES = [
    ("von_mises", "kato_jones", "weibull"),
    ("wrapped_cauchy", "cardioid", "gamma"),
    ("uniform", "normal", "log_normal"),
]


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def accelerator(float32, monkeypatch):
    """Take the branches that a GPU would. Traces are cached, so none may be kept either side."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


def everything(data):
    fits = [tw.fit(data, FAMILIES[0], "joint", "rotated")]
    fits += [tw.fit(data[None], families) for families in FAMILIES[1:]]

    def use(model):
        return model.log_prob(data).sum() + model.sample(KEY, 64).sum()

    return [(fit.log_likelihood, jax.tree.leaves(jax.grad(use)(fit.model))) for fit in fits]


def test_lowers_for_cuda_and_tpu_with_no_callback_and_full_precision(accelerator):
    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(ROWS)
    program = re.sub(r"(?m)^#loc.*", "", exported.mlir_module())
    assert "stablehlo.while" in program and "callback" not in program and "xf64" not in program
    assert set(re.findall(r"custom_call @([\w.]+)", program)) <= {"mhlo.erf", "Sharding"}
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)

    # The accelerator's branches give the same numbers.
    found = protein().log_prob([1.9, 2.8, 6.2])
    np.testing.assert_allclose(found, 2.3433033934, atol=1e-5)


def ensemble():
    return tw.read(shared_file("pdb_nmr_1adz.csv"), by="resnum").padded()[0]


def simulated():
    marginals = [tw.VonMises(-1.1, 30.0), tw.VonMises(2.5, 3.0), tw.VonMises(np.pi, 4e5)]
    model = tw.TWCM(tw.TWCC.from_phi([0.5, -0.3], 1), marginals)
    return np.asarray(model.sample(KEY, (69, 30)))


@pytest.mark.parametrize("method", ["ifm", "joint"])
@pytest.mark.parametrize("source", [simulated, ensemble])
def test_float32_fits_agree_with_float64(source, method):
    data = source()
    double = jax.device_get(tw.fit(data, "von_mises", method))
    with jax.enable_x64(False):
        single = jax.device_get(tw.fit(data, "von_mises", method))
    assert single.log_likelihood.dtype == np.float32
    assert double.model.marginals[2].concentration.max() > 1e5
    good = double.converged
    assert good.mean() > 0.95 and single.converged[good].all()
    # A joint fit to 30 rows can have several maxima, and rounding may tip a search between them.
    same = good & (abs(single.log_likelihood - double.log_likelihood) < 0.01)
    assert same.sum() >= good.sum() - (0 if method == "ifm" else 3)
    rows = data.shape[1]
    for a, b in zip(single.model.marginals, double.model.marginals, strict=True):
        in_loc = circular_distance(a.loc, b.loc) * np.sqrt(rows * b.concentration)
        # κ's standard error is √(2/n) at 0, where a joint fit can end, and κ times that if large.
        error = np.sqrt(2 / rows) * np.maximum(1, b.concentration)
        in_kappa = abs(a.concentration - b.concentration) / error
        assert max(in_loc[same].max(), in_kappa[same].max()) < 0.05  # of a standard error
    in_phi = abs(single.model.copula.phi - double.model.copula.phi) * np.sqrt(2 * rows)
    assert in_phi[same].max() < 0.05
