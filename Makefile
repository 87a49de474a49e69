PYTHON ?= python3
RUN := .venv/bin/python -m
C_FILES := $(wildcard c_kernels/include/*.h c_kernels/src/*.[ch] hil/csrc/*.[ch])

.PHONY: demo test lint bench validate build clean
.DEFAULT_GOAL := demo

include c_kernels/checks.mk

demo: build
	.venv/bin/crankloop demo

test: lint c-test
	$(RUN) pytest -n 2

lint: .venv/dev build c-warnings
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	.venv/bin/lint-imports

# ONLY=name runs one file of benchmarks/.
bench: .venv/dev build
	$(RUN) benchmarks speed $(ONLY)

validate: .venv/dev build
	$(RUN) benchmarks accuracy $(ONLY)

build: .venv/built

.venv/bin/python:
	$(PYTHON) -m venv .venv

# A new .venv gets the dev extra in the same pip run when the goal needs it, to compile only once.
.venv/dev: pyproject.toml | .venv/bin/python
	$(RUN) pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/built

.venv/built: pyproject.toml setup.py c_kernels/build.py $(C_FILES) | .venv/bin/python
	$(RUN) pip install --quiet --disable-pip-version-check --editable .
	touch $@

clean:
	rm -rf .venv build dist *.egg-info rt/*.so hil/*.so
