PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint clean

demo: .venv/installed
	$(BIN)/femsir demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow -s

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# numba does not notice when a function that a cached kernel calls has changed in another file.
clean:
	find femsir -name '*.nb[ic]' -delete

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
