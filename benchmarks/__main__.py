"""Run the benchmarks, each in its own process, and write their results as one JSON file."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.timing import RECORDS, machine

NAMES = [
    "core",
    "growth",
    "own_code",
    "bootstrap",
    "mixture",
    "best_density",
    "bayes",
    "series",
    "dimensions",
    "waiting",
]


def run(name: str) -> dict[str, object]:
    """One benchmark's results. If it fails, those that it reached are kept."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records")
        path.touch()
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        code = subprocess.run(command, env=os.environ | {RECORDS: str(path)}).returncode
        lines = path.read_text(encoding="utf-8").splitlines()
    return {"finished": code == 0, "results": list(map(json.loads, lines))}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument("--output", type=Path, help="the JSON file to write")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")
    if options.output and (options.output.is_dir() or not options.output.parent.is_dir()):
        parser.error(f"cannot write {options.output}: it must be a file in a folder that exists")
    date = datetime.now(UTC).isoformat(timespec="seconds")
    found = {name: run(name) for name in options.names or NAMES}
    # This process asks for the device last, since on a GPU that would take most of its memory.
    if options.output:
        whole = {"date": date, **machine(), "benchmarks": found}
        options.output.write_text(json.dumps(whole, indent=1) + "\n", encoding="utf-8")
    if failed := [name for name, outcome in found.items() if not outcome["finished"]]:
        sys.exit(f"these benchmarks did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main()
