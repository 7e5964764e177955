"""``twcm fit``: read the file, and say what was read before JAX has even loaded."""

from argparse import Namespace
from importlib import import_module

from twcm_jax._cli import console, file_options, options, reading_report, runtime
from twcm_jax._io import reading
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.formats.dispatch import naming, read_table
from twcm_jax._io.tables import names
from twcm_jax._io.tables.choice import default_columns
from twcm_jax._io.tables.table import Table


def run(args: Namespace) -> None:
    data = _read(args)
    if not args.json:
        console.show(reading_report.lines(reading_report.of_data(args.file, data)))
    runtime.start()
    import_module(f"twcm_jax._cli.{'density' if args.density else 'fit_model'}").run(args, data)


def _read(args: Namespace) -> Dataset:
    for family in args.marginals or ():
        if family not in options.CIRCULAR + options.LINEAR:
            raise ValueError(f"unknown marginal family {family!r}; use {options.FAMILIES}")
    table = read_table(**file_options.table_keywords(args))
    with naming(args.file):
        if args.marginals:
            args.marginals = _one_for_each(table, args)
        flags = [family in options.CIRCULAR for family in args.marginals or ()]
        angles = flags if flags and args.angles is None else args.angles
        settings = {"units": args.units, "by": args.by, "missing": args.missing}
        data = reading.select(table, args.columns, angles=angles, **settings)
    if len(data.columns) < 2:
        raise ValueError(f"the model needs two or more variables, but has only {data.columns[0]}")
    for name, angle, family in zip(data.columns, data.circular, args.marginals or (), strict=False):
        circular = family in options.CIRCULAR
        kind = f"{family} is {'a circular' if circular else 'a linear'} family"
        if angle != circular:
            raise ValueError(f"--angles says {name} is {'' if angle else 'not '}an angle; {kind}")
        if args.angles is None and names.is_angle(name) not in (None, angle):
            console.warn(f"by its name {name} is {'not ' * angle}an angle, but {kind}")
    return data


def _one_for_each(table: Table, args: Namespace) -> list[str]:
    """The families, with one for each column that will be read."""
    families, count = args.marginals, len(args.marginals)
    if args.columns:
        size = len(reading.find_columns(table, args.columns, "columns"))
    elif args.angles and len(named := reading.find_columns(table, args.angles, "angles")) >= 3:
        size = len(named)
    else:
        keys = reading.find_columns(table, table.by if args.by is None else args.by, "by")
        size = len(default_columns(table, keys, [], count if count > 1 else 0))
    if count not in (1, size):
        raise ValueError(f"--marginals must name one family or {size}, but names {count}")
    return families * (size // count)
