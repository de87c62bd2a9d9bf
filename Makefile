PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXPERIMENTS := $(basename $(notdir $(wildcard conf/experiment/*.yaml)))

.PHONY: run test test-all lint bench data paper paper-quick clean $(EXPERIMENTS)

## Denoise a built-in image. Add overrides with ARGS="algo=ksvd".
run: $(VENV)/.installed
	$(BIN)/palmrun problem=denoise algo=alg2 $(ARGS)

## Idle threads sleep, since spinning would take the core from the other test process.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q -n 2 --dist worksteal

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

## With the slow end-to-end tests too.
test-all: $(VENV)/.installed-dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

## Time the kernels beside their peers. Needs PALMRUN_DATA, an idle machine and 45 minutes.
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/denoise_speed.py $(ARGS)
	$(BIN)/python benchmarks/denoise_quality.py
	$(BIN)/python benchmarks/denoise_scaling.py
	$(BIN)/python benchmarks/factorisation_speed.py
	$(BIN)/python benchmarks/factorisation_quality.py
	$(BIN)/python benchmarks/factorisation_scaling.py
	$(BIN)/python benchmarks/rstls_speed.py --study
	$(BIN)/python benchmarks/rstls_quality.py
	$(BIN)/python benchmarks/deblur_shots.py

## Download the papers' data sets into PALMRUN_DATA.
data: $(VENV)/.installed
	$(BIN)/palmrun data $(ARGS)

## Rerun the papers, and write outputs/index.html. Run again, it does only what is unfinished.
paper: $(VENV)/.installed
	$(BIN)/palmrun paper $(ARGS)

## The same in small and offline, into outputs/quick. It is not the reproduction.
paper-quick: $(VENV)/.installed
	$(BIN)/palmrun paper --quick $(ARGS)

## One experiment, into outputs/NAME.
$(EXPERIMENTS): $(VENV)/.installed
	$(BIN)/palmrun experiment=$@ $(ARGS)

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
