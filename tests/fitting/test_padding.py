"""Data of a new length share the compiled code of a nearby one, and get the same answers."""

import jax
import numpy as np
import pytest
from compilations import compilations
from scipy import stats

import twcm_jax as tw
from twcm_jax._core.padding import padded_length

ROWS = np.random.default_rng(0).vonmises([1, -2], [3, 8], (128, 2))
MODEL = tw.VonMises(1.0, 3.0)


def errors(x):
    return tw.standard_errors(tw.fit_marginal(x[:, 0], "normal"), x[:, 0]).standard_error


WORK = {
    "fit": lambda x: tw.fit(x, "normal", dependence="independent").log_likelihood,
    "errors": errors,
    "log_prob": lambda x: MODEL.log_prob(x[:, 0]),
    "cdf": lambda x: MODEL.cdf(x.reshape(-1, 2)[: len(x) // 2]),
    "mixture": lambda x: (
        tw.fit_mixture(
            jax.random.key(0), x, "normal", 2, dependence="independent", num_starts=1
        ).log_likelihood
    ),
}


@pytest.mark.parametrize(
    "name", [*list(WORK)[:-1], pytest.param("mixture", marks=pytest.mark.slow)]
)
def test_a_nearby_length_compiles_nothing(name):
    WORK[name](ROWS[:70])
    with compilations() as names:
        found = [WORK[name](ROWS[:length]) for length in (71, 100, 127)]
    assert not names
    assert all(np.isfinite(each).all() for each in found)


def test_a_distant_length_is_compiled():
    with compilations() as names:
        MODEL.log_prob(np.zeros(40_001))
    assert len(names) == 1


@pytest.mark.parametrize("length", [16, 70, 127, 128])
def test_the_padding_changes_no_answer(length):
    x = ROWS[:length]
    np.testing.assert_allclose(WORK["log_prob"](x), stats.vonmises.logpdf(x[:, 0], 3, 1))
    assert WORK["fit"](x) == pytest.approx(stats.norm.logpdf(x, x.mean(0), x.std(0)).sum())
    np.testing.assert_allclose(errors(x), x[:, 0].std() / np.sqrt([length, 2 * length]))


def test_padding_adds_at_most_half_and_gives_two_lengths_to_an_octave():
    lengths = np.arange(128, 2**16 + 100)
    padded = np.array([padded_length(int(n)) for n in lengths])
    assert (padded >= lengths).all() and (padded < 1.5 * lengths).all()
    assert set(padded[(lengths > 1024) & (lengths <= 2048)]) == {1536, 2048}
    assert (padded == lengths)[lengths >= 2**16].all()
