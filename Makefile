PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-peers
# MRzeroCore needs pydisseqt, which has no build for a later Python.
PEERS_PYTHON ?= python3.13

.PHONY: run test test-slow lint docs pictures wheel bench

run: $(VENV)/.run
	$(BIN)/seqsim run

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto -m 'not slow' $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto -m slow $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A broken link or anchor fails the build.
docs: $(VENV)/.docs
	$(BIN)/python docs/tools/reference.py
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.test
	$(BIN)/python docs/tools/pictures.py $(ARGS)

wheel:
	PYTHON=$(PYTHON) .ci/check-install

bench: $(VENV)/.test $(PEERS)/.ready
	$(BIN)/python -m benchmarks --peers $(PEERS)/bin/python $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@

# The peers' licences differ from ours, so they live apart and are only ever run as programs.
$(PEERS)/.ready: benchmarks/peers/requirements.txt
	$(PEERS_PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install -q -r $<
	touch $@
