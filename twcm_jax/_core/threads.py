"""Independent jobs on threads. XLA compiles without Python's lock, so their waits overlap."""

import gc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

from twcm_jax._core.devices import count_cores
from twcm_jax._core.programs import settings

T = TypeVar("T")
# Tracing holds Python's lock and is a third of the work, so more threads would only wait for it.
_MOST_THREADS = 4


def together(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of jobs on concrete data, which start in this order.

    A job waits if another is compiling its program, so put those that share one far apart.
    """
    count = min(len(jobs), count_cores(), _MOST_THREADS)
    # Programs that span devices must start in the same order on each.
    if count < 2 or jax.device_count() > 1:
        return [job() for job in jobs]
    pool = ThreadPoolExecutor(count)
    try:
        # A context such as `jax.enable_x64()` holds only in the thread that entered it.
        if pool.submit(settings).result() != settings():
            return [job() for job in jobs]
        return [future.result() for future in [pool.submit(job) for job in jobs]]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off Python's search for cycles. Tracing sets it off again and again, to free little, and
    every thread waits for it.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
