"""``twcm sample``: rows drawn from a saved model."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from twcm_jax._cli import console, outputs, saved
from twcm_jax._cli.labels import Labels
from twcm_jax._models.series.process import Process

# Rows held at once. A series cannot be drawn in pieces, so it has a limit instead.
_BLOCK, _LONGEST_SERIES = 2**18, 10**7


def run(args: Namespace) -> None:
    model, labels = saved.load(args)
    labels = labels.in_units(args.units)
    total = args.rows * max(1, len(labels.groups))
    if isinstance(model, Process) and total > _LONGEST_SERIES:
        raise ValueError(
            f"a series is drawn in one piece, so the limit is {_LONGEST_SERIES:,} rows"
        )
    # Rows that scroll past on a terminal are progress enough, and a bar would garble them.
    visible = args.output is None and sys.stdout.isatty()
    with nullcontext() if visible else console.progress(f"drawing {console.counted(total, 'row')}"):
        rows = _rows(model, labels, jax.random.key(args.seed), args.rows)
        outputs.write_rows(args.output, [*labels.by, *labels.names], rows)


def _rows(model: Any, labels: Labels, key: jax.Array, count: int) -> Iterator[list[Any]]:
    groups, is_series = labels.groups or ((),), isinstance(model, Process)
    size = count if is_series else min(count, max(1, _BLOCK // len(groups)))
    for block, start in enumerate(range(0, count, size)):
        if is_series:
            draws = np.asarray(model.sample(key, length=size)).reshape(len(groups), size, -1)
        else:
            draws = np.asarray(model.sample(jax.random.fold_in(key, block) if block else key, size))
            draws = draws.reshape(size, len(groups), -1)[: count - start].swapaxes(0, 1)
        shown = np.stack([v.shown(draws[..., i]) for i, v in enumerate(labels.variables)], -1)
        for group, rows in zip(groups, shown, strict=True):
            yield from ([*group, *row] for row in rows.tolist())
