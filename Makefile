PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-all lint docs notebooks clean

# The demo compiles only the parts of the engine that it runs.
demo: $(VENV)/.plots
	$(BIN)/hasmm demo

# Tests run side by side, so each keeps its BLAS to one thread.
test test-slow test-all: $(VENV)/.dev
	$(BIN)/hasmm compile
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder -m "$(MARKED)" $(TESTS)
test: MARKED = not slow
test-slow: MARKED = slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch each time, since Sphinx warns only of the pages that it reads anew.
docs: $(VENV)/.docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "The site is at build/site/index.html"

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plots $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@

# The demo imports few of its dependencies' modules, so Python compiles and caches just those.
$(VENV)/.plots: PIP_FLAGS = --no-compile
unexport PYTHONDONTWRITEBYTECODE

clean:
	rm -rf $(VENV) build demo-output
