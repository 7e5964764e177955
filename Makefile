# Every target sets up what it needs in $(VENV), given only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 8

.PHONY: demo test test-slow lint docs examples notebooks bench studies

demo: $(VENV)/plot.installed
	$(BIN)/twcm demo --plot demo.png

# A file's tests stay in one process, where they share compiled code.
test: $(VENV)/dev.installed
	$(PYTEST) --dist loadfile --ignore tests/examples -m "not slow"

test-slow: $(VENV)/dev.installed
	$(PYTEST) -m slow

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site in build/site. A broken link or a missing page fails the build.
docs: $(VENV)/docs.installed
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

# The code in the README, in docs/ and in examples/.
examples: $(VENV)/dev.installed
	$(PYTEST) tests/examples

# Runs the notebooks into build/. NOTEBOOKS_OUT=notebooks refreshes their saved outputs.
NOTEBOOKS_OUT ?= build/notebooks
notebooks: $(VENV)/dev.installed
	$(BIN)/python notebooks/run.py $(NOTEBOOKS_OUT)

# `make bench BENCH_OUT=results.json` also writes every result, with the device and the versions.
bench: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks $(if $(BENCH_OUT),--output "$(BENCH_OUT)")

studies: $(VENV)/dev.installed
	set -e; for file in $$(grep -l __main__ studies/*.py); do \
		$(BIN)/python -m studies.$$(basename $$file .py); done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
