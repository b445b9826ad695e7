PYTHON ?= python3
VENV ?= .venv
EXTRA ?= dev
BIN := $(VENV)/bin

# The tests already use every core.
test test-all test-optimised: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-all test-optimised lint docs benchmark

demo: $(VENV)/.demo
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal --thorough --optimised

test-optimised: $(VENV)/.$(EXTRA)
	env -u XLA_FLAGS $(BIN)/python -m pytest -q -n auto --dist worksteal --optimised \
		tests/backend/test_miscompilation.py tests/contract/test_paths.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
