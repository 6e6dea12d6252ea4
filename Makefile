PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: table2 gpu test slow thorough quick lowest lint docs benchmarks

table2: $(VENV)/base
	$(BIN)/survjax study table2 $(ARGS)

gpu: $(VENV)/card
	$(BIN)/python -m experiments.gpu $(ARGS)

test: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

slow: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "slow and not exhaustive" $(ARGS)

thorough: test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

quick: $(VENV)/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "quick and not slow" $(ARGS)

lowest: $(VENV)/lowest
	$(VENV)/lowest/bin/pytest -n auto --maxprocesses 4 --dist worksteal -m "quick and not slow" $(ARGS)

lint: $(VENV)/dev $(VENV)/stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=$(VENV)/stubs $(BIN)/mypy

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

# JAX's plugin for the newest CUDA that the driver takes, if there is a driver. It is looked for each time.
.PHONY: $(VENV)/card
$(VENV)/card: $(VENV)/base
	@cuda=$$(nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: *\([0-9]*\).*/\1/p'); \
	[ -z "$$cuda" ] || $(BIN)/pip install --quiet --disable-pip-version-check "jax[cuda$$((cuda < 13 ? 12 : 13))]"

$(VENV)/dev: $(VENV)/base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

# mypy reads the types of NumPy 2.5. Those of 2.6 give each ufunc dozens of overloads, and on nested calls mypy 2.5 then
# takes exponential time. The tests run on the newest NumPy.
$(VENV)/stubs: | $(VENV)/base
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-compile --target $@ "numpy<2.6"

$(VENV)/docs: $(VENV)/base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[docs]"
	touch $@

$(VENV)/lowest: pyproject.toml
	$(PYTHON) -m venv --clear $@
	$@/bin/python .ci/lowest.py > $@/constraints.txt
	$@/bin/pip install --quiet --disable-pip-version-check --constraint $@/constraints.txt --editable ".[dev]" || (rm -r $@; false)
	touch $@

$(VENV)/ours: pyproject.toml | $(VENV)/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check --editable . || (rm -r $@; false)
	touch $@

$(VENV)/peers: | $(VENV)/base
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet --disable-pip-version-check lifelines greenwood scikit-survival survival || (rm -r $@; false)
	-$@/bin/pip install --quiet --disable-pip-version-check --only-binary adelie adelie
