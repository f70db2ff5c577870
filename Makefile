PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
NUMERICAL_TESTS := $(patsubst %,tests/test_%.py,reconfigurable degenerate_channels gradients baselines)

.PHONY: demo test test-cuda benchmark

demo: $(INSTALLED)
	$(BIN)/torchia sweep figure1 figure2 figure3 figure4

test: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)

# Needs no GPU: the kernels in Numba's simulator and through the assembler, and the torch code of
# GPUs on the CPU.
test-cuda: $(INSTALLED)-cuda
	NUMBA_ENABLE_CUDASIM=1 $(PYTEST) tests/cuda/test_simulator.py
	$(PYTEST) tests/cuda/test_assembly.py
	$(PYTEST) --device gpu-code -k "not fused and not never_lowers" $(NUMERICAL_TESTS)

benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/baselines.py
	$(BIN)/python benchmarks/scaling.py

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

$(INSTALLED)-dev: $(INSTALLED)
	$(INSTALL) ".[dev,sionna]"
	touch $@

$(INSTALLED)-cuda: $(INSTALLED)-dev
	$(INSTALL) ".[cuda]"
	touch $@
