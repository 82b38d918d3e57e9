PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/hil.installed
	$(BIN)/akooc-hil demo

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not realtime"
	$(BIN)/pytest -q -m realtime

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
