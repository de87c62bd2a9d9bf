## PYTHON=... selects the interpreter. The default is the first supported one in CANDIDATES.
VENV ?= .venv
CANDIDATES := $(or $(PYTHON),python3 python3.13 python3.12 python3.11 python)
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PEERS := build/peers
EXPERIMENTS := $(basename $(notdir $(wildcard conf/experiment/*.yaml)))

.PHONY: run test test-all lint docs tutorials bench data paper paper-quick clean FORCE $(EXPERIMENTS)

## Denoise a built-in image. Add overrides with ARGS="algo=ksvd".
run: $(VENV)/.installed
	$(BIN)/palmrun problem=denoise algo=alg2 $(ARGS)

## Idle threads sleep, since spinning would take the core from the other test process.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q -n 2 --dist worksteal

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

## Run all tests, including the slow end-to-end ones.
test-all: $(VENV)/.installed-dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

## Build the manual as a site, which starts at build/site/index.html. A warning is an error.
docs: $(VENV)/.installed-docs
	$(BIN)/python docs/tools/generated.py
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/site/.doctrees docs build/site
	@echo "Open build/site/index.html"

## Run the tutorials, and update their output and images in the manual. ARGS selects tutorials.
tutorials: $(VENV)/.installed
	$(BIN)/python docs/tools/tutorials.py $(ARGS)

## Benchmark against other libraries. Needs PALMRUN_DATA, an idle machine and three hours.
bench: $(VENV)/.installed-bench $(PEERS)/.installed
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/sweep_overhead.py
	$(BIN)/python benchmarks/fair_clock.py
	$(BIN)/python benchmarks/checkpoint_cost.py
	$(BIN)/python benchmarks/report_scaling.py
	$(BIN)/python benchmarks/table_reading.py
	$(BIN)/python benchmarks/denoise_speed.py $(ARGS)
	$(BIN)/python benchmarks/denoise_quality.py
	$(BIN)/python benchmarks/denoise_scaling.py
	$(BIN)/python benchmarks/factorisation_speed.py
	$(BIN)/python benchmarks/factorisation_peers.py $(PEERS)/$(notdir $(BIN))/python
	$(BIN)/python benchmarks/factorisation_streaming.py
	$(BIN)/python benchmarks/factorisation_quality.py
	$(BIN)/python benchmarks/factorisation_scaling.py
	$(BIN)/python benchmarks/rstls_speed.py --study
	$(BIN)/python benchmarks/rstls_quality.py
	$(BIN)/python benchmarks/deblur_shots.py
	$(BIN)/python benchmarks/deblur_long_shakes.py

## Download the papers' data sets into PALMRUN_DATA.
data: $(VENV)/.installed
	$(BIN)/palmrun data $(ARGS)

## Rerun the papers, and write outputs/index.html. A second run skips the finished jobs.
paper: $(VENV)/.installed
	$(BIN)/palmrun paper $(ARGS)

## Run a reduced, offline version into outputs/quick. It does not reproduce the papers.
paper-quick: $(VENV)/.installed
	$(BIN)/palmrun paper --quick $(ARGS)

## Run one experiment, into outputs/NAME. `make suite` is the benchmark suite.
$(EXPERIMENTS): $(VENV)/.installed
	$(BIN)/palmrun experiment=$@ $(ARGS)

## Remove the environment and build files, but no results.
clean:
	rm -rf $(VENV) build dist *.egg-info

## Print the interpreter's prefix and version. Fail if pyproject.toml does not allow that version.
IDENTIFY := -c 'import sys, ensurepip; assert (3, 11) <= sys.version_info < (3, 14); \
	print(sys.base_prefix, sys.version)' 2>/dev/null

## Keep an environment that works, unless PYTHON names another interpreter. Replace any other.
$(VENV)/pyvenv.cfg: FORCE
	@present=$$($(BIN)/python $(IDENTIFY)) && $(BIN)/pip --version >/dev/null 2>&1 || present=; \
	if [ -n "$$present" ] && [ -z "$(PYTHON)" ]; then exit 0; fi; \
	for python in $(if $(PYTHON),"$(PYTHON)",$(CANDIDATES)); do \
		wanted=$$($$python $(IDENTIFY)) || continue; \
		if [ "$$wanted" = "$$present" ]; then exit 0; fi; \
		if [ ! -f $@ ] && [ -n "$$(ls -A $(VENV) 2>/dev/null)" ]; then \
			echo "$(VENV) is not a virtual environment, so it is left alone." >&2; exit 1; \
		fi; \
		echo "Building $(VENV) with $$python."; \
		base=$$($$python -c 'import sys; print(sys._base_executable)'); \
		exec "$$base" -m venv --clear $(VENV); \
	done; \
	echo "palmrun needs Python 3.11 to 3.13 with its venv module. Tried: $(CANDIDATES)." >&2; \
	echo "Install one, and name it if need be: make PYTHON=/path/to/python3.13" >&2; exit 1

## pip writes no bytecode for an editable install, and neither do runs with PYTHONDONTWRITEBYTECODE.
BYTECODE := $(BIN)/python -m compileall -q palmrun

$(VENV)/.installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	$(BYTECODE)
	touch $@

$(VENV)/.installed-%: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BYTECODE)
	touch $@ $(VENV)/.installed

## PLANC needs an older NumPy. It and nmf-rs are under the GPL, and serve only the benchmark.
$(PEERS)/.installed: | $(VENV)/pyvenv.cfg
	$(BIN)/python -m venv --clear $(PEERS)
	$(PEERS)/$(notdir $(BIN))/python -m pip install --quiet nmf-rs pyplanc scipy
	touch $@
