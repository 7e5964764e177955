"""``twcm fit --density``: the best density of a file's rows, and how well it predicts."""

from argparse import Namespace
from dataclasses import replace

import jax

from twcm_jax._cli import console, figure, reading_report
from twcm_jax._cli.labels import Labels
from twcm_jax._cli.reading_report import Report
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming
from twcm_jax._io.saved.model_file import save
from twcm_jax._selection.density.fit_density import fit_density

_MODELS = {
    "density": "this density",
    "twcm": "the best single TWCM",
    "independent": "no dependence",
}


def run(args: Namespace, data: Dataset) -> None:
    missing = "integrate" if data.missing else "raise"
    with naming(args.file), console.progress("fitting mixtures of more and more components"):
        result = fit_density(jax.random.key(args.seed), data, missing=missing)
    # The groups only decide what is held out together: all rows share the one model.
    pooled = replace(data, by=(), groups=(), group_index=None)
    if args.save:
        save(result.model, args.save, metadata=Labels.of_data(pooled).to_metadata())
    summary = reading_report.of_data(args.file, data) | {
        "density": True,
        "converged": bool(result.converged),
        "log_likelihood": float(result.log_likelihood),
        "components": result.model.num_components,
        "num_folds": result.num_folds,
        "held_out": {name: float(score) for name, score in result.held_out.items()},
    }
    console.show_json(summary) if args.json else console.show(_lines(summary))
    if args.plot:
        figure.draw(args.plot, result.model, pooled)


def _lines(summary: Report) -> list[str]:
    scores, own = summary["held_out"], summary["held_out"]["density"]
    rows = [
        [words, f"{scores[name]:.3f}", f"{scores[name] - own:+.3f}" * (name != "density")]
        for name, words in _MODELS.items()
        if name in scores
    ]
    whole = summary.get("num_groups", 0) > 1
    held = f"whole groups of {', '.join(summary['by'])}" if whole else "blocks of consecutive rows"
    return [
        "",
        f"Model: a mixture of {console.counted(summary['components'], 'component')}, made to "
        "predict. It has no parameters to read.",
        "Log-likelihood per held-out row (per radian; higher is better)",
        *console.table(rows, right=(1, 2)),
        f"The {summary['num_folds']} folds hold out {held}.",
        *["If rows come in groups, such as proteins or runs, name their column with --by."]
        * (not whole),
    ]
