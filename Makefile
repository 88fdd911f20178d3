# Needs only Python 3.11+ and make; everything else goes into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-docker test-floors deletions lint bench chaos search setup clean

demo: setup
	$(BIN)/dsst run ieee14 --ticks 600

test: setup
	$(BIN)/pytest -n auto -m "not slow and not long"

# Those marked slow go one at a time: many of them run a network in real time.
test-slow: setup
	$(BIN)/pytest -n auto -m "long and not slow"
	$(BIN)/pytest -m slow

test-docker: setup
	DSST_TEST_DOCKER=1 $(BIN)/pytest -s -v tests/deploy/docker

test-floors:
	PYTHON=$(PYTHON) bash .ci/floors

deletions: setup
	$(BIN)/python -m tests.deletions

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup
	$(BIN)/python -m benchmarks

chaos: setup
	$(BIN)/python -m tests.chaos.schedules 2000
	$(BIN)/python -m tests.chaos.captures 1000
	$(BIN)/python -m tests.chaos.inexact 1000

search: setup
	$(BIN)/python -m tests.search --minutes 60 --jobs $$(getconf _NPROCESSORS_ONLN)

test test-slow test-docker deletions lint bench chaos search: .venv/developed

setup: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/developed: .venv/installed
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv dist
