PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test test-long lint notebooks install

demo: $(INSTALLED)
	$(BIN)/mfris generate --scenario blocked --count 500 --out out/demo/channels.npz
	$(BIN)/mfris solve out/demo/channels.npz --scenario blocked --out out/demo/solution.npz
	$(BIN)/mfris compare out/demo/channels.npz --scenario blocked --limit 8 --out out/demo

test: $(INSTALLED)
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not long"

test-long: $(INSTALLED)
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal -m long

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable '.[dask,dev]'
	$(PIP) --only-binary sdpa-python sdpa-python || \
		echo "warning: sdpa-python could not be installed here, so the AO will use SCS and be slow" >&2
	touch $@
