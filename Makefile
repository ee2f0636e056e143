PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint test-library

demo: $(VENV)/.demo
	$(BIN)/python -m experiments.logistic

test: lint
	$(BIN)/python -m pytest -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The library alone, for a second Python: make test-library PYTHON=python3.12 VENV=.venv-3.12
test-library: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --ignore tests/experiments --ignore tests/manual

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
