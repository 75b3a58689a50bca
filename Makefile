PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: run test lint bench

run: .venv/ready
	$(BIN)/mpiexec -n 2 $(BIN)/sannbf run workflows/h12.toml --out runs/h12

test: .venv/ready-for-tests
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/ready-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: export PEERS_PYTHON := $(CURDIR)/.venv-peers/bin/python
bench: .venv/ready .venv-peers/ready
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/race.py

.venv-peers/ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

# The short run compiles the kernels into Numba's cache, once and not once for each rank.
.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable '.[mpi]'
	rm -rf .venv/warm-up
	$(BIN)/sannbf run workflows/h12.toml --out .venv/warm-up --set optimizer.steps=1 --set estimate.samples=16 >/dev/null
	touch $@

.venv/ready-for-tests: .venv/ready
	$(PIP) --editable '.[mpi,dmrg,dev]'
	touch $@
