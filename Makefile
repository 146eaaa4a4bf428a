# Every target sets up what it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
DATA = $(if $(LIBSVM),--libsvm "$(LIBSVM)")

.PHONY: demo test test-long lint docs bench bench-clock gpu experiments notebooks matrix installs

demo: $(VENV)/has-demo
	$(BIN)/python -m graal_jax --problem breast_cancer --plot demo.png

test: $(VENV)/has-test
	$(PYTEST) -m "not long"

test-long: $(VENV)/has-test
	$(PYTEST) -m long

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/python -m mkdocs build
	@echo "To browse and search it: $(BIN)/python -m mkdocs serve"

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.evaluations $(DATA)
	$(BIN)/python -m benchmarks.minibatches
	$(BIN)/python -m benchmarks.robustness --jobs 2
	$(BIN)/python -m benchmarks.robustness.ablation --jobs 2
	$(BIN)/python -m benchmarks.constrained --only constrained-counts

bench-clock: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.clock $(DATA)
	$(BIN)/python -m benchmarks.constrained --only constrained-clock constrained-first
	$(BIN)/python -m benchmarks.deblurring

# Many processes share the card, so none may reserve it. With no GPU, JAX refuses to start.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu: export JAX_PLATFORMS = cuda,cpu
gpu: $(VENV)/has-gpu test $(VENV)/has-bench
	$(BIN)/python -m benchmarks.clock --no-publish $(DATA)

experiments: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.experiments

notebooks: $(VENV)/has-test
	$(BIN)/python tests/notebook_runner.py notebooks/*.ipynb

matrix:
	bash .ci/matrix

installs:
	PYTHON=$(PYTHON) bash .ci/installs

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "graal_jax needs Python 3.11 or later. Name one, as in: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	@touch $@
