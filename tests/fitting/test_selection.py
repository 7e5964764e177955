import gc

import jax
import numpy as np
import pytest
from scipy import stats

import twcm_jax as tw
from twcm_jax._selection.candidates import aligned, parse_pools
from twcm_jax._selection.criteria import _log_tail
from twcm_jax._selection.folds import split

ROWS = 300
ANGLES = ["von_mises", "uniform"]
HEIGHTS = ["normal", "log_normal"]
CANDIDATES = [ANGLES, ANGLES, HEIGHTS]
TRUE = ("von_mises", "uniform", "log_normal")


def draws(phi=(0.0, 0.0), signs=(1, 1, 1), count=1):
    marginals = [tw.VonMises(1.0, 2.0), tw.Uniform(), tw.LogNormal(0.0, 0.6)]
    model = tw.TWCM(tw.TWCC.from_phi(np.array(phi, complex), signs=signs), marginals)
    return np.array(model.sample(jax.random.key(3), (40, ROWS)))[:count]


def linear(seed, *shape):
    return np.random.default_rng(seed).lognormal(0, 0.6, (*shape, 3))


def find(selection, marginals, dependence="independent"):
    unfolded = (c for c in selection.candidates if not any(c.fold))
    (found,) = (c for c in unfolded if (c.marginals, c.dependence) == (marginals, dependence))
    return found


@pytest.fixture(scope="module")
def rotated():
    (data,) = draws((0.6j, 0.5), (1, -1, 1))
    return data, tw.select(data, CANDIDATES, origin="zero")


@pytest.mark.parametrize(
    ("kind", "phi", "signs"),
    [
        ("independent", (0, 0), (1, 1, 1)),
        ("standard", (0.6, 0.5), (1, 1, 1)),
        ("reflected", (0.6, 0.5), (1, -1, 1)),
        ("rotated", (0.6j, 0.5), (1, -1, 1)),
    ],
)
def test_the_true_structure_wins(kind, phi, signs):
    found = tw.select(draws(phi, signs)[0], CANDIDATES)
    assert (found.candidates[0].marginals, found.best.model.copula.dependence) == (TRUE, kind)
    assert tuple(column[0].marginals[0] for column in found.marginals) == TRUE


def test_the_winner_is_what_fit_gives(rotated):
    data, found = rotated
    expected = tw.fit(data, TRUE, dependence="rotated", origin="zero")
    assert jax.tree.structure(found.best) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found.best, expected)), strict=True):
        assert isinstance(a, jax.Array) and a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.candidates[0].bic, expected.bic)
    np.testing.assert_allclose(found.candidates[0].aic, expected.aic)


def test_standard_dependence_keeps_its_signs_where_reflected_would_gain():
    (data,) = draws((0.6, 0.5), (1, -1, 1))
    found = tw.select(data, CANDIDATES)
    narrow, expected = find(found, TRUE, "standard").result, tw.fit(data, TRUE)
    assert narrow.log_likelihood < find(found, TRUE, "reflected").log_likelihood - 20
    assert jax.tree.structure(narrow) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (narrow, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)


def test_a_search_leaves_the_garbage_collector_as_it_was():
    (data,) = draws()
    for switch, enabled in [(gc.disable, False), (gc.enable, True)]:
        switch()
        tw.select(data, CANDIDATES)
        assert gc.isenabled() == enabled


def test_the_search_is_charged_for(rotated):
    for kind, ways in {"independent": 1, "standard": 3, "reflected": 12, "rotated": 12}.items():
        c = find(rotated[1], TRUE, kind)
        np.testing.assert_allclose(c.score, c.bic + 2 * np.log(ways))


def test_the_table(rotated):
    lines = repr(rotated[1]).splitlines()
    winner = rotated[1].candidates[0]
    assert lines[0] == "Models by BIC"
    assert lines[1].split()[:7] == [
        "marginals",
        "dependence",
        "K",
        "log-likelihood",
        "AIC",
        "BIC",
        "p",
    ]
    figures = [f"{a:.1f}" for a in (winner.log_likelihood, winner.aic, winner.bic)]
    assert lines[2].replace(",", "").split()[:10] == ["*", *TRUE, "rotated", "1", *figures, "8"]
    assert any("von_mises, von_mises, log_normal" in line for line in lines)
    assert "Each column alone" in lines


@pytest.mark.slow
def test_independent_data_are_rarely_called_dependent():
    found = [tw.select(data, CANDIDATES, criterion="aic") for data in draws(count=40)]
    assert sum(s.candidates[0].dependence != "independent" for s in found) <= 4
    assert (
        sum(min(s.candidates, key=lambda c: c.aic).dependence != "independent" for s in found) > 15
    )


def test_the_tail_of_the_test():
    for gain, freedom in [(0.3, 2), (9.0, 4), (200.0, 120)]:
        np.testing.assert_allclose(_log_tail(gain, freedom), stats.chi2.logsf(2 * gain, freedom))
    assert _log_tail(5000.0, 2) == -5000 and _log_tail(-1.0, 2) == 0


def test_a_family_that_excludes_the_data_is_skipped():
    (data,) = draws()
    data[7, 2] = 0
    found = tw.select(data, CANDIDATES)
    assert found.candidates[0].marginals[2] == "normal"
    assert "skipped: a value lies outside" in found.marginals[2][1].reason
    assert found.marginals[2][1].reason in repr(found)
    with pytest.raises(ValueError, match=r"no family could be fitted to column 'x3'.*outside"):
        tw.select(data, TRUE)


def test_a_failed_fit_never_wins():
    (data,) = draws()
    data[:, 1] = data[:, 0]
    families = ("uniform", "uniform", "log_normal")
    found = tw.select(data, families)
    failed = find(found, families, "standard")
    assert failed.reason.startswith("failed") and failed.score < found.candidates[0].score
    assert found.best.converged and found.candidates[0].dependence == "independent"
    with pytest.raises(ValueError, match=r"no candidate could be fitted.*boundary"):
        tw.select(data, families, dependence="standard")


@pytest.mark.parametrize("grouped", [False, True])
def test_held_out_likelihood_against_scipy(grouped):
    data = linear(0, 60)
    labels = np.arange(60) % 3 if grouped else np.arange(60) // 20
    options = {"groups": np.array(list("abc"))[labels]} if grouped else {"folds": 3}
    found = tw.select(
        data, [HEIGHTS] * 3, dependence="independent", criterion="held_out", **options
    )
    expected = 0
    for fold in range(3):
        train = np.log(data[labels != fold])
        law = stats.lognorm(train.std(0), scale=np.exp(train.mean(0)))
        expected += law.logpdf(data[labels == fold]).sum()
    winner = find(found, ("log_normal",) * 3)
    assert winner is found.candidates[0] and "held out" in repr(found)
    np.testing.assert_allclose(winner.held_out, expected)
    assert found.best.num_obs == 60 and found.best.log_likelihood > winner.held_out


def test_folds_share_out_the_weight_and_keep_groups_whole():
    rng = np.random.default_rng(0)
    weights, groups = rng.integers(0, 3, (2, 500)).astype(float), rng.integers(0, 40, 500)
    for labels in (None, groups):
        train, test = split(weights, 4, labels)
        np.testing.assert_array_equal(test[1:].sum(0), weights)
        np.testing.assert_array_equal(train[1:] + test[1:], [weights] * 4)
        np.testing.assert_allclose(test[1:].sum(-1) / weights.sum(-1)[None], 0.25, atol=0.03)
    assert all(test[1:, 0][:, groups == g].any(-1).sum() == 1 for g in range(40))


def test_a_batch_shares_one_structure_and_sets_bad_data_aside():
    data, weights = linear(1, 4, 60).astype(np.float32), np.ones((4, 60))
    data[1, 40:], weights[1, 40:] = np.nan, 0
    data[2, 5, 1], weights[3, 4:] = np.nan, 0
    found = tw.select(data, [HEIGHTS] * 3, dependence="independent", weights=weights)
    winner, best = found.candidates[0], found.best
    assert winner.marginals == ("log_normal",) * 3 and best.model.dtype == np.float32
    np.testing.assert_array_equal(best.status, [0, 0, tw.Status.BAD_VALUES, tw.Status.TOO_FEW_ROWS])
    assert np.isnan(best.model.marginals[0].loc[2:]).all()
    np.testing.assert_allclose(winner.bic, best.bic[:2].sum(), rtol=1e-5)
    expected = np.log(data[1, :40, 0]).mean()
    np.testing.assert_allclose(best.model.marginals[0].loc[1], expected, atol=1e-5)
    assert "summed over 2 data sets" in repr(found)
    assert "NaN" in found.notes[0] and "data set 3 had no say" in found.notes[1]


@pytest.mark.slow
def test_the_number_of_components():
    data = np.log(linear(2, 600)) + 4 * np.searchsorted([300, 500], np.arange(600))[:, None]
    found = tw.select(data, "normal", dependence="independent", num_components=[1, 2, 3, 4, 99])
    assert [c.num_components for c in found.candidates] == [3, 4, 2, 1, 99]
    assert "too few rows" in found.candidates[-1].reason
    # It came from a program with room for four, and is still what `fit_mixture` gives.
    expected = tw.fit_mixture(jax.random.key(0), data, "normal", 3, dependence="independent")
    assert jax.tree.structure(found.best) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found.best, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_the_joint_method():
    data = linear(3, 60)
    data[:, 1] = data[:, 0] * data[:, 1] ** 0.3
    kinds = ("independent", "standard")
    ifm, joint = (tw.select(data, "normal", dependence=kinds, method=m) for m in ("ifm", "joint"))
    assert joint.best.method == "joint" and joint.best.converged
    assert joint.best.log_likelihood > ifm.best.log_likelihood + 0.01


def test_default_candidates_follow_the_angles():
    pools, for_mixtures = parse_pools([None, "cardioid", None], 3, None, (True, True, False))
    assert tw.KatoJones in pools[0] and pools[1] == (tw.Cardioid,) and tw.Weibull in pools[2]
    assert [{family.circular for family in pool} for pool in pools] == [{True}, {True}, {False}]
    assert for_mixtures == [(tw.VonMises, tw.WrappedCauchy), (tw.Cardioid,), None]
    assert parse_pools(None, 3, False, (True,) * 3)[0] == [pools[2]] * 3
    assert aligned(["ab", "ba", "x"]) == [("a", "a", "x"), ("b", "b", "x")]


def test_degrees_are_noticed():
    with pytest.warns(UserWarning, match="looks like degrees"):
        tw.select(draws()[0] * [57, 57, 1], CANDIDATES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": None}, "cannot tell whether column 0 is an angle"),
        ({"marginals": None, "circular": [0, 1, 2]}, "circular must be True or False"),
        ({"marginals": HEIGHTS}, r"pass \[candidates\] \* 3"),
        ({"marginals": [[], "normal", "normal"]}, "at least one candidate"),
        ({"marginals": [["normal", "von_mises"]] * 3}, "mix circular and linear"),
        ({"marginals": "linear_nonparametric"}, "has no AIC or BIC"),
        ({"circular": True}, "column 0 is an angle, but normal is a linear family"),
        ({"criterion": "mdl"}, "unknown criterion"),
        ({"dependence": ["standard", "gaussian"]}, "unknown dependence"),
        ({"num_components": [1, 0]}, "num_components must be a whole number"),
        ({"groups": np.arange(60)}, 'needs criterion="held_out"'),
        ({"criterion": "held_out", "folds": 1}, "at least 2"),
        ({"criterion": "held_out", "groups": np.zeros(60)}, "at least 2 groups"),
        ({"criterion": "held_out", "groups": np.arange(9)}, "a label for each row"),
        ({"weights": -np.ones(60)}, "weights must be finite and not negative"),
        ({"data": np.ones((60, 3))}, "column 0 is constant"),
        ({"data": np.full((2, 60, 3), np.nan)}, "no data set can be fitted"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tw.select(**{"data": linear(0, 60), "marginals": "normal"} | options)


def test_it_refuses_to_be_traced():
    with pytest.raises(ValueError, match="cannot run inside jit"):
        jax.jit(lambda data: tw.select(data, "normal").best)(linear(0, 60))
