"""The table in the docs is true. Tracing a call is enough to see whether it is refused."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from own_copula import Clayton

import twcm_jax as tw

KEY = jax.random.key(0)
PAGE = (Path(__file__).parents[2] / "docs" / "copulas.md").read_text(encoding="utf-8")
_, _, *LINES = re.search(r"## What works with what\n\n((?:\|.*\n)+)", PAGE)[1].splitlines()
TABLE = {cells[0]: cells[1:] for cells in (line.strip("| ").split(" | ") for line in LINES)}
COLUMNS = [
    lambda: tw.TWCC.from_phi([0.3, 0.4]),
    lambda: tw.MWCC([1, 0.2, -0.2, 0.1]),
    lambda: tw.GaussianCopula(np.eye(3)),
    lambda: tw.SineSkewed(tw.TWCC.from_phi([0.3, 0.4]), [0.1, 0.2, 0.1]),
    lambda: Clayton(2.0, size=3),
]


def fits(model, x, family):
    return tw.standard_errors(tw.fit(x, "normal", copula=family), x).standard_error


def mixtures(model, x, family):
    return [
        fit(KEY, x, "normal", 2, copula=family, num_starts=1).log_likelihood
        for fit in (tw.fit_mixture, tw.fit_hmm)
    ]


def head(model, x, family):
    made = tw.Head(["normal"] * x.shape[1], copula=family)
    return made(np.zeros(made.size)).log_prob(x)


def draws(model, x, family):
    with jax.ensure_compile_time_eval():
        tw.save(model, "model.json")
    return tw.load("model.json").sample(KEY, 2)


ROWS = {
    "Fits and standard errors": fits,
    "Mixtures, hidden Markov models": mixtures,
    "`Head`": head,
    "Draws, saving": draws,
    "Signs and phases": lambda m, x, f: tw.fit(x, "normal", dependence="rotated", copula=f).model,
    "Folding": lambda m, x, f: tw.TWCM(m.copula, m.marginals, fold=True).log_prob(x),
    "Missing cells, marginals": lambda m, x, f: (
        m.log_prob(x, x > 0) + m.marginal((0, 1)).log_prob(x[:, :2])
    ),
    "One variable given all the rest": lambda m, x, f: m.predict(
        0, {i: x[:, i] for i in range(1, x.shape[1])}
    ),
    "One given only some, `rosenblatt`": lambda m, x, f: (
        m.predict(0, {1: x[:, 1]}),
        m.rosenblatt(x),
    ),
}
COSTLY = list(ROWS)[:2] + list(ROWS)[4:5]


def test_every_cell_is_tried():
    assert list(TABLE) == list(ROWS) and {len(cells) for cells in TABLE.values()} == {len(COLUMNS)}


@pytest.mark.parametrize("column", range(len(COLUMNS)))
@pytest.mark.parametrize(
    "row", [pytest.param(row, marks=[pytest.mark.slow] * (row in COSTLY)) for row in ROWS]
)
def test_a_cell(row, column, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = tw.TWCM(COLUMNS[column](), tw.Normal(0.0, 1.0))
    rows = jax.ShapeDtypeStruct((99, *model.event_shape), float)

    def trace():
        return jax.eval_shape(lambda x: ROWS[row](model, x, type(model.copula)), rows)

    if TABLE[row][column] == "no":
        with pytest.raises(ValueError, match=r"gaussian|needs no fold|unknown dependence"):
            trace()
    else:
        assert jax.tree.leaves(trace())


def test_a_family_without_margins_says_what_to_write():
    class Bare(Clayton):
        _log_margin = tw.Copula._log_margin

    with pytest.raises(ValueError, match=r"defines no _log_margin.*gaussian"):
        Bare(2.0, size=3).log_prob([0.1, 0.2, 0.3], [True, False, True])
