PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint install

demo: $(INSTALLED)
	$(BIN)/mfris generate --scenario blocked --count 500 --out out/demo/channels.npz
	$(BIN)/mfris solve out/demo/channels.npz --scenario blocked --out out/demo/solution.npz
	$(BIN)/mfris compare out/demo/channels.npz --scenario blocked --limit 8 --out out/demo

test: $(INSTALLED)
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[sdpa,dask,dev]'
	touch $@
