PYTHON ?= python3
VENV ?= .venv
NETWORKS ?= ../shared/networks
BIN := $(VENV)/bin

.PHONY: demo test lint validate paper benchmark

demo: $(VENV)/.installed
	$(BIN)/hydrojax simulate Net3

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadgroup -m "not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

validate: $(VENV)/.test
	$(BIN)/python tests/survey.py $(NETWORKS)

paper: $(VENV)/.installed
	$(BIN)/hydrojax reproduce --networks $(NETWORKS) --out build/paper

benchmark: $(VENV)/.test
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/analysis.py $(NETWORKS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
