PYTHON ?= python3
BIN := .venv/bin
WORKERS ?= 3

# Tests start hundreds of processes, and none gains from BLAS threads or from compiling afresh.
export OPENBLAS_NUM_THREADS := 1
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-wheel lint models clean

demo: .venv/.base
	$(BIN)/farend demo $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n $(WORKERS) -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -n $(WORKERS) -m slow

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
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
