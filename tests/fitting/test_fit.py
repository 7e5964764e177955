import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from reference import circular_distance, protein
from scipy import optimize
from shared_data import shared_file

import twcm_jax as tw
from twcm_jax._core import rows
from twcm_jax._fitting.engine import batch, step

KEY = jax.random.key(0)
KINDS = ("independent", "standard", "reflected", "rotated")
BUOY = ("wrapped_cauchy", "wrapped_cauchy", "weibull")


@pytest.fixture(scope="module")
def helix():
    return tw.load_dataset("helix").values


def padded(*sets):
    """Data sets of unequal length as one batch, with NaN in the rows that have no weight."""
    data = np.full((len(sets), max(map(len, sets)), 3), np.nan)
    for place, values in zip(data, sets, strict=True):
        place[: len(values)] = values
    return data, 1.0 * ~np.isnan(data[..., 0])


def shared(name, columns=None):
    return tw.read(shared_file(name), columns, units="degrees").values


@pytest.mark.parametrize(
    "kind, expected, count",
    list(zip(KINDS, (3442.81, 3477.79, 3691.12, 3776.07), (6, 8, 8, 10), strict=True)),
)
def test_helix_optima(helix, kind, expected, count):
    result = tw.fit(helix, "von_mises", dependence=kind)
    assert result.converged and result.reason == "converged" and not result.at_boundary
    assert abs(result.log_likelihood - expected) < 0.006
    np.testing.assert_allclose(result.model.log_prob(helix).sum(), result.log_likelihood, atol=1e-7)
    assert result.num_params == count == result.model.num_params
    np.testing.assert_allclose(result.aic, 2 * count - 2 * result.log_likelihood)
    np.testing.assert_allclose(result.bic, count * np.log(1905) - 2 * result.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, marginals, expected",
    [
        ("ala2_md_phi_psi_omega.csv", "von_mises", (-11241.87, -11123.03, -11121.65, -10758.65)),
        ("mexico_wind_directions.csv", "wrapped_cauchy", (-8465.21, -8163.55, -8161.19, -8113.00)),
        ("ndbc_44014_2016.csv", BUOY, (-39829.93, -39070.30, -39070.30, -38245.63)),
    ],
)
def test_optima_on_other_real_data(name, marginals, expected):
    data = shared(name)
    for kind, value in zip(KINDS, expected, strict=True):
        assert abs(tw.fit(data, marginals, dependence=kind).log_likelihood - value) < 0.006


def test_optima_of_the_authors_code():
    data, weights = padded(
        shared("mexico_wind_directions.csv"), shared("ala2_md_phi_psi_omega.csv")
    )
    uniform = tw.fit(data, "uniform", origin="zero", weights=weights)
    np.testing.assert_allclose(uniform.log_likelihood, [-8729.894, -27500.134], atol=2e-3, rtol=0)
    assert uniform.num_params == 2
    # Their κ is approximate.
    von_mises = tw.fit(data, "von_mises", origin="zero", weights=weights)
    np.testing.assert_allclose(von_mises.log_likelihood, [-8512.148, -11130.741], atol=0.5, rtol=0)


def test_kato_jones_marginals_count_fourteen_parameters(helix):
    assert jax.eval_shape(lambda: tw.fit(helix, "kato_jones")).num_params == 14


@pytest.mark.parametrize("kind", KINDS[1:])
def test_recovers_every_hub_and_sign_pattern(kind):
    signs = [(1, 1, 1)] if kind == "standard" else [(1, a, b) for a in (1, -1) for b in (1, -1)]
    cases = list(itertools.product(range(3), signs, (0.6, -0.6), (0.4, -0.9)))
    hub, signs, *phi = map(np.array, zip(*cases, strict=True))
    phi = np.stack(phi, -1) * (np.exp([[0.7j, -2j]]) if kind == "rotated" else 1)
    copula = tw.TWCC.from_phi(phi, hub, signs=None if kind == "standard" else signs)
    truth = tw.TWCM(
        copula, [tw.WrappedCauchy(3.1, 0.7), tw.WrappedCauchy(-1, 0.8), tw.Weibull(2, 1.5)]
    )
    result = tw.fit(np.swapaxes(truth.sample(KEY, 3000), 0, 1), BUOY, dependence=kind)
    assert result.converged.all()
    np.testing.assert_array_equal(result.model.copula.hub, hub)
    np.testing.assert_array_equal(result.model.copula.signs, signs)
    assert abs(result.model.copula.phi - copula.phi).max() < 0.1
    assert circular_distance(result.model.marginals[0].loc, 3.1).max() < 0.04
    assert abs(result.model.marginals[2].concentration - 1.5).max() < 0.09


def test_joint_is_a_maximum_and_never_worse_than_ifm():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(12, 2)) * np.repeat([0.02, 0.5, 1.5], 4)[:, None]
    marginals = [tw.WrappedCauchy(3.1, 0.7), tw.WrappedCauchy(-1, 0.2), tw.Weibull(2e4, 1.5)]
    truth = tw.TWCM(tw.TWCC.from_unconstrained(z, np.arange(12) % 3), marginals)
    data = np.swapaxes(truth.sample(KEY, 400), 0, 1)
    ifm, joint = tw.fit(data, BUOY), tw.fit(data, BUOY, "joint")
    assert joint.converged.all() and (joint.log_likelihood > ifm.log_likelihood).all()
    at_truth = truth.log_prob(np.swapaxes(data, 0, 1)).sum(0)
    assert (joint.log_likelihood > at_truth).all()

    # SciPy, without gradients, finds nothing better nearby.
    loss = jax.jit(lambda v, model, x: -model._with_free(v).log_prob(x).sum())
    for i in (0, 5, 11):
        model = joint.model[i]
        found = optimize.minimize(loss, model._to_free(), (model, data[i]), method="Nelder-Mead")
        assert abs(found.fun + joint.log_likelihood[i]) < 1e-6


def test_weights_count_rows_and_padding_is_ignored(helix):
    counts = np.random.default_rng(0).poisson(0.9, len(helix))
    repeated = np.repeat(helix, counts, 0)
    data, weights = padded(helix, repeated)
    weights[0] = counts
    data[0, counts == 0] = np.inf
    both = tw.fit(data, "von_mises", weights=weights)
    assert both.converged.all() and (both.num_obs == counts.sum()).all()
    jax.tree.map(lambda a: np.testing.assert_allclose(a[0], a[1], atol=1e-8), both)


@pytest.mark.slow
def test_chunks_blocks_jit_and_vmap_all_agree(monkeypatch):
    data = np.asarray(protein().sample(KEY, (2, 7, 301)))
    weights = np.random.default_rng(0).uniform(0, 2, (7, 301))

    def fit(data, weights=weights):
        return tw.fit(data, "uniform", weights=weights)

    whole = fit(data)
    assert whole.batch_shape == (2, 7) and whole.model.copula.phi.shape == (2, 7, 3)
    others = [jax.vmap(fit)(data)]
    monkeypatch.setattr(batch, "working_set", lambda: 1000)
    monkeypatch.setattr(rows, "working_set", lambda: 100)
    others += [fit(data), jax.jit(fit)(data), jax.jit(lambda: fit(data))()]
    # An accelerator's chunks are queued in turn, where a CPU's go to threads.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    others.append(fit(data))
    for other in others:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), whole, other)
    resampled = fit(data[1, 3])  # one data set under many weights
    np.testing.assert_allclose(resampled.log_likelihood[3], whole.log_likelihood[1, 3], atol=1e-9)


def test_a_second_call_is_identical_and_traces_nothing(helix, monkeypatch):
    traces = []
    original = step.Step.__call__
    monkeypatch.setattr(step.Step, "__call__", lambda *a: traces.append(1) or original(*a))
    compiles = []

    def listen(event, *_, **__):
        compiles.append(event) if event.endswith(
            ("jaxpr_trace_duration", "compile_duration")
        ) else None

    def work(data):
        result = tw.fit(data, ["uniform", tw.Uniform, "uniform"])
        return result, result.model.log_prob(data), result.model.sample(KEY, 3)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = work(helix[:77])
        assert len(traces) == 1 and compiles
        compiles.clear()
        work(helix[77:154])
        again = work(helix[:77])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(traces) == 1 and not compiles
    jax.tree.map(np.testing.assert_array_equal, first, again)


def test_a_data_frame_lends_its_names_to_the_table(helix):
    text = str(tw.fit(pd.DataFrame(helix, columns=["a", "b", "c"]), "von_mises"))
    for part in ("1905 rows: converged", "hub c", "a ~ c", "concentration 35.91", "3477.79", "BIC"):
        assert part in text


def test_the_shipped_data():
    sizes = {name: len(tw.load_dataset(name)) for name in ("protein", "helix", "buoy")}
    assert sizes == {"protein": 4187, "helix": 1905, "buoy": 1072}
    buoy = tw.load_dataset("buoy")
    assert buoy.circular == (True, True, False) and "NOAA" in buoy.notes[0]
    assert tw.load_dataset("helix", by="pdb").padded()[1].sum() == 1905
    with pytest.raises(ValueError, match="unknown data set 'x'"):
        tw.load_dataset("x")
