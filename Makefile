# Each target sets up what it needs, in .venv. Needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# TESTS narrows a run, as in: make test TESTS=tests/display
TESTS ?=
MARKS ?= not slow
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
NEWEST ?= $(shell $(PYTHON) .ci/versions.py newest)

.PHONY: demo test test-slow test-versions test-lowest test-newest lint docs api bench truth studies

demo: $(VENV)/.extra-plot
	@$(BIN)/python examples/demo.py

test: $(VENV)/.extra-test
	$(PYTEST) -m "$(MARKS)" $(TESTS)

# Hypothesis puts its own mark on every property-based test.
test-slow: $(VENV)/.extra-test
	$(PYTEST) -m "slow or hypothesis" --hypothesis-profile thorough $(TESTS)

test-versions: test-lowest test-newest

test-lowest:
	@mkdir -p build
	$(PYTHON) .ci/versions.py lowest > build/lowest.txt
	$(MAKE) test MARKS= VENV=.venv-lowest PINS="--constraint build/lowest.txt"

test-newest:
	$(MAKE) test MARKS= VENV=.venv-newest PYTHON="$(NEWEST)"

lint: $(VENV)/.extra-test $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extra-docs
	$(BIN)/python -m mkdocs build --strict
	@echo "Open $(CURDIR)/site/index.html"

api: $(VENV)/.extra-test
	PYTHONPATH=tests $(BIN)/python tests/across/test_public_api.py

bench: $(VENV)/.extra-bench
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/partitions.py
	$(BIN)/python benchmarks/cox.py fit options prediction scaling
	$(BIN)/python benchmarks/comparisons.py
	$(BIN)/python benchmarks/charts.py

# ONLY=large or ONLY=small takes one half, METHOD one method, and DRAWS=400 shortens small studies.
truth: $(VENV)/.base
	cd benchmarks && $(abspath $(BIN))/python -m truth --method $(METHOD) \
		$(if $(ONLY),--only $(ONLY)) $(if $(DRAWS),--draws $(DRAWS))

studies: $(VENV)/.base
	for study in benchmarks/study_*.py; do $(BIN)/python $$study || exit 1; done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	@touch $@

$(VENV)/.extra-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	@touch $@
