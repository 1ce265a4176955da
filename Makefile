PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test quick lint pin check-install mutation

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@

demo: install
	$(BIN)/cpt run experiment=demo --report

test: install
	$(BIN)/pytest

quick: install
	$(BIN)/pytest tests/unit -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After the tests pass with newer packages.
pin:
	$(BIN)/pip list --format=freeze --exclude cpt_sgl --exclude pip > constraints.txt

check-install: install
	$(BIN)/python -m experiments.install_check

mutation: install
	$(BIN)/pip install -c constraints.txt -e '.[mutation]'
	$(BIN)/python -m experiments.mutation $(ARGS)
