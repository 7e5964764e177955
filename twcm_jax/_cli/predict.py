"""``twcm predict``: one variable's median and interval, given others."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from twcm_jax._cli import console, outputs, reading_report, saved
from twcm_jax._cli.file_options import as_flags
from twcm_jax._cli.labels import Labels, Variable
from twcm_jax._core.joint import Joint
from twcm_jax._io import reading
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming
from twcm_jax._io.tables.choice import candidates
from twcm_jax._io.tables.table import Column, Table, listing
from twcm_jax._models.mixture import Mixture
from twcm_jax._models.series.ar2 import AR2

_ENDS = ("median", "lower", "upper")


def run(args: Namespace) -> None:
    model, labels = saved.load(args)
    if args.file and args.given:
        raise ValueError("give either a file or --given, not both")
    if isinstance(model, AR2):
        _forecast(model, labels, args)
        return
    parts = model.components if isinstance(model, Mixture) else model
    if not isinstance(parts, Joint):
        name = "a mixture of " * (parts is not model) + type(parts).__name__
        raise ValueError(
            f"predictions are not available for {name}; they need a model with conditionals, such "
            "as a TWCM or a mixture of them, or an AR2"
        )
    if args.steps:
        raise ValueError("--steps applies only to an AR2 model")
    target = None if args.target is None else _position(labels, args.target)
    (_from_file if args.file else _from_values)(model, labels, args, target)


def _from_values(model: Any, labels: Labels, args: Namespace, target: int | None) -> None:
    """One row, or one for each group."""
    labels = labels.in_units(args.units)
    typed = {_position(labels, name): value for name, value in args.given or ()}
    if len(typed) < len(args.given or ()):
        raise ValueError("--given names a variable twice")
    target, given = _target(labels, target, typed), {}
    for i, value in typed.items():
        variable, (lower, upper) = labels.variables[i], model._support(i)
        if not lower < value < upper:
            raise ValueError(f"{variable.name} must lie inside its support ({lower:g}, {upper:g})")
        if variable.units == "radians" and abs(value) > 8 * np.pi and not args.units:
            console.warn(f"{variable.name} = {value:g} was read as radians; see --units")
        given[i] = np.radians(value) if variable.units == "degrees" else value
    with console.progress("predicting"):
        found = np.reshape(model.predict(target, given, level=args.level), (3, -1))
    starts = [[*group, *typed.values()] for group in labels.groups or [()]]
    header = [*labels.by, *(labels.names[i] for i in typed)]
    _write(args, header, starts, labels.variables[target], found)


def _from_file(model: Any, labels: Labels, args: Namespace, target: int | None) -> None:
    table = saved.open_table(args)
    target, known, columns = _columns(table, labels, args, target)
    model._require_conditionals(len(known))
    data = saved.read(table, args, labels, [labels.variables[i] for i in known], columns)
    for place, i in enumerate(known):
        x, (lower, upper) = data.values[:, place], model._support(i)
        reason = f"{data.columns[place]} is outside its support"
        data = saved.drop(data, (x <= lower) | (x >= upper), reason)
    model, data = saved.pair(model, labels, data)
    _say_what_was_read(args, data)
    if absent := [name for i, name in enumerate(labels.names) if i not in (target, *known)]:
        console.warn(f"the file has no column {listing(absent)}, so the predictions do without it")

    x, index = saved.arrange(model, data)
    with console.progress(f"predicting {console.counted(len(data), 'row')}"):
        given = {i: x[..., place] for place, i in enumerate(known)}
        found = [np.asarray(end)[index] for end in model.predict(target, given, level=args.level)]
    variables = labels.in_units(args.units or data.units).variables
    # Fifteen digits undo the rounding of the trip through radians.
    echo = (
        [float(f"{value:.15g}") for value in variables[i].scaled(column)]
        for i, column in zip(known, data.values.T, strict=True)
    )
    starts = ([*start, *rest] for start, *rest in zip(saved.row_labels(data), *echo, strict=True))
    observed = _observed(table, labels, args, target, data) if args.output else None
    _write(args, ["line", *data.by, *data.columns], starts, variables[target], found, observed)


def _observed(
    table: Table, labels: Labels, args: Namespace, target: int, data: Dataset
) -> np.ndarray | None:
    """The target's own value in each row of `data`, if the file has it. NaN where it is missing."""
    listed = args.columns.split(",") if args.columns else []
    if len(listed) == len(labels.names):
        column = listed[target]
    elif target in saved.by_name(table, labels) and labels.names[target] not in data.columns:
        column = labels.names[target]
    elif (
        not listed
        and len(offered := candidates(table)) == len(labels.names)
        and (labels.unnamed or not any(c.named for c in table.columns))
    ):
        column = offered[target].name
    else:
        return None
    units = labels.variables[target].units
    try:
        own = reading.select(
            table,
            [column],
            units=units and (args.units or data.units or units),
            angles=[bool(units)],
            by=(),
        )
    except ValueError as error:
        console.warn(f"the observed {labels.names[target]} is left out: {as_flags(str(error))}")
        return None
    values = dict(zip(own.rows.tolist(), own.values[:, 0].tolist(), strict=True))
    return np.array([values.get(row, np.nan) for row in data.rows.tolist()])


def _columns(
    table: Table, labels: Labels, args: Namespace, target: int | None
) -> tuple[int, list[int], list[str]]:
    """The target, the variables that the file gives, and their columns."""
    names = labels.names
    present = [i for i in saved.by_name(table, labels) if i != target]
    if present and not args.columns:
        return _target(labels, target, present), present, [names[i] for i in present]
    target = _target(labels, target, ())
    known = [i for i in range(len(names)) if i != target]
    if args.columns:
        columns = args.columns.split(",")
    else:
        with naming(args.file):
            columns = saved.by_order(table, labels, names, [names[i] for i in known])
    return target, known, [columns[i] for i in known] if len(columns) == len(names) else columns


def _forecast(model: AR2, labels: Labels, args: Namespace) -> None:
    if not args.file:
        raise ValueError("an AR2 forecasts from the series so far, so give its file")
    table = saved.open_table(args)
    data = saved.read(table, args, labels, labels.variables, args.columns)
    series, _ = saved.series(model, table, data)
    _say_what_was_read(args, data)
    steps = args.steps or 1
    with console.progress("forecasting"):
        found = np.asarray(model.forecast(series, steps, level=args.level))
    (variable,) = Labels.of_data(data).variables
    _write(args, ["step"], ([step + 1] for step in range(steps)), variable, found)


def _position(labels: Labels, name: str) -> int:
    """A variable of the model, named as a file's column would be."""
    table = Table([Column(own, np.zeros(0)) for own in labels.names], np.zeros(0))
    try:
        return table.columns.index(table.find(name))
    except ValueError as error:
        raise ValueError(f"the model {error}") from None


def _target(labels: Labels, target: int | None, known: Iterable[int]) -> int:
    unknown = sorted(set(range(len(labels.names))) - set(known))
    if target is None and len(unknown) != 1:
        raise ValueError(f"say which variable to predict with --target: {listing(labels.names)}")
    if target is not None and target not in unknown:
        raise ValueError(f"{labels.names[target]} cannot be both the target and given")
    return unknown[0] if target is None else target


def _say_what_was_read(args: Namespace, data: Dataset) -> None:
    for line in reading_report.lines(reading_report.of_data(args.file, data)):
        console.tell(line)


def _write(
    args: Namespace,
    header: Sequence[str],
    starts: Iterable[list],
    target: Variable,
    found: Any,
    observed: np.ndarray | None = None,
) -> None:
    names, ends = (
        [f"{target.name}_{end}" for end in _ENDS],
        target.shown(np.transpose(found)).tolist(),
    )
    if observed is not None:
        names.append(target.name)
        for end, value in zip(ends, target.scaled(observed), strict=True):
            end.append(None if np.isnan(value) else float(f"{value:.15g}"))
    rows = ([*start, *end] for start, end in zip(starts, ends, strict=True))
    outputs.write_rows(args.output, [*header, *names], rows)
