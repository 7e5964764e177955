"""What can be shown without an accelerator: lowering, precision settings and float32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import circular_distance, protein
from shared_data import shared_file

import twcm_jax as tw

KEY = jax.random.key(0)
ROWS = np.ones((64, 3), np.float32)
LINEAR_ALGEBRA = re.compile(r"cu(solver)?_|LuDecomposition|Eigh")
FAMILIES = [
    ("von_mises", "kato_jones", "weibull"),
    ("wrapped_cauchy", "cardioid", "gamma"),
    ("uniform", "normal", "log_normal"),
]


def use(model, data):
    return model.log_prob(data).sum() + model.sample(KEY, 64).sum()


def fits(data):
    found = [tw.fit(data, FAMILIES[0], "joint", "rotated")]
    found += [tw.fit(data[None], families) for families in FAMILIES[1:]]
    return [(fit.log_likelihood, jax.grad(use)(fit.model, data)) for fit in found]


def mixtures(data):
    fit = tw.fit_mixture(KEY, data, "von_mises", 2)
    return fit.log_likelihood, jax.grad(use)(fit.model, data)


def heads(data):
    head = tw.Head(("von_mises", "wrapped_cauchy", "weibull"), num_components=2)
    return jax.grad(lambda raw: use(head(raw), data))(data[:, :1].repeat(head.size, 1))


def other_models(data):
    """The Gaussian copula, a fold, the MWCC and the stereographic t, with and without a mask."""
    row, angles = data[0], tw.VonMises(data[0, 0], data[0, 1])
    matrix = jnp.eye(3, dtype=data.dtype) * row[0]
    models = [
        tw.TWCM(tw.GaussianCopula(matrix), angles),
        tw.TWCM(tw.TWCC.from_unconstrained(row[:2]), angles, fold=(True, False, True)),
        tw.StereographicT(row, matrix, row[0]),
    ]

    def masked(model):
        return use(model, data) + model.log_prob(data, observed=data > 0).sum()

    return [*map(jax.grad(masked), models), jax.grad(use)(tw.MWCC(row), data)]


def other_fits(data):
    return [
        tw.fit(data, "normal", "joint", copula="gaussian", missing="integrate"),
        tw.fit(data, "normal", dependence="rotated", fold=True),
        tw.fit(data, "uniform", missing="integrate"),
        tw.fit(jnp.hstack([data, data]), "uniform", dependence="rotated"),
        tw.fit_mixture(KEY, data, "stereographic_t", 2, missing="integrate", prior=4),
    ]


def lowered(work, platforms, dtype):
    with jax.enable_x64(dtype == np.float64):
        flat = jax.jit(lambda data: jax.tree.leaves(work(data)))
        exported = jax.export.export(flat, platforms=platforms)(ROWS.astype(dtype))
    return re.sub(r"(?m)^#loc.*| loc\(.*", "", exported.mlir_module())


def cpu_tricks(program):
    """Floats taken apart into bits, as our logarithm does, and the hints' test of |x| ≠ -1."""
    found = set()
    if re.search(r"bitcast_convert.*f64>\) -> tensor<[\dx]*i64>", program):
        found.add("bitcast")
    # Names are reused from loop to loop, so the comparison must follow its operand closely.
    if re.search(r"(%\w+) = stablehlo.abs .*\n(?:.*\n){0,2}.*compare +NE, \1, (?!\1[, ])", program):
        found.add("hint")
    return found


@pytest.mark.parametrize(
    ("work", "dtype"),
    [(mixtures, np.float64), (heads, np.float64)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            (fits, np.float32),
            (fits, np.float64),
            (mixtures, np.float32),
            (heads, np.float32),
            (other_fits, np.float64),
            (other_models, np.float32),
            (other_models, np.float64),
        ]
    ],
)
def test_lowers_for_cuda_and_tpu_with_no_callback_or_cpu_trick_and_full_precision(work, dtype):
    program = lowered(work, ["cuda", "tpu"], dtype)
    assert "stablehlo.while" in program and "callback" not in program
    assert ("f64>" in program) == (dtype == np.float64)
    # Later versions of JAX take floats apart in their own special functions, such as gammaln.
    assert cpu_tricks(program) <= ({"bitcast"} if jax.__version_info__ >= (0, 11) else set())
    calls = set(re.findall(r"custom_call @([\w.]+)", program)) - {"mhlo.erf", "Sharding"}
    # The models with a matrix call each device's own linear algebra.
    assert (
        all(map(LINEAR_ALGEBRA.match, calls)) if work in (other_models, other_fits) else not calls
    ), calls
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_one_trace_gives_the_tricks_to_the_cpu_alone():
    def work(data):
        return jax.value_and_grad(use)(protein(), data)

    assert cpu_tricks(lowered(work, ["cpu"], np.float64)) == {"bitcast", "hint"}
    assert not cpu_tricks(lowered(work, ["tpu"], np.float64))


def test_an_export_for_several_platforms_runs_here():
    point = np.array([1.9, 2.8, 6.2])
    exported = jax.export.export(jax.jit(protein().log_prob), platforms=["tpu", "cpu"])(point)
    np.testing.assert_allclose(exported.call(point), 2.3433033934, atol=1e-9)


def ensemble():
    return tw.read(shared_file("pdb_nmr_1adz.csv"), by="resnum").padded()[0]


def simulated():
    marginals = [tw.VonMises(-1.1, 30.0), tw.VonMises(2.5, 3.0), tw.VonMises(np.pi, 4e5)]
    model = tw.TWCM(tw.TWCC.from_phi([0.5, -0.3], 1), marginals)
    return np.asarray(model.sample(KEY, (69, 30)))


@pytest.mark.slow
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
