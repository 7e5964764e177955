"""JAX's settings for the command: float64, and compiled code that outlives the run."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from twcm_jax._cli import console

_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


def start() -> None:
    """Call this inside `warnings.catch_warnings`, since it replaces the handler of warnings."""
    # XLA logs a page about processor features whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from twcm_jax._core import cache

    jax.config.update("jax_enable_x64", True)
    # Source lines in compiled code serve only a profiler, and slow the compiler.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    cache.use_cache()
    _watch(cache.own_folder())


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
