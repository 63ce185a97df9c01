# Each target makes the environment it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-device test-cuda lint wheel bench docs gallery

demo: .venv/base.installed
	$(BIN)/torchsparse demo

# One process a core, so each keeps to one thread.
test: .venv/dev.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# On a stand-in for a GPU, which needs a C++20 compiler and is built into build/standin.
test-device: .venv/dev.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 2 --dist loadfile tests/device

# The same tests on a real GPU, then the main timings there and on the CPU, also if a test failed.
test-cuda: .venv/base.installed
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit(f'make test-cuda needs a GPU, and torch {torch.__version__} finds none.')"
	$(MAKE) .venv/bench.installed
	export CUBLAS_WORKSPACE_CONFIG=:4096:8; status=0; \
	TORCHSPARSE_TEST_DEVICE=cuda $(BIN)/python -m pytest -q tests/device || status=1; \
	$(BIN)/python -m pytest -q -k "cuda or gpu" tests/solvers/test_contract.py tests/homotopy/test_conventions.py || status=1; \
	unset CUBLAS_WORKSPACE_CONFIG; $(BIN)/python -m benchmarks.devices --device cuda $(ARGS) && exit $$status

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tests.release.interface

wheel: .venv/base.installed
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

# For example: make bench ARGS="--device cuda --only sqg"
bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

gallery: .venv/dev.installed
	$(BIN)/python docs/tools/gallery.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@ .venv/base.installed
