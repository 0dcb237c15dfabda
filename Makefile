PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PACKAGES := cli client common experiments server worker

.PHONY: setup demo test lint bench

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml requirements.txt requirements-dev.txt common/_kernels.c
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r requirements.txt -r requirements-dev.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

# Many tests wait on other processes, and BLAS's idle threads would spin on the cores that those need.
test: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# One at a time, with nothing else running. BENCH="kernels latency" picks some.
BENCH ?= end_to_end kernels latency stragglers master_load owner_cost cryptographic_peer large_table
bench: setup
	$(BIN)/pip install --quiet -r requirements-bench.txt
	@status=0; for name in $(BENCH); do echo "== $$name"; $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

# mypy cannot follow package-dir, so it reads the folders through links.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/orthofit
	for package in $(PACKAGES); do ln -sfn ../../../$$package build/typed/orthofit/$$package; done
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p orthofit
