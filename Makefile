PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo app test test-all sweep lint bench docs pictures

demo: .venv/.base
	@PATH="$(CURDIR)/$(BIN):$$PATH" sh docs/demo.sh

app: .venv/.base
	@$(BIN)/emdx app

# Compiled first, since many tests start an interpreter, which may not be allowed to keep its bytecode.
# ArviZ writes a file on its first import each day, which fails if two workers do so at once.
PREPARE := $(BIN)/python -m compileall -q emdx && $(BIN)/python -W ignore -c "import arviz"
PYTEST := $(PREPARE) && OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

test: .venv/.test
	$(PYTEST) -m "not slow and not end_to_end"

test-all: .venv/.test
	$(PYTEST)

# Another seed, or a part: make sweep WITH="--seed 1 --only latent --refusals"
sweep: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.sweep $(WITH)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy emdx
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	@echo "The manual is in site/index.html."

# Those of some pages: make pictures ONLY="gallery herds"
pictures: .venv/.test
	$(BIN)/python docs/tools/redraw.py $(ONLY)

# Some of them: make bench ONLY="closed_forms latent"
bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "emdx needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
