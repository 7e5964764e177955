"""The command's flags for reading files, and the keywords of `read` that they stand for."""

import os
import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from twcm_jax._io.folders import expand, title_of

# The options of `read_table`, which parses the file. `select` takes the choices below.
_TABLE_OPTIONS = (
    "encoding",
    "decimal",
    "header",
    "sheet",
    "topology",
    "point",
    "missing_values",
    "keep_suspect",
)
_CHOICES = ("columns", "units", "angles", "by", "missing")
_OPTION = re.compile(rf"\bthe ({'|'.join(_TABLE_OPTIONS + _CHOICES)}) option\b")


class _Files(Action):
    """Keeps the paths in ``files``, and one name for them all in ``file``."""

    def __call__(
        self, parser: ArgumentParser, args: Namespace, paths: Any, flag: str | None = None
    ) -> None:
        args.files, args.file = paths, title_of(paths) if paths else None


def add_file(parser: ArgumentParser, summary: str, *, required: bool = True) -> None:
    """Add the data as a positional argument. ``args.file`` is then its name, for messages."""
    summary += "; or several files, or a folder"
    parser.add_argument("file", nargs="+" if required else "*", action=_Files, **PATH, help=summary)


def add_flags(parser: ArgumentParser, columns: str) -> Callable[..., object]:
    """Add the flags, with ``columns`` as the help of --columns. Gives a way to add more."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", metavar="A,B,C", help=columns)
    add("--by", metavar="COLUMN", help="the column, or columns, that divide the rows into groups")
    add("--units", **UNITS, help="of the angles, if the file does not say")
    add(
        "--missing-values",
        metavar="CODES",
        type=lambda codes: codes.split(","),
        action="extend",
        help="more codes for a missing value, as in --missing-values=-1,X,Hs=0",
    )
    add("--keep-suspect", action="store_true", help="keep fill values, calms and the like as data")
    add("--encoding", metavar="NAME", help="of text without a byte-order mark, such as cp1251")
    add("--decimal", metavar="MARK", choices=(".", ","), help="'.' or ','")
    add("--header", metavar="LINE", type=_header, help="its line number, 'first' or 'none'")
    add("--sheet", metavar="NAME", help="of an Excel workbook")
    add("--topology", **PATH, help="the file that names a trajectory's atoms")
    add("--point", metavar="lat=Y,lon=X", help="the place to read in a netCDF grid")
    return add


def table_keywords(args: Namespace) -> dict[str, Any]:
    """The arguments of `read_table`, for a command that looks at the columns before it chooses."""
    options = {name: getattr(args, name) for name in _TABLE_OPTIONS}
    return {"path": args.files, "wanted": args.columns} | options


def input_files(args: Namespace) -> list[str]:
    """The data files that the command will read, which no output may replace."""
    if not getattr(args, "file", None):
        return []
    files = expand(args.files, args.topology)[0]
    return [os.fspath(path) for path in (*files, args.topology) if path]


def as_flags(message: str) -> str:
    """Respell the reader's advice for someone at a command line."""
    return _OPTION.sub(lambda option: "--" + option[1].replace("_", "-"), message)


def _header(text: str) -> int | bool:
    if text.lower() in ("first", "none"):
        return text.lower() == "first"
    if not re.fullmatch("[1-9][0-9]{0,9}", text):
        raise ArgumentTypeError(f"give a line number from 1, 'first' or 'none', not {text!r}")
    return int(text)


def _path(text: str) -> str:
    if not text:
        raise ArgumentTypeError("the file's name is empty")
    return os.path.expanduser(text)


def _units(text: str) -> str:
    return {"deg": "degrees", "rad": "radians"}.get(text.lower(), text.lower())


PATH: dict[str, Any] = {"metavar": "FILE", "type": _path}
UNITS: dict[str, Any] = {"type": _units, "choices": ("degrees", "radians")}
