# A virtual environment keeps its programs in Scripts on Windows, and in bin elsewhere.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
INSTALL := "$(BIN)/python" -m pip install --quiet --editable
TOUCH := "$(BIN)/python" -c "import pathlib, sys; [pathlib.Path(name).touch() for name in sys.argv[1:]]"

.PHONY: demo test test-slow lint docs figures bench

demo: .venv/installed
	"$(BIN)/femsir" demo

test: .venv/installed-dev
	"$(BIN)/pytest" --numprocesses auto --maxprocesses 4 --dist worksteal

test-slow: .venv/installed-dev
	"$(BIN)/pytest" -m slow -s

lint: .venv/installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: .venv/installed-dev
	"$(BIN)/python" -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

figures: .venv/installed-dev
	"$(BIN)/python" -m tests.manual.figures

bench: | .venv/pyvenv.cfg
	$(INSTALL) ".[peers]"
	"$(BIN)/python" benchmarks/run.py

# If the environment cannot be completed, make deletes this file and so tries again next time.
.DELETE_ON_ERROR:
.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(INSTALL) .
	$(TOUCH) $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(INSTALL) ".[dev]"
	$(TOUCH) $@ .venv/installed
