"""``twcm score``: the log-likelihood of a file under a saved model."""

from argparse import Namespace
from typing import Any

import numpy as np

from twcm_jax._cli import console, outputs, reading_report, saved
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.tables.table import listing
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.series.hmm import HMM
from twcm_jax._models.series.process import Process


def run(args: Namespace) -> None:
    model, labels = saved.load(args)
    table = saved.open_table(args)
    data = saved.read(table, args, labels, labels.variables, args.columns, args.missing)
    model, data = saved.pair(model, labels, data)
    with console.progress(f"scoring {console.counted(len(data), 'row')}"):
        if isinstance(model, Process):
            x, index = saved.series(model, table, data)
            if data.missing and isinstance(model, HMM):
                model, x = model._masked(x, ~np.isnan(x))
            found = {"log_density": model._per_step(type(model)._terms, x)}
        else:
            x, index = saved.arrange(model, data)
            x = x if model.event_shape else x[..., 0]
            observed = ~np.isnan(x) if data.missing else None
            found = {"log_density": model.log_prob(x, observed)}
            if args.output and isinstance(model, Mixture):
                found["component"] = model.labels(x, observed)
        found = {name: np.asarray(values)[index] for name, values in found.items()}

    logs = found["log_density"]
    if len(lines := data.rows[~np.isfinite(logs)]):
        console.warn(
            f"the log-likelihood is not finite: the model cannot give line{'s' * (len(lines) > 1)} "
            f"{listing(list(map(str, lines)))} (a value outside a marginal's support?)"
        )
    if args.output:
        rows = zip(saved.row_labels(data), *(v.tolist() for v in found.values()), strict=True)
        header = ["line", *data.by, *found]
        outputs.write_rows(args.output, header, ([*start, *rest] for start, *rest in rows))
    summary = _totals(logs.sum(), len(logs)) | reading_report.of_data(args.file, data)
    if data.group_index is not None:
        sums, sizes = np.bincount(data.group_index, logs), np.bincount(data.group_index)
        summary |= reading_report.of_groups(data, map(_totals, sums, sizes))
    console.show_json(summary) if args.json else console.show(_lines(summary, data))


def _totals(total: float, rows: int) -> dict[str, Any]:
    return {"log_likelihood": float(total), "per_row": float(total / rows), "rows": int(rows)}


def _lines(summary: reading_report.Report, data: Dataset) -> list[str]:
    lines = [*reading_report.lines(summary), ""]
    if data.by:
        rows = [[*data.by, "rows", "log-likelihood", "per row"]] + [
            [
                *g["group"].values(),
                str(g["rows"]),
                f"{g['log_likelihood']:.2f}",
                f"{g['per_row']:.4f}",
            ]
            for g in summary["groups"]
        ]
        lines += [*console.table(rows, right=range(len(data.by), len(rows[0]))), ""]
    total, mean = summary["log_likelihood"], summary["per_row"]
    return [*lines, f"log-likelihood {total:.2f} (per radian), {mean:.4f} per row"]
