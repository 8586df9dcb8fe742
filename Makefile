PYTHON ?= python3
VENV ?= .venv
SHARED ?= ../shared
NETWORKS ?= $(SHARED)/networks
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test claims test-all docs lint validate paper benchmark

demo: $(VENV)/.installed
	$(BIN)/hydrojax simulate Net3

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not manual"

claims: $(VENV)/.test
	$(PYTEST) -m claim

test-all: $(VENV)/.test
	$(PYTEST) -m "not manual"

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict
	$(PYTEST) -m manual

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

validate: $(VENV)/.test
	$(BIN)/python tests/validation/survey.py $(NETWORKS)

paper: $(VENV)/.installed
	$(BIN)/hydrojax reproduce --networks $(NETWORKS) --out build/paper

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py $(NETWORKS)
	$(BIN)/python benchmarks/starting.py $(SHARED)
	$(BIN)/python benchmarks/shares.py $(NETWORKS)/Net6.inp $(NETWORKS)/PacificCity.inp
	$(BIN)/python benchmarks/growth.py --links 100000 1000000
	$(BIN)/python benchmarks/accelerator.py $(NETWORKS)
	$(BIN)/python benchmarks/what_if.py $(NETWORKS)/L-TOWN.inp
	$(BIN)/python benchmarks/studies.py $(SHARED)
	$(BIN)/python benchmarks/analysis.py $(NETWORKS)
	$(BIN)/python benchmarks/sizing.py --shared $(SHARED)
	$(BIN)/python benchmarks/scheduling.py --shared $(SHARED)
	$(BIN)/python benchmarks/margins.py $(SHARED)/design/modena_sizes.csv
	$(BIN)/python benchmarks/locating.py $(NETWORKS)/L-TOWN.inp $(SHARED)/field/ltown-leaks/p158_after.csv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$*]"
	touch $@ $(VENV)/.installed $(VENV)/.test
