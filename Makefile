PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-quick lint docs test-bounds test-generic test-oldest test-newest benchmarks

demo: $(VENV)/.base
	$(BIN)/dask-sketch demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-quick: $(VENV)/.with-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python docs/check_docstrings.py

docs: $(VENV)/.with-docs
	rm -rf docs/_build docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

# The tests again, with numba checking every index into an array. numba's cache does not tell such
# code from the usual, so it gets its own. Kernels that take raw pointers are not checked.
TESTS ?= tests
test-bounds: $(VENV)/.with-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(abspath $(VENV))/numba-bounds" \
		$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

# The kernels' tests again, compiled for a processor with no AVX2, so that they take the branches
# that other processors take, Arm among them. The features must be empty: any that are listed win.
GENERIC_TESTS = tests/kernels tests/clustering tests/neighbors/test_nearest.py
test-generic: $(VENV)/.with-test
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= \
		$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(GENERIC_TESTS)

# The tests again, on the lowest version of each dependency that pyproject.toml admits.
test-oldest: $(VENV)/.with-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --quiet --python $(VENV)-oldest --compile-bytecode \
		--resolution lowest-direct --editable ".[test]"
	$(VENV)-oldest/bin/python -m pytest --numprocesses 2 --dist loadfile

# The readers and estimators again, on Python 3.13 with the newest version of each dependency.
# Without a python3.13, micromamba gets one. With neither, this says so and tests nothing.
NEWEST = $(VENV)-newest
NEWEST_TESTS = tests/io tests/sources tests/estimators tests/released
test-newest: $(VENV)/.with-lint
	@set -e; \
	if python3.13 --version >/dev/null 2>&1; then \
		python=$$(command -v python3.13); \
	elif command -v micromamba >/dev/null; then \
		prefix="$(abspath $(VENV))-python3.13"; python="$$prefix/bin/python"; \
		[ -x "$$python" ] || \
			micromamba create --yes --quiet --prefix "$$prefix" --channel conda-forge python=3.13; \
	else \
		echo "NOT TESTED on Python 3.13: install python3.13 or micromamba."; exit 0; \
	fi; \
	$(BIN)/uv venv --quiet --clear --python "$$python" $(NEWEST); \
	$(BIN)/uv pip install --quiet --python $(NEWEST) --editable ".[test]"; \
	$(NEWEST)/bin/python -m pytest --numprocesses 2 --dist loadfile $(NEWEST_TESTS)

benchmarks: $(VENV)/.with-test $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

$(VENV)/.base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv installs the extras, because pip's search for versions that suit the S3 tests' packages can take
# longer than the tests do.
$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --editable ".[$*]"
	touch $@
