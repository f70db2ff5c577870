PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test benchmark

demo: $(INSTALLED)
	mkdir -p runs
	$(BIN)/python -c "import numpy, torch, torchia; torch.manual_seed(0); numpy.save('runs/channels.npy', torchia.ricean_channels(1000))"
	$(BIN)/torchia solve runs/channels.npy --snr-db 20 --output runs/solution.npz

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q

benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
