BIN := .venv/bin
READY := .venv/ready
JOBS ?= $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || echo auto)

.PHONY: run test lint install docker benchmark

run: $(READY)
	$(BIN)/python -m ocp_dolfinx.run $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n $(JOBS) --maxprocesses 8 $(ARGS)

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

install: $(READY)

# The peer asks for a DOLFINx package that does not exist, hence --no-deps.
benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --no-deps "dolfinx-adjoint==0.4.*" fenicsx-compat
	$(BIN)/python -m pip install --quiet pyadjoint-ad
	$(BIN)/python benchmarks/compare.py $(ARGS)

docker:
	sh docker/run $(ARGS)

$(READY): pyproject.toml scripts/make-venv
	PYTHON="$(PYTHON)" sh scripts/make-venv
	touch $@
