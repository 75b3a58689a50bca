PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
#: Each dependency of pyproject.toml at the lowest version that it allows.
LOWEST = $(shell sed -nE '/^dependencies/,/^]/s/ *"([^>]+)>=([^",]+).*/\1==\2/p' pyproject.toml)

.PHONY: run test test-slow test-lowest lint docs bench bench-kernels

run: .venv/ready
	$(BIN)/mpiexec -n 2 $(BIN)/sannbf run workflows/h12.toml --out runs/h12

test: .venv/tools .venv/ready
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/tools .venv/ready
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-lowest: .venv-lowest/ready
	.venv-lowest/bin/pytest -n 2 --dist worksteal

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/tools
	$(BIN)/python docs/make_keys.py > docs/keys.md
	$(BIN)/python docs/make_tables.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/html

bench: .venv/tools .venv/ready
	$(BIN)/python benchmarks/measure.py --quick
	$(BIN)/python docs/make_tables.py
	$(BIN)/python docs/make_picture.py

bench-kernels: export PEERS_PYTHON := $(CURDIR)/.venv-peers/bin/python
bench-kernels: .venv/tools .venv/ready .venv-peers/ready
	$(BIN)/python benchmarks/kernels.py

.venv-peers/ready: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/pip install --quiet $(LOWEST) --editable '.[mpi,dmrg,gpu,dev]'
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable '.[mpi]'
	touch $@

.venv/tools: .venv/installed
	$(PIP) --editable '.[mpi,dmrg,gpu,docs,dev]'
	touch $@

# The short run compiles the kernels into Numba's cache, once and not once for each rank.
.venv/ready: .venv/installed
	rm -rf .venv/warm-up
	$(BIN)/sannbf run workflows/h12.toml --out .venv/warm-up --set optimizer.steps=1 --set estimate.samples=16 \
		--set estimate.lanczos=false >/dev/null
	touch $@
