# Every target makes the environment that it needs. PYTHON=... chooses the interpreter, VENV=... the folder.
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint docs validate bench install

demo: $(READY)
	$(BIN)/gaiastate demo

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python scripts/build_reference.py

validate bench: $(READY)
	@scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; export GAIASTATE_WORK="$${GAIASTATE_WORK:-$$scratch}"; \
	failed=; for script in benchmarks/$@_*.py; do \
		echo "== $$script"; PYTHONPATH=. $(BIN)/python $$script || failed="$$failed $$script"; \
	done; [ -z "$$failed" ] || { echo "Missed a target:$$failed"; exit 1; }

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@[ -x $(BIN)/pip ] || { python=$$(PYTHON="$(PYTHON)" sh scripts/find_python.sh) && "$$python" -m venv $(VENV); }
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@
