"""What every benchmark shares: the clock, the report's lines and the paper's protein fit."""

import json
import os
import platform
import statistics
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import twcm_jax as tw

RECORDS = "TWCM_BENCH_RECORDS"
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


def machine() -> dict[str, object]:
    """The device, its host, and the versions that a timing depends on."""
    device, cpu = jax.devices()[0], platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(":")[2].strip() if names else cpu
    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {
        "device": device.device_kind,
        "platform": device.platform,
        "devices": jax.device_count(),
        "host": cpu,
        "cores": os.cpu_count(),
        "system": platform.system(),
        "versions": {"python": platform.python_version(), "twcm_jax": tw.__version__} | packages,
    }


def begin(title: str) -> None:
    """Turn on float64, and name the benchmark and the hardware."""
    jax.config.update("jax_enable_x64", True)
    hardware = "device: {device} ({platform}); host: {host}, {cores} cores".format_map(machine())
    print(f"\n== {title}\n{hardware}; Python {platform.python_version()}, JAX {jax.__version__}")


def record(work: str, time: float, **figures: object) -> None:
    """Keep a result for `python -m benchmarks --output`, which collects them from each process."""
    if path := os.environ.get(RECORDS):
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps({"work": work, "seconds": time} | figures), file=file)


def report(
    work: str, time: float, ratio: str = "", met: bool | None = None, **figures: object
) -> None:
    """Print a result, and record it with any further figures."""
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{work:<62}{time * 1e3:>10.1f} ms  {ratio:<44}{verdict}".rstrip(), flush=True)
    record(work, time, note=ratio, met=None if met is None else bool(met), **figures)
