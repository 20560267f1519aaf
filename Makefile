PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint setup

demo: setup
	$(BIN)/python examples/fit_flash.py scenes/bagel.xml

test: setup
	$(BIN)/pytest --numprocesses 2 --dist worksteal -rfEs

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	sh scripts/check-source.sh $(BIN)

setup: $(VENV)/.installed
	@$(BIN)/iron-mi doctor >/dev/null || { sh scripts/install-llvm.sh; $(BIN)/iron-mi doctor; }

$(VENV)/.installed: pyproject.toml
	sh scripts/make-environment.sh $(PYTHON) $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
