PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: run test test-all lint docs notebooks bench accelerators

run: $(VENV)/.run
	$(BIN)/jaxeq sweep --channels proakis_c $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not long" $(ARGS)

# Also every pair and triple of options, and the long searches.
test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/site. Any warning fails it.
docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 \
		mkdocs build --config-file docs/site/mkdocs.yml $(ARGS)

# Rewrites the notebooks' outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.run
	$(BIN)/python benchmarks/speed.py $(ARGS)

# The model of a GPU. XLA's CUDA compiler has a folder of its own, or JAX would always load it.
accelerators: $(VENV)/cuda/.installed
	PYTHONPATH=$(VENV)/cuda $(BIN)/python benchmarks/accelerators.py $(ARGS)

$(VENV)/cuda/.installed: $(VENV)/.run
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)'); \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(@D) \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.run
