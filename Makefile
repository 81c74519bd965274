# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Pinned for tests only; users may install any version that pyproject.toml allows.
TORCH := torch==2.13.0
SUITES ?= all

.PHONY: demo test lint bench

demo: .venv/.base
	$(BIN)/python examples/demo.py

# The tests' matrices are small, so processes use the cores better than BLAS threads do.
test: .venv/.test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(SUITES)

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test .venv/.bench: .venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet $(TORCH) -e ".[$*]"
	touch $@
