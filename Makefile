PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel-check floor-check bench docs pictures lock

demo: $(VENV)/.runtime
	$(BIN)/indexctl sample data
	$(BIN)/indexctl rebalance --index zacks-smallcap --asof 2024-03-29

# Compiled first, or else under PYTHONDONTWRITEBYTECODE each process that a test starts would compile it again.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q indexctl
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.dev
	PYTHON=$(BIN)/python bash .ci/wheel-check

floor-check: | $(BIN)/python
	PYTHON=$(BIN)/python bash .ci/floor-check

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py $(JOBS)

docs: $(VENV)/.dev
	$(BIN)/python tests/command_reference.py > docs/commands.md

pictures: $(VENV)/.runtime
	$(BIN)/python docs/draw_pictures.py

lock:
	uv pip compile -q pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate -o requirements.lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("indexctl needs Python 3.11 or later. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.[dev]'
	@touch $@ $(VENV)/.runtime
