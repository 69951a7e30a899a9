PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-slow lint docs bench

demo: $(READY)
	$(BIN)/torchslm demo --out out/demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m "not slow"

test-slow: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Writes out/site/index.html. docs/site/pages.py fills the source folder.
docs: $(READY)
	rm -rf build/site out/site && mkdir -p build/site/source
	COLUMNS=80 $(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/site/doctrees build/site/source out/site

# Rewrites docs/speed.md. Needs `bart` on the PATH, and the scans in TORCHSLM_DATA.
bench: $(READY)
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks.speed --device $(DEVICE)

$(READY): pyproject.toml setup.py $(wildcard torchslm/operators/native/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[all,dev,docs]"
	touch $@
