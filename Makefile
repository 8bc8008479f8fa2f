BIN := .venv/bin
READY := .venv/ready
JOBS ?= $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || echo auto)

.PHONY: run test lint install docker

run: $(READY)
	$(BIN)/python -m ocp_dolfinx.run $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n $(JOBS) --maxprocesses 8 $(ARGS)

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

install: $(READY)

docker:
	sh docker/run $(ARGS)

$(READY): pyproject.toml scripts/make-venv
	PYTHON="$(PYTHON)" sh scripts/make-venv
	touch $@
