PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2
# The solver is tested as users compile it. The rest is mostly one compilation for each method and
# case, so conftest.py switches XLA's optimisations off for it.
SOLVER := XLA_FLAGS= $(PYTEST) tests/solver
REST := $(PYTEST) --ignore tests/solver

.PHONY: demo docs experiments test test-slow lint test-library test-lowest

demo: $(VENV)/.demo
	$(BIN)/python -m experiments.demo

# The manual as a site, in site/. A warning is an error.
docs: $(VENV)/.docs
	$(BIN)/python docs/stage.py
	PATH="$(abspath $(BIN)):$$PATH" zensical build --strict --config-file build/manual/zensical.toml
	rm -rf site && mv build/manual/site site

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
	$(SOLVER) -m "not slow"
	$(REST) -m "not slow"

# The statistical and the long tests, with the notebooks and the manual's examples.
test-slow: $(VENV)/.dev
	$(SOLVER) -m slow
	$(REST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The library alone, for a second Python: make test-library PYTHON=python3.12 VENV=.venv-3.12
test-library: $(VENV)/.test
	$(SOLVER) -m "not slow"
	$(REST) -m "not slow" --ignore tests/experiments --ignore tests/manual

# A quick subset, with each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -c 'import tomllib; \
		needs = tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]; \
		print("\n".join(needs).replace(">=", "=="))' > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/lowest.txt --editable ".[test]"
	.venv-lowest/bin/python -m pytest -n 2 -m "not slow" adgd_jax tests/integration \
		tests/solver/inputs tests/solver/scipy_method

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
