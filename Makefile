PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint bench

demo: $(READY)
	$(BIN)/torchslm demo --out out/demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Needs `bart` on the PATH, and the scans in TORCHSLM_DATA.
bench: $(READY)
	$(BIN)/python -m benchmarks.speed

$(READY): pyproject.toml setup.py $(wildcard torchslm/operators/native/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[all,dev]"
	touch $@
