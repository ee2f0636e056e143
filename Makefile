PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs experiments test lint test-library test-optimised

demo: $(VENV)/.demo
	$(BIN)/python -m experiments.demo

# The manual as a site, in site/. A warning is an error.
docs: $(VENV)/.docs
	$(BIN)/python -m mkdocs build

# With QUICK=1 they are short, and need no network and no data folder.
experiments: FLAGS := $(if $(filter-out 0,$(QUICK)),--quick)
experiments: $(VENV)/.experiments
	$(BIN)/python -m experiments.logistic $(or $(FLAGS),mushrooms covtype)
	$(BIN)/python -m experiments.matrix_factorization $(FLAGS)
	$(BIN)/python -m experiments.cubic $(FLAGS)
	$(BIN)/python -m experiments.step_rules $(FLAGS)
	$(BIN)/python -m experiments.osgm_least_squares $(FLAGS)
	$(BIN)/python -m experiments.osgm_svm $(FLAGS)
	$(BIN)/python -m experiments.smoothed_hinge $(FLAGS)
	$(BIN)/python -m experiments.worst_case $(FLAGS)
	$(BIN)/python -m experiments.cifar --model small $(FLAGS)

test: lint
	$(BIN)/python -m pytest -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The library alone, for a second Python: make test-library PYTHON=python3.12 VENV=.venv-3.12
test-library: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --ignore tests/experiments --ignore tests/manual

# With the code that users get. The other targets switch XLA's optimisations off, to compile faster.
test-optimised: $(VENV)/.test
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 tests/solver/test_true_answers.py tests/scipy_interface \
		tests/methods/_shared tests/methods/osgm_lbfgs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
