"""The folder that keeps compiled code between runs. Whoever can write there chooses what runs."""

import os
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MAX_BYTES = 2**28
_chosen: Path | None = None


def use_cache() -> Path | None:
    """Keep compiled code between runs, in the folder that the `twcm` command uses.

    A first fit is nearly all compilation, and later runs of a program then skip it. The folder is
    `twcm_jax` under `$XDG_CACHE_HOME`, or else the system's usual place, and is trimmed to 256 MiB.
    This turns on JAX's own cache, so it serves the rest of the program too. If that cache already
    has a folder, as from `JAX_COMPILATION_CACHE_DIR`, it stays there.

    Returns:
        The folder. It is None if JAX's cache is turned off; and, with a warning, if the folder
        cannot be made or someone else could write to it.
    """
    global _chosen
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if (named := settings["jax_compilation_cache_dir"]) is None:
        try:
            _chosen = private_folder(_usual_place() / "twcm_jax")
        except (OSError, RuntimeError) as error:
            warnings.warn(f"compiled code will not be kept for the next run: {error}", stacklevel=2)
            return None
        trim(_chosen)
        jax.config.update("jax_compilation_cache_dir", named := str(_chosen))
        # JAX looks for its folder only once, at the first compilation.
        compilation_cache.reset_cache()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return Path(named)


def own_folder() -> Path | None:
    """The folder that `use_cache` checked, for as long as JAX's cache is there."""
    if _chosen is None or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    return _chosen if jax.config.jax_compilation_cache_dir == str(_chosen) else None  # type: ignore[attr-defined]


def _usual_place() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(root := os.environ.get(name, "")):
            return Path(root)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def private_folder(path: Path) -> Path:
    """Make a folder if need be, and give its real path. Raise if another user could change it.

    One who can write to a parent could put another folder in its place, unless the parent is
    sticky, as /tmp is. The real path has no links, so none can be redirected after this check.
    """
    for part in [*reversed(path.parents), path]:
        if not os.path.lexists(part):
            part.mkdir(mode=0o700, exist_ok=True)
        elif part.is_symlink():
            _require_owner(part, root_may=True)
    real = path.resolve(strict=True)
    if not real.is_dir():
        raise NotADirectoryError(f"{real} is not a folder")
    for part in [real, *real.parents]:
        _require_owner(part, root_may=part != real)
        mode = part.lstat().st_mode
        guarded = part != real and mode & stat.S_ISVTX
        if os.name == "posix" and mode & (stat.S_IWGRP | stat.S_IWOTH) and not guarded:
            raise PermissionError(f"other users can write to {part}; chmod go-w would stop that")
    return real


def _require_owner(path: Path, *, root_may: bool) -> None:
    # Windows has neither these owners nor these modes, and keeps a user's folders private itself.
    if os.name == "posix":
        owner = path.lstat().st_uid
        if owner != os.geteuid() and not (root_may and owner == 0):
            raise PermissionError(f"{path} belongs to another user")


def trim(folder: Path) -> None:
    """Keep the newest entries. JAX's own limit needs a package that it does not install."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MAX_BYTES:
                path.unlink()
