"""A saved model, and a file read to suit it."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from twcm_jax._cli import file_options
from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._core.module import take
from twcm_jax._io import reading
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming, read_table
from twcm_jax._io.saved.model_file import load_with_metadata
from twcm_jax._io.tables.angles import stated_units
from twcm_jax._io.tables.choice import candidates, default_columns
from twcm_jax._io.tables.table import Column, Table, listing, names_of


def load(args: Namespace) -> tuple[Any, Labels]:
    """The model in float64, with at most one batch axis, along which lie the groups."""
    model, metadata = load_with_metadata(args.model)
    with naming(args.model):
        labels = Labels.of_model(model, metadata)
    model, shape = jax.device_get(model._astype(np.float64)), model.batch_shape
    if shape:
        model = jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), model)
    if args.group is None:
        return model, labels
    if not shape:
        raise ValueError(f"--group does not apply: {args.model} holds a single model")
    names = [",".join(group) for group in labels.groups]
    if args.group not in names:
        raise ValueError(f"the model has no group {args.group!r}; it has {listing(names)}")
    return take(model, names.index(args.group)), replace(labels, by=(), groups=())


def open_table(args: Namespace) -> Table:
    return read_table(**file_options.table_keywords(args))


def lookup(table: Table, name: str) -> Column | None:
    """The column of that name, or None. A name such as "2" is never taken as a position."""
    if name.isdecimal():
        return next((column for column in table.columns if column.name == name), None)
    try:
        return table.find(name)
    except ValueError:
        return None


def by_name(table: Table, labels: Labels) -> list[int]:
    """The model's variables that the file has under their own names."""
    found = [i for i, name in enumerate(labels.names) if lookup(table, name)]
    if any(column.named for column in table.columns):
        return found
    # A file with no header has the made-up names x1, x2, ... Trust those only if all the model's
    # are there, and the columns cannot simply be matched by order.
    in_order = labels.unnamed and len(candidates(table)) == len(labels.names)
    return found if len(found) == len(labels.names) and not in_order else []


def read(
    table: Table,
    args: Namespace,
    labels: Labels,
    wanted: Sequence[Variable],
    columns: Any,
    missing: str = "drop",
) -> Dataset:
    """The rows of the `wanted` variables: from `columns`, or else from those of their names."""
    with naming(args.file):
        if absent := [name for name in labels.by if not args.by and not lookup(table, name)]:
            raise ValueError(
                f"has no column {absent[0]!r} to say which group's model a row belongs to; name "
                "that column with --by, or choose one model with --group"
            )
        by = args.by or labels.by or None
        names = [variable.name for variable in wanted]
        if columns is None:
            named = len(by_name(table, labels)) == len(labels.names)
            columns = names if named else by_order(table, labels, names)
        chosen = reading.find_columns(table, columns, "columns")
        if len(chosen) != len(wanted):
            raise ValueError(
                f"--columns must name one column for each of {listing(names)}, but names "
                f"{len(chosen)}"
            )
        flags = [variable.units is not None for variable in wanted]

        def select(units: str | None) -> Dataset:
            return reading.select(table, columns, units=units, angles=flags, by=by, missing=missing)

        if args.units or not any(flags):
            return select(args.units)
        angles = [c for c, angle in zip(chosen, flags, strict=True) if angle]
        stated = next(filter(None, map(stated_units, angles)), None)
        try:
            data = select(None)
        except ValueError:
            # If the fault lay elsewhere than in the units, it is raised again here.
            data = select(stated or labels.units)
            like = "the file's other angles" if stated else "the model"
            return replace(data, notes=(*data.notes, f"Taken as {data.units}, like {like}."))
        # No angle in radians reaches 180, but angles in degrees may well stay below 2π.
        if not stated and (data.units, labels.units) == ("radians", "degrees"):
            raise ValueError(
                f"the values of {names_of(angles)} look like radians, but the model was fitted to "
                "degrees; set --units"
            )
        return data


def by_order(table: Table, labels: Labels, *choices: list[str]) -> list[str]:
    """Match the file's columns, in order, to the first of `choices` that is as long.

    Columns are matched by their order only where the model or the file has no names to go by.
    """
    offered = candidates(table)
    if labels.unnamed and len(offered) > len(choices[0]) >= 2:
        offered = default_columns(table, [], [])
    if labels.unnamed or not any(column.named for column in table.columns):
        for names in choices:
            if len(names) == len(offered):
                table.notes.append(f"Taken as {', '.join(names)}, by order: {names_of(offered)}.")
                return [column.name for column in offered]
    missing = [name for name in choices[-1] if not lookup(table, name)] or choices[-1]
    raise ValueError(
        f"has no column {missing[0]!r}; set --columns to those that stand for "
        f"{listing(choices[-1])}, from {names_of(offered) or 'none'}"
    )


def drop(data: Dataset, bad: np.ndarray, reason: str) -> Dataset:
    """Leave out some more rows, and count them."""
    if not bad.any():
        return data
    if bad.all():
        raise ValueError(f"no row can be used: {reason}")
    dropped = Counter(data.dropped) + Counter({reason: int(bad.sum())})
    data = replace(data, values=data.values[~bad], rows=data.rows[~bad], dropped=dropped)
    if data.group_index is None:
        return data
    used, index = np.unique(data.group_index[~bad], return_inverse=True)
    return replace(data, groups=tuple(data.groups[i] for i in used), group_index=index)


def pair(model: Any, labels: Labels, data: Dataset) -> tuple[Any, Dataset]:
    """Drop the rows whose group has no model, and put the models in the order of the groups."""
    if not labels.by:
        return model, data
    if len(data.by) != len(labels.by):
        raise ValueError(f"--by must name one column for each of {listing(labels.by)}")
    place = {group: i for i, group in enumerate(labels.groups)}

    def find(group: tuple[str, ...]) -> int:
        # Our own CSV files put an apostrophe before a label such as "-".
        return place.get(group, place.get(tuple(s.removeprefix("'") for s in group), -1))

    found = np.array(list(map(find, data.groups)))
    unknown = [", ".join(group) for group, i in zip(data.groups, found, strict=True) if i < 0]
    data = drop(data, found[data.group_index] < 0, f"the model has no group {listing(unknown)}")
    return take(model, found[found >= 0]), data


def arrange(model: Any, data: Dataset) -> tuple[np.ndarray, Any]:
    """The values with each group under its model, and an index that restores the rows' order."""
    if not model.batch_shape:
        return data.values, slice(None)
    groups = np.asarray(data.group_index)
    values, real = data.padded()
    place = np.empty_like(groups)
    place[np.argsort(groups, kind="stable")] = np.nonzero(real)[1]
    return values.swapaxes(0, 1), (place, groups)


def series(model: Any, table: Table, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """A time series, in which each dropped row is a gap; and the steps that are not gaps."""
    if data.by:
        raise ValueError(
            f"an {type(model).__name__} takes one series at a time; leave out --by, and choose "
            "from a batch of models with --group"
        )
    steps = np.searchsorted(table.rows, data.rows)
    values = np.full((len(table.rows), len(data.columns)), np.nan)
    values[steps] = data.values
    return values.reshape(-1, *model.event_shape), steps


def row_labels(data: Dataset) -> list[list[Any]]:
    """Each row's line in the file, and its group."""
    if data.group_index is None:
        return data.rows[:, None].tolist()
    pairs = zip(data.rows.tolist(), data.group_index, strict=True)
    return [[line, *data.groups[i]] for line, i in pairs]
