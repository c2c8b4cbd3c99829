PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
WORKERS ?= 3

# Tests start hundreds of processes. None gains from BLAS threads, and all from kept bytecode.
export OPENBLAS_NUM_THREADS := 1
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test test-slow test-lowest test-wheel lint models clean

demo: .venv/.base
	$(BIN)/farend demo $(ARGS)

# Otherwise every worker, and every probe that it starts, would compile them at the same time.
kernels: .venv/.test
	$(BIN)/python -m tests.kernels

test: kernels
	$(BIN)/pytest -n $(WORKERS) -m "not slow"

# A live probe rightly sheds frames when it is starved, so real time runs apart from heavy work.
test-slow: .venv/.dev kernels
	$(BIN)/pytest -n $(WORKERS) --dist worksteal -m "slow and not realtime"
	$(BIN)/pytest -n $(WORKERS) --dist worksteal -m realtime

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest -n $(WORKERS) -m "not slow"

test-wheel: .venv/.dev
	.ci/wheel

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

models: .venv/.dev
	$(BIN)/python -m benchmarks.models

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[test]"
	touch .venv/.base $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch .venv/.base .venv/.test $@
