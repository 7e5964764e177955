"""What reaches the terminal: results on standard output, and all else on standard error."""

import json
import math
import sys
import threading
import time
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from twcm_jax._core import text

# Seconds before progress first shows; and between its updates, on a terminal and in a log.
_PATIENCE, _TICK, _LOG_TICK = 3.0, 0.5, 10.0


def printable(words: str) -> str:
    """Spell out control characters, and those that reverse or break a line."""
    if words.isprintable():
        return words
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in words
    )


def table(rows: Iterable[Sequence[str]], right: Container[int] = ()) -> list[str]:
    cells = [list(map(printable, row)) for row in rows]
    return text.table(cells, indent=2, right=right).split("\n") if cells else []


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def show(lines: Iterable[str]) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def show_json(report: dict[str, Any]) -> None:
    print(json.dumps(strict(report), indent=2, allow_nan=False), flush=True)


def strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tell(message: str) -> None:
    line = " ".join(part.strip() for part in message.split("\n"))
    with suppress(OSError):
        print(f"twcm: {printable(line)}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    tell(f"warning: {message}")


@contextmanager
def progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """Say what is being done, and for how long so far, if it takes more than a moment.

    It gives a function to call with the number of steps done, and their total.
    """
    done, start, steps = threading.Event(), time.monotonic(), ""

    def advance(count: int, total: int) -> None:
        nonlocal steps
        steps = f" {count} of {total} done,"

    def status() -> str:
        return f"{task} ...{steps} {time.monotonic() - start:.0f} s"

    def report() -> None:
        if done.wait(_PATIENCE):
            return
        if not sys.stderr.isatty():
            tell(f"{task} ...")
            while not done.wait(_LOG_TICK):
                tell(status())
            return
        from tqdm import tqdm

        # tqdm keeps this line apart from the bar of a long batch.
        with tqdm(bar_format="{desc}", leave=False) as line:
            while not done.wait(_TICK):
                line.set_description_str(status())

    # Compilation holds the main thread for seconds at a time.
    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield advance
    finally:
        done.set()
        reporter.join()
