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

bench: .venv/ready
	$(BIN)/python benchmarks/local_energy.py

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
