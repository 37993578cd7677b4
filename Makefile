# Each target makes its own virtual environment under .venv. With CUDA 13: make demo GPU=cuda13.
PYTHON ?= python3
GPU ?= $(if $(shell nvidia-smi -L 2>/dev/null | grep GPU),cuda)

EXTRAS_demo = $(GPU)
EXTRAS_test = test,lint
EXTRAS_bench = bench
EXTRAS_docs = docs
BIN = .venv/test/bin

# Only the modules that are imported get compiled, which makes a fresh install quicker.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench docs
.SECONDARY:

demo: .venv/demo/ready
	.venv/demo/bin/gpumc price examples/book.csv

test: .venv/test/ready
	$(BIN)/pytest -q -n auto --dist loadgroup

test-all: .venv/test/ready
	$(BIN)/pytest -q -n auto --dist loadgroup -m ""

lint: .venv/test/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint docker/Dockerfile

bench: .venv/bench/ready
	.venv/bench/bin/python -m bench $(ONLY)

docs: .venv/docs/ready
	.venv/docs/bin/sphinx-build -q -W docs/reference build/reference

.venv/%/ready: pyproject.toml
	$(PYTHON) -m venv .venv/$*
	.venv/$*/bin/python -m pip install -q --no-compile -e ".$(if $(EXTRAS_$*),[$(EXTRAS_$*)])"
	touch $@
