"""Whole compiled programs, kept in the cache's folder and found again without tracing.

JAX's cache is keyed by the traced program, so a warm run still traces and lowers every fit, which
takes seconds. Here the key is what the program is made from: this package's source, the versions,
the processor, JAX's settings and the arguments. A call that involves a user's class is not kept,
since its source could change unseen.
"""

import hashlib
import io
import os
import pickle
import platform
import tempfile
import threading
import uuid
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.core import ShapedArray
from jax.experimental import serialize_executable
from jax.stages import Compiled

from twcm_jax._core.cache import own_folder

Options = dict[str, Any]  # for the compiler, which takes whole numbers too

_KNOWN = ("twcm_jax", "builtins", "copyreg", "numpy", "jax", "jaxlib")
_loaded: dict[object, Callable[..., Any] | None] = {}
_locks: dict[object, threading.Lock] = {}


def find(
    function: Callable[..., Any], static: Sequence[Any], arrays: Sequence[Any], options: Options
) -> Callable[..., Any] | None:
    """`partial(function, *static)`, compiled for these concrete arrays and kept in the cache.

    It is None if `use_cache` was not called, or if this call is not of a kind that can be kept.
    """
    folder = own_folder()
    if folder is None or not _is_plain(arrays):
        return None
    types = tuple(map(_describe, map(jax.typeof, arrays)))
    key = function, tuple(static), types, tuple(options.items()), settings()
    with _locks.setdefault(key, threading.Lock()):
        if key not in _loaded:
            build = partial(_compile, folder, partial(function, *static), arrays, options)
            _loaded[key] = _load(folder, key, build)
    return _loaded[key]


@cache
def _describe(kind: ShapedArray) -> str:
    return repr(kind) + "~" * kind.weak_type


def _compile(
    folder: Path, function: Callable[..., Any], arrays: Sequence[Any], options: Options
) -> Compiled:
    # A program that comes from JAX's own cache loses its machine code if it is stored again. A name
    # that was never used keeps it from being found there.
    function.__name__ = name = f"fit_{uuid.uuid4().hex}"
    program = jax.jit(function).lower(*arrays).compile(options)
    with suppress(OSError):
        for copy in folder.glob(f"jit_{name}-*"):
            copy.unlink()
    return program


def settings() -> str:
    """JAX's settings as this thread sees them."""
    values = jax.config.values
    named = sorted(name for name in values if "cache" not in name)
    return repr([jax.sharding.get_abstract_mesh(), *((name, values[name]) for name in named)])


def _is_plain(arrays: Sequence[Any]) -> bool:
    """Whether the call runs compiled on a CPU, with no array tied to a device."""
    if jax.default_backend() != "cpu" or jax.config.values["jax_disable_jit"]:
        return False
    return jax.device_count() == 1 and not any(getattr(a, "committed", False) for a in arrays)


def _load(folder: Path, key: object, build: Callable[[], Compiled]) -> Callable[..., Any] | None:
    try:
        path = folder / f"program-{_digest(key)}-cache"
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    # An entry that is missing, damaged or refused by XLA is simply made again.
    with suppress(Exception):
        content = zlib.decompress(path.read_bytes())
        if b"lapack" in content:
            _link_lapack()
        return serialize_executable.deserialize_and_load(*pickle.loads(content))
    program = build()
    # Not every program can be stored, and a disk may be full. It still runs.
    with suppress(Exception):
        _write(path, zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    return program


@cache
def _link_lapack() -> None:
    """JAX links LAPACK as it first lowers a call to it. A stored call would crash before that."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, since another run may be reading."""
    handle, name = tempfile.mkstemp("-cache", "partial-", path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(content)
    os.replace(name, path)


class _KnownCode(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | FunctionType) and obj.__module__.split(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"the source of {obj!r} is not part of the key")
        return NotImplemented


def _digest(key: object) -> str:
    file = io.BytesIO()
    pickler = _KnownCode(file)
    pickler.fast = True  # so that equal keys give equal bytes, whichever objects they share
    pickler.dump((_surroundings(), key))
    return hashlib.sha256(file.getvalue()).hexdigest()


@cache
def _surroundings() -> tuple[object, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    # A home folder may be shared by machines whose processors have different instructions.
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__, np.__version__
    return source.hexdigest(), versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")
