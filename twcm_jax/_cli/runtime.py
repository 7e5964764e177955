"""JAX's settings for the command: float64, and compiled code that outlives the run."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from twcm_jax._cli import console

_MAX_BYTES = 2**28
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


def start() -> None:
    """Call this inside `warnings.catch_warnings`, since it replaces the handler of warnings."""
    # XLA logs a page about processor features whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    folder, settings = None, jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        try:
            folder = _folder()
            # Whoever can write here chooses the code that runs.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError) as error:
            console.warn(f"compiled code will not be kept for the next run: {error}")
            return
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    _watch(folder)


def _folder() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(root := os.environ.get(name, "")):
            return Path(root, "twcm_jax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "twcm_jax"


def _trim(folder: Path) -> None:
    """Keep the newest entries. JAX's own limit needs a package that it does not install."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MAX_BYTES:
                path.unlink()


def _watch(own_folder: Path | None) -> None:
    """JAX warns of every entry that it cannot use, and goes on. Say so once."""
    show, told = warnings.showwarning, False

    def handle(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        nonlocal told
        fault = _CACHE_FAULT.match(str(message))
        if fault is None:
            show(message, *args, **kwargs)
            return
        if fault[1] == "reading" and own_folder is not None:
            # JAX never replaces an entry, so one cut short by Ctrl-C would stay for ever.
            with suppress(OSError):
                for path in own_folder.glob(f"{fault[2]}-*-cache"):
                    path.unlink()
        if not told:
            detail = str(message).partition(": ")[2]
            console.warn(f"compiling afresh, after an error in {fault[1]} the cache: {detail:.200}")
        told = True

    warnings.showwarning = handle
