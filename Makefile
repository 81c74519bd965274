# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Pinned for tests only; users may install any version that pyproject.toml allows.
TORCH := torch==2.13.0
SUITES ?= all
C_SOURCES := $(wildcard neumatc_linalg/_arrays/kernels/src/*)
C_WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Werror
PYTHON_HEADERS = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))")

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
	$(BIN)/clang-format --dry-run --Werror $(C_SOURCES)
	for complex in 0 1; do \
		$(BIN)/clang-tidy --quiet $(filter %.c,$(C_SOURCES)) -- -std=c11 $(C_WARNINGS) \
			-isystem $(PYTHON_HEADERS) -DRUNNER=runner -DVECTOR_BYTES=16 -DIS_COMPLEX=$$complex \
			|| exit 1; \
	done

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(SUITES)

# The install compiles the kernels, if there is a compiler.
.venv/.base: pyproject.toml setup.py $(C_SOURCES)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test .venv/.bench: .venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet $(TORCH) -e ".[$*]"
	touch $@
