PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint bench bao_table2 clean

## Denoise a built-in image. Add overrides with ARGS="algo=ksvd".
run: $(VENV)/.installed
	$(BIN)/palmrun problem=denoise algo=alg2 $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

## Time the kernels beside their peers. Needs PALMRUN_DATA, an idle machine and 20 minutes.
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/denoise_speed.py $(ARGS)
	$(BIN)/python benchmarks/denoise_scaling.py
	$(BIN)/python benchmarks/factorisation_speed.py
	$(BIN)/python benchmarks/factorisation_scaling.py
	$(BIN)/python benchmarks/rstls_speed.py --study
	$(BIN)/python benchmarks/rstls_quality.py

## Run the 150 cells of Bao et al.'s Table 2 and compare. Needs PALMRUN_DATA.
bao_table2: $(VENV)/.installed
	$(BIN)/python benchmarks/bao_table2.py $(ARGS)

## Remove the environment and build files, but no results.
clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.installed
