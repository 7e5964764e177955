"""What was read, dropped and assumed, as JSON and as text. Nothing here loads JAX."""

from collections.abc import Iterable
from typing import Any

from twcm_jax._cli.console import counted
from twcm_jax._cli.file_options import as_flags
from twcm_jax._io.dataset import Dataset

Report = dict[str, Any]


def of_data(path: str, data: Dataset) -> Report:
    return {
        "file": path,
        "rows": len(data),
        "columns": list(data.columns),
        "angles": [name for name, angle in zip(data.columns, data.circular, strict=True) if angle],
        "units": data.units,
        "dropped": dict(data.dropped),
        "missing": dict(data.missing),
        **({"by": list(data.by), "num_groups": len(data.groups)} if data.by else {}),
        "assumed": list(map(as_flags, data.notes)),
    }


def of_groups(data: Dataset, entries: Iterable[Report]) -> Report:
    named = zip(data.groups, entries, strict=True)
    groups = [{"group": dict(zip(data.by, group, strict=True))} | entry for group, entry in named]
    return {"groups": groups}


def lines(report: Report) -> list[str]:
    """What was read, dropped and assumed."""
    angles = report["angles"]
    which = "all" if len(angles) == len(report["columns"]) > 1 else " and ".join(angles)
    units = f"; {which} in {report['units']}" if angles else "; no angles"
    groups = f" in {counted(report['num_groups'], 'group')}" if "by" in report else ""
    return [
        f"{report['file']}: {counted(report['rows'], 'row')}{groups} of "
        f"{', '.join(report['columns'])}{units}",
        *(f"  Dropped {counted(n, 'row')}: {why}." for why, n in report["dropped"].items()),
        *(f"  Kept {counted(n, 'missing cell')}: {why}." for why, n in report["missing"].items()),
        *(f"  {note}" for note in report["assumed"]),
    ]
