"""``twcm demo``: the kinds of dependence, side by side on real data."""

from argparse import Namespace
from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np

from twcm_jax._cli import console, estimates, figure
from twcm_jax._cli.labels import Labels
from twcm_jax._cli.options import KINDS
from twcm_jax._cli.sets import Sets
from twcm_jax._data.datasets import load_dataset
from twcm_jax._selection.ranking import Selection
from twcm_jax._selection.selection import select

_EXAMPLES = {
    "helix": ("Protein helices", ("von_mises",) * 3),
    "buoy": ("Wind and waves at a buoy", ("wrapped_cauchy", "wrapped_cauchy", "weibull")),
}
_LEGEND = [
    "standard   the paper's copula: two variables rise together, in step or half a turn apart",
    "reflected  adds signs, so that one variable may rise as another falls",
    "rotated    adds phases too, so that they may be any angle apart",
    "folded     keeps a variable's lowest and highest values apart, where the others join them",
    "The gain is in log-likelihood, over independence. The hub is the most linked variable.",
    "Each pair's figure is its phi: 0 for independence, and 1 in size for perfect dependence.",
    "Log-likelihoods are per radian. For your own data: twcm fit FILE",
]


def run(args: Namespace) -> None:
    examples = {name: load_dataset(name) for name in _EXAMPLES}
    best = {}
    for name, data in examples.items():
        title, marginals = _EXAMPLES[name]
        # Pad both examples to one length, so that they share their compiled code.
        values, weights = Sets.of(data, max(map(len, examples.values())))
        with console.progress(f"fitting the {name} data"):
            found = select(values, marginals, weights=weights)
        best[name], labels = found.best.model, Labels.of_data(data)
        console.show(
            [
                f"{title}: {console.counted(len(data), 'row')}, with angles in {data.units}",
                f"Data: {data.notes[0]}",
                "",
                *_marginals(found, marginals, labels),
                "",
                *_side_by_side(found, labels),
                "",
            ]
        )
    console.show(_LEGEND)
    if args.plot:
        figure.draw(args.plot, best["helix"], examples["helix"])
        console.show([f"Drew the best fit to the helices in {args.plot}."])


def _marginals(found: Selection, families: Sequence[str], labels: Labels) -> list[str]:
    (rows,) = estimates.without_errors(found.best.model, labels)

    def listed(name: str) -> str:
        own = (row for row in rows if row["columns"] == [name])
        return ", ".join(f"{row['parameter']} {row['estimate']:.4g}" for row in own)

    named = zip(labels.names, families, strict=True)
    return console.table([name, family, listed(name)] for name, family in named)


def _side_by_side(found: Selection, labels: Labels) -> list[str]:
    fits = sorted(
        (c for c in found.candidates if not any(c.fold)), key=lambda c: KINDS.index(c.dependence)
    )
    fits += [c for c in found.candidates if any(c.fold)][:1]
    pairs = map(" ~ ".join, combinations(labels.names, 2))
    figures = ["log-likelihood", "gain", "parameters", "BIC"]
    columns = [["", "folded", *figures, "hub", "signs", *pairs, "outcome"]]
    for fit in fits:
        assert fit.result is not None
        model, dependence = fit.result.model, ["-"] * 5
        for copula in estimates.copulas(model, labels)[0]:
            strengths = (
                f"{abs(phi):.3f} at {np.angle(phi, deg=True):z.0f} deg"
                if phi.imag
                else f"{phi:.3f}"
                for phi in np.asarray(model.copula.phi).tolist()
            )
            dependence = [copula["hub"], estimates.spell_signs(copula["signs"]), *strengths]
        gain = fit.log_likelihood - fits[0].log_likelihood
        outcome = "converged" if fit.result.converged else "NOT CONVERGED"
        columns.append(
            [
                fit.dependence,
                "all" if all(fit.fold) else ", ".join(compress(labels.names, fit.fold)) or "-",
                *(f"{fit.log_likelihood:.2f}", f"{gain:.2f}", f"{fit.num_params:g}"),
                f"{fit.bic:.2f}",
                *dependence,
                "best by BIC" if fit is found.candidates[0] else outcome,
            ]
        )
    return console.table(zip(*columns, strict=True), right=range(1, len(columns)))
