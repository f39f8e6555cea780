# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

COLAB := $(VENV)-colab
NEWEST := $(VENV)-newest
PYTEST := -m pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder
# A notebook, and the tests that lean most on the versions of JAX, NumPy and pandas.
QUICK := "tests/test_notebooks.py::test_a_notebook_is_stored_clean_and_runs[first_model]" \
	tests/cli/test_process.py tests/data tests/dynamics/test_simulation.py

# Without bytecode, every process that a test starts would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-colab test-versions lint

demo: $(VENV)/core.installed
	$(BIN)/srjax fit examples/pendulum.csv --states angle,velocity --inputs voltage --seed 0 --force --output $(VENV)/pendulum.json

test: $(VENV)/test.installed
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/python $(PYTEST) -m slow

test-colab: $(COLAB)/test.installed
	$(COLAB)/bin/python $(PYTEST) $(QUICK)

test-versions: $(COLAB)/test.installed | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	$(COLAB)/bin/python $(PYTEST)
	$(NEWEST)/bin/python $(PYTEST)

# mypy cannot follow the mapping of folders to packages in the checkout, so it reads the unpacked wheel.
lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/python -m zipfile --extract dist/*.whl dist/unpacked
	cd dist/unpacked && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml -p srjax

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("srjax needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(NEWEST)/bin/python:
	.ci/make-venv $(NEWEST)

$(COLAB)/before.txt: pyproject.toml .ci/colab.txt
	.ci/make-venv $(COLAB)
	$(COLAB)/bin/python -m pip install --quiet --requirement .ci/colab.txt
	$(COLAB)/bin/python -m pip freeze > $@

# srjax goes in with no constraint, as a notebook installs it. Only the tools of the tests are held back.
$(COLAB)/test.installed: $(COLAB)/before.txt
	$(COLAB)/bin/python -m pip install --quiet --editable '.[files]'
	$(COLAB)/bin/python -m pip freeze > $(COLAB)/after.txt
	@if grep -vxFf $(COLAB)/after.txt $(COLAB)/before.txt; then echo "Installing srjax replaced these."; exit 1; fi
	$(COLAB)/bin/python -m pip install --quiet --constraint .ci/colab.txt --editable '.[test]'
	@touch $@

$(VENV)/core.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
