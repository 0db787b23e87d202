PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint test-system benchmarks

demo: $(VENV)/.installed
	$(BIN)/tvcox demo

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2

# mypy cannot see through the mapping of folders to packages, so it reads a tree of links.
lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/tvcox
	ln -s "$$PWD"/api/* "$$PWD"/pipeline "$$PWD"/tasks "$$PWD"/data_schema "$$PWD"/cluster_configs build/typed/tvcox/
	MYPYPATH=build/typed $(BIN)/mypy -p tvcox

# Needs root, SLURM and Chromium; .ci/run installs them.
test-system: $(VENV)/.installed
	$(BIN)/pytest -q -m "slurm or browser or install"

benchmarks: $(VENV)/.installed
	$(BIN)/python -m benchmarks.speed

$(VENV)/.installed: pyproject.toml setup.py
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tvcox needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
