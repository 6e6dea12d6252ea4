PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: table2 test slow thorough quick lint docs benchmarks

table2: $(VENV)/base
	$(BIN)/survjax study table2 $(ARGS)

test: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

slow: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "slow and not exhaustive" $(ARGS)

thorough: test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

quick: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "quick and not slow" $(ARGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	rm -rf site docs/api/functions docs/api/classes
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . site

# Each side gets a plain install of its own: the peers pin another pandas, and pandas starts more slowly with the
# tests' pyarrow beside it.
benchmarks: $(VENV)/ours $(VENV)/peers
	$(VENV)/ours/bin/python -m experiments.benchmarks --peer-python $(VENV)/peers/bin/python $(ARGS)

$(VENV)/base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/dev: $(VENV)/base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

$(VENV)/docs: $(VENV)/base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[docs]"
	touch $@

$(VENV)/ours: pyproject.toml | $(VENV)/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check --editable . || (rm -r $@; false)
	touch $@

$(VENV)/peers: | $(VENV)/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check lifelines greenwood scikit-survival survival || (rm -r $@; false)
	-$@/bin/pip install --quiet --disable-pip-version-check --only-binary adelie adelie
