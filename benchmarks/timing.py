"""What every benchmark shares: the clock, the report's lines and the paper's protein fit."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import twcm_jax as tw

PROTEIN_RHO = (9.18, -1.17, -0.09)
PROTEIN_MARGINALS = ((1.93, 27.6), (2.82, 17.3), (6.23, 84.4))


def protein() -> tw.TWCM:
    return tw.TWCM(tw.TWCC.from_rho(PROTEIN_RHO), [tw.VonMises(*p) for p in PROTEIN_MARGINALS])


def once(work: Callable[[], Any]) -> float:
    """The seconds that one call takes, to the end of its work on the device."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of warm calls."""
    once(work)
    return statistics.median(once(work) for _ in range(repeats))


def begin(title: str) -> None:
    """Turn on float64, and name the benchmark and the hardware."""
    jax.config.update("jax_enable_x64", True)
    device, cpu = jax.devices()[0], platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(":")[2].strip() if names else cpu
    print(f"\n== {title}")
    print(
        f"device: {device.device_kind} ({device.platform}); host: {cpu}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def report(work: str, time: float, ratio: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{work:<62}{time * 1e3:>10.1f} ms  {ratio:<44}{verdict}".rstrip(), flush=True)
