"""Timings. `make bench` runs them all; `python -m benchmarks.<name>` runs one."""
