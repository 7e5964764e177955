"""The files that the command writes, and the checks that come before any long work."""

import errno
import importlib.util
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from twcm_jax._cli.console import printable
from twcm_jax._cli.file_options import input_files
from twcm_jax._io.csv_output import write_csv

_PICTURES = (".png", ".jpg", ".jpeg", ".svg", ".pdf")


def check(args: Namespace) -> None:
    """Raise if an input is absent, or an output could not be written or would replace a file that
    the command also uses.
    """
    used = {}
    for path in (getattr(args, "model", None), *input_files(args)):
        if path:
            os.stat(path)
            used[path] = "an input"
    for name in ("save", "plot", "output"):
        if path := getattr(args, name, None):
            _require_writable(path)
            for other, role in used.items():
                if _same(path, other):
                    raise ValueError(f"--{name} would overwrite {other}, which is {role}")
            used[path] = f"the file of --{name}"
    if plot := getattr(args, "plot", None):
        suffix = Path(plot).suffix.lower()
        if suffix not in _PICTURES:
            raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}")
        if getattr(args, "by", None) and not args.density and suffix != ".pdf":
            raise ValueError("with --by, --plot draws a page for each group, so name a .pdf file")
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs matplotlib: pip install 'twcm_jax[plot]'")


def _same(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _require_writable(path: str) -> None:
    if os.path.isdir(path) or not os.path.basename(path):
        raise IsADirectoryError(errno.EISDIR, "is a folder; name a file", path)
    places = [path] if os.path.exists(path) else []
    if not places or os.path.isfile(path):
        places.append(os.path.dirname(os.path.realpath(path)))
        if not os.path.isdir(places[-1]):
            raise FileNotFoundError(errno.ENOENT, "its folder does not exist", path)
    if not all(os.access(place, os.W_OK) for place in places):
        raise PermissionError(errno.EACCES, "no permission to write it", path)


def write_rows(path: str | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV, to a file or else to standard output."""
    if path is not None and (os.path.isfile(path) or not os.path.exists(path)):
        write_csv(path, header, rows)
        return
    safe = ([printable(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    write_csv(path or sys.stdout, map(printable, header), safe)
