"""Run a subcommand, and turn whatever stops it into one line and an exit status."""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from twcm_jax._cli import console, file_options, options, outputs, runtime


def main(argv: Sequence[str] | None = None) -> int:
    """The ``twcm`` command. Gives the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column called φ must not stop the output on a terminal that lacks the letter.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        # JAX makes millions of lasting objects as it loads and traces, and Python would spend a
        # tenth of the run in looking among them for cycles.
        gc.set_threshold(1_000_000)
    try:
        status = _run(argv)
        if argv is None:
            gc.freeze()  # or it looks again on the way out
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        status = _fail("interrupted", 130)
        if argv is None:
            # A usual exit would wait for the threads that are still compiling.
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status)
        return status
    except BrokenPipeError:
        # Python flushes once more as it exits, and would report that too.
        with suppress(OSError), open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), sys.stdout.fileno())
        return _fail("the output was closed before it was complete", 141)
    except OSError as error:
        named = error.filename is not None and error.strerror
        return _fail(f"{error.filename}: {error.strerror}" if named else str(error))
    except MemoryError:
        return _fail("there is not enough memory")
    except (ValueError, ImportError) as error:
        return _fail(str(error))


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = options.parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        outputs.check(args)
        if args.command != "fit":  # `fit` starts JAX itself, after it has reported the file
            runtime.start()
        importlib.import_module(f"twcm_jax._cli.{args.command}").run(args)
    return 0


def _fail(message: str, status: int = 1) -> int:
    console.tell(f"error: {file_options.as_flags(message)}")
    return status
