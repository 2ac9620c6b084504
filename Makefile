PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
VLLM_PYTHON ?= $(PYTHON)

.PHONY: demo test test-slow test-vllm architectures lint reference

demo: $(VENV)/.base
	$(BIN)/attractor demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# This needs an environment that has vLLM and this package: make test-vllm VLLM_PYTHON=path/to/python
test-vllm:
	$(VLLM_PYTHON) -m pytest tests/vllm_plugin/test_*.py $(VLLM_TESTS)

architectures: $(VENV)/.dev
	$(BIN)/python tests/architectures.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(VENV)/.base
	$(BIN)/python docs/generate_reference.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(VENV)/.base
