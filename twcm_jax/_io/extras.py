"""Optional parsers: importing them, and turning their failures into one line."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or say what to install."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {purpose} needs {module}: pip install 'twcm_jax[{extra}]'"
        ) from error


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Guard calls into a parser, which may raise any kind of error at a damaged file."""
    try:
        with warnings.catch_warnings():
            # They concern styles, masses and the like, none of which is read here.
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"cannot be read as {what}: {detail}") from error
