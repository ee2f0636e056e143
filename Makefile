PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2
# The solver is tested as users compile it. The rest is mostly one compilation for each method and
# case, so conftest.py switches XLA's optimisations off for it.
SOLVER := XLA_FLAGS= $(PYTEST) tests/solver
REST := $(PYTEST) --ignore tests/solver

.PHONY: demo docs experiments test test-slow lint test-library test-lowest test-newest \
	test-readme test-accelerator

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
	$(REST) -m "not slow" --ignore tests/experiments --ignore tests/manual \
		--ignore tests/accelerator.py

# A quick subset, with each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -c 'import tomllib; \
		needs = tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]; \
		print("\n".join(needs).replace(">=", "=="))' > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/lowest.txt --editable ".[test]"
	.venv-lowest/bin/python -m pytest -n 2 -m "not slow" adgd_jax tests/integration \
		tests/solver/inputs tests/solver/scipy_method

# What reads JAX's programs, on the newest JAX. That is without Flax, which lags behind it.
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet . optimistix pandas pytest pytest-xdist
	XLA_FLAGS= .venv-newest/bin/python -m pytest -n 2 tests/solver/inputs \
		--ignore tests/solver/inputs/test_models.py

# The README's examples, from its own install line and away from the source.
test-readme:
	$(PYTHON) -m venv --clear .venv-readme
	PATH="$(abspath .venv-readme/bin):$$PATH"; \
		eval "$$(grep -m 1 -o 'pip install ".\[flax\]"' README.md) --quiet"
	awk '/^```/ {code = /python/; next} code' README.md | .venv-readme/bin/python -I -

# On JAX's default backend: each public call gives the CPU's answer; then two timings.
test-accelerator: $(VENV)/.dev
	XLA_FLAGS= $(BIN)/python -m pytest tests/accelerator.py
	$(BIN)/python -m experiments.benchmarks calls --only curve_fit/vmap/50 denoising/jit/300000

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
