PYTHON ?= python3
BIN := .venv/bin

.PHONY: table2 test lint benchmarks

table2: .venv/base
	$(BIN)/survjax study table2 $(ARGS)

test: .venv/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Each side gets a plain install of its own: the peers pin another pandas, and pandas starts more slowly with the
# tests' pyarrow beside it.
benchmarks: .venv/ours .venv/peers
	.venv/ours/bin/python -m experiments.benchmarks --peer-python .venv/peers/bin/python $(ARGS)

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

.venv/ours: pyproject.toml | .venv/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check --editable . || (rm -r $@; false)
	touch $@

.venv/peers: | .venv/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check lifelines scikit-survival survival || (rm -r $@; false)
