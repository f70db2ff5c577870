PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
NUMERICAL_TESTS := $(patsubst %,tests/%.py,solvers/test_reconfigurable solvers/test_degenerate_channels \
	solvers/test_baselines solvers/test_subspace_ia engine/test_unrolled_gradients)
COMMA := ,
# These two ask torch, so they are expanded only once it is installed.
HAS_GPU = $(shell $(BIN)/python -c "import torch; print('yes' * torch.cuda.is_available())")
CUDA_EXTRA = $(shell $(BIN)/python -c "import torch; print('cuda' + '12' * (torch.version.cuda or '').startswith('12'))")

.PHONY: demo test lint test-all test-cuda docs benchmark

demo: $(INSTALLED)
	$(BIN)/torchia sweep figure1 figure2 figure3 figure4

# The kernels come first and side by side, or one test would wait while another compiles.
test: $(INSTALLED)-dev
	$(MAKE) --no-print-directory -j3 lint kernels-complex64 kernels-complex128
	$(PYTEST) -m "not slow"

lint: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

kernels-%:
	$(BIN)/python tests/compile_kernels.py $*

# Also the exhaustive grids, whatever starts several processes, and many more random networks.
test-all: test
	$(PYTEST) -m slow
	$(PYTEST) --hypothesis-profile thorough tests/solvers/test_properties.py

# Needs no GPU: the kernels in Numba's simulator and through its real dispatcher, the extras beside
# PyPI's torch, and the torch code of GPUs on the CPU.
test-cuda: $(INSTALLED)-cuda
	NUMBA_ENABLE_CUDASIM=1 $(PYTEST) tests/kernels/cuda/test_simulator.py
	$(PYTEST) tests/kernels/cuda/test_dispatcher.py tests/kernels/cuda/test_extras.py
	$(PYTEST) --device gpu-code -k "not fused and not never_lowers" $(NUMERICAL_TESTS)

# The manual and the API reference, in build/site. Any warning fails it.
docs: $(INSTALLED)-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/baselines.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/networks.py
	$(BIN)/python benchmarks/wideband.py
	$(BIN)/python benchmarks/calls.py small
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/layer_sizes.py
	$(BIN)/python benchmarks/implicit.py
	$(BIN)/python benchmarks/over_the_air.py speed
	$(BIN)/python benchmarks/rate_targets.py uplink

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

# With a GPU the tests run on it, and need its kernels.
$(INSTALLED)-dev: $(INSTALLED)
	$(INSTALL) ".[dev,sionna$(if $(HAS_GPU),$(COMMA)$(CUDA_EXTRA))]"
	touch $@

$(INSTALLED)-docs: $(INSTALLED)
	$(INSTALL) ".[docs]"
	touch $@

$(INSTALLED)-cuda: $(INSTALLED)-dev
	$(INSTALL) ".[$(CUDA_EXTRA)]"
	touch $@
