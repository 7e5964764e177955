import jax
import numpy as np
import pandas as pd
import pytest

import twcm_jax as tw
from twcm_jax import Status

FAMILIES = ("von_mises", "wrapped_cauchy", "weibull")
RNG = np.random.default_rng(0)
GOOD = np.stack([RNG.vonmises(1, 2, 60), RNG.vonmises(-2, 1, 60), RNG.weibull(2, 60)], -1)
ONES = np.ones(60)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


# The data, the weights, the status in a batch, and the error alone.
FAULTS = [
    (
        changed(GOOD, ([3, 9], 1), np.nan),
        ONES,
        Status.BAD_VALUES,
        "column 1 holds NaN .* rows 3, 9",
    ),
    (changed(GOOD, (5, 2), np.inf), ONES, Status.BAD_VALUES, "infinite values in row 5"),
    (
        changed(GOOD, (7, 2), 0),
        ONES,
        Status.OUTSIDE_SUPPORT,
        "column 2 .* support .* weibull .* row 7",
    ),
    (GOOD, changed(ONES, 4, -1), Status.BAD_WEIGHTS, "not negative; see row 4"),
    (GOOD, changed(ONES, 4, np.nan), Status.BAD_WEIGHTS, "weights must be finite"),
    (GOOD, changed(ONES, slice(8, None), 0), Status.TOO_FEW_ROWS, "at least 9 rows .* are 8"),
    (GOOD, 0 * ONES, Status.TOO_FEW_ROWS, "too few rows"),
    (changed(GOOD, (..., 2), 1.5), ONES, Status.CONSTANT_COLUMN, "column 2 is constant"),
    (
        changed(GOOD, (..., 0), np.pi * (-1) ** np.arange(60)),
        ONES,
        Status.CONSTANT_COLUMN,
        "column 0 is",
    ),
]


@pytest.mark.parametrize("data, weights, status, message", FAULTS)
def test_one_bad_data_set_raises(data, weights, status, message):
    with pytest.raises(ValueError, match=message):
        tw.fit(data, FAMILIES, weights=weights)


@pytest.mark.parametrize("method", ["ifm", pytest.param("joint", marks=pytest.mark.slow)])
def test_a_batch_flags_each_bad_data_set_and_fits_the_rest(method):
    tied = changed(GOOD, (slice(40), 1), 0.5)
    data = np.stack([GOOD, tied, *(fault[0] for fault in FAULTS), GOOD])
    weights = np.stack([ONES, ONES, *(fault[1] for fault in FAULTS), ONES])
    result = tw.fit(data, FAMILIES, method, weights=weights)
    assert result.status[2:-1].tolist() == [fault[2] for fault in FAULTS]
    assert result.converged.tolist() == [True] + [False] * (len(FAULTS) + 1) + [True]
    assert result.at_boundary[1] and "boundary" in result.reason[1]
    assert np.isnan(result.bic[2:-1]).all() and np.isnan(result.model.copula.phi[2:-1]).all()
    assert np.isfinite(result.log_likelihood[0])
    assert result.log_likelihood[0] == result.log_likelihood[-1]
    assert "2 of 12 converged" in str(result) and "2 NOT CONVERGED: a column is constant" in str(
        result
    )
    assert "NOT CONVERGED: the data hold NaN" in str(result[2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_identical_columns_are_flagged(dtype):
    data = np.stack([GOOD[:, [0, 0, 1]], GOOD[:, [0, 0, 0]], GOOD[:, [1, 0, 0]]]).astype(dtype)
    result = tw.fit(data, "von_mises")
    assert (result.status == Status.COPULA_BOUNDARY).all() and result.at_boundary.all()
    assert not result.converged.any()


def test_degrees_draw_a_warning_and_jit_reports_a_reason():
    with pytest.warns(UserWarning, match="looks like degrees") as caught:
        tw.fit(np.rad2deg(GOOD), "uniform")
    assert caught[0].filename == __file__
    result = jax.jit(lambda data: tw.fit(data, "uniform"))(FAULTS[0][0])
    assert not result.converged and "NaN" in result.reason


@pytest.mark.parametrize(
    "data, options, message",
    [
        (GOOD[:, :2], {}, "must name one family or 2, but names 3"),
        (GOOD.T, {}, "transpose"),
        (GOOD[0], {}, "must have shape"),
        (GOOD[:0], {}, "too few rows"),
        (GOOD[None][:0], {}, "no data set"),
        ([[1, 2, 3], [1, 2]], {}, "rectangular"),
        (GOOD * 1j, {}, "real numbers"),
        (pd.DataFrame({"a": GOOD[:, 0], "b": "text", "c": 1.0}), {}, "column 'b'"),
        (
            pd.DataFrame(FAULTS[0][0], columns=list("abc")).convert_dtypes(),
            {},
            "column 'b' holds NaN",
        ),
        (tw.load_dataset("buoy"), {"marginals": "von_mises"}, "'wave_height' was read as linear"),
        (GOOD, {"weights": ONES[1:]}, r"weights must have shape \(..., 60\)"),
        (GOOD, {"marginals": "vonmises"}, "unknown marginal family 'vonmises'.* von_mises"),
        (GOOD, {"marginals": FAMILIES[:2]}, "one family or 3"),
        (GOOD, {"method": "mle"}, "unknown method 'mle'; use one of ifm, joint"),
        (GOOD, {"dependence": None}, "unknown dependence"),
        (GOOD, {"origin": "median"}, "origin must be"),
    ],
)
def test_bad_shapes_and_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        tw.fit(data, **{"marginals": FAMILIES} | options)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: tw.fit_mixture(jax.random.key(0), data, "von_mises", 2),
        lambda data: tw.fit_hmm(jax.random.key(0), data, "von_mises", 2),
        lambda data: tw.fit_mwcc(data, "von_mises"),
        lambda data: tw.fit_sine_skewed(data, None),
        lambda data: tw.fit_mnnts(data, 1),
        lambda data: tw.select(data, "von_mises"),
        lambda _: tw.fit_ar2(tw.load_dataset("buoy", "wave_height"), "von_mises"),
    ],
)
def test_no_fit_takes_a_linear_column_for_an_angle(fit):
    with pytest.raises(ValueError, match="'wave_height' was read as linear"):
        fit(tw.load_dataset("buoy"))
