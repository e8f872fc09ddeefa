PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(wildcard jaxgreeks/native/*)

.PHONY: demo test lint examples exhaustive docs benchmarks

demo: $(VENV)/.installed
	$(BIN)/jaxgreeks demo

test: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

# The examples in the docs, and the tests that start clusters or compile for long.
examples: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 -m "slow and not exhaustive"

# The notebooks, and the tests that take hundreds of runs, a long training or a large network.
exhaustive: $(VENV)/.developer
	$(BIN)/pytest -q -n 2 -m exhaustive

docs: $(VENV)/.developer
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.developer
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml setup.py $(NATIVE)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.developer: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@
