PYTHON ?= python3
ARGS ?= task=lumpy utility=l1
# TORCH=cpu installs PyTorch's CPU wheels. On Linux, PyPI's torch is a CUDA build of some GB.
TORCH ?= default
TORCH_CPU_INDEX ?= https://download.pytorch.org/whl/cpu
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))

.PHONY: run install test test-gpu lint docs benchmarks venv

run: .venv/installed
	$(BIN)/python -m eroc_lightning $(ARGS)

install: .venv/installed

# Many tests start a process, which would compile the package anew where Python keeps no bytecode.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q eroc_lightning
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# Chains, bracket and training on a CUDA device, against the CPU. It fails if there is none.
test-gpu: .venv/installed-dev
	EROC_TEST_DEVICE=gpu $(BIN)/python -m pytest -q tests/gpu/test_real_gpu.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any broken link or reference is an error.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs site

benchmarks: .venv/installed-benchmarks
	$(BIN)/python benchmarks/samplers.py
	$(BIN)/python benchmarks/suite.py
	$(BIN)/python benchmarks/bracket.py
	$(BIN)/python benchmarks/forecasts.py
	$(BIN)/python benchmarks/invariants.py
	$(BIN)/python benchmarks/spectra.py
	$(BIN)/python benchmarks/readers.py
	$(BIN)/python benchmarks/choices.py
	$(BIN)/python benchmarks/coverage.py
	$(BIN)/python benchmarks/estimates.py
	$(BIN)/python benchmarks/realism.py
	$(BIN)/python benchmarks/thresholds.py
	$(BIN)/python benchmarks/designs.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/volumes.py
	$(BIN)/python benchmarks/machines.py
	$(BIN)/python benchmarks/devices.py

# Keeps a .venv that works, and replaces one whose Python is gone, unsupported or without pip.
venv:
	@case '$(TORCH)' in default|cpu) ;; *) \
	  echo "error: TORCH is $(TORCH); use TORCH=cpu, or leave it out" >&2; exit 1;; esac
	@$(BIN)/python -c 'import pip; $(SUPPORTED)' 2>/dev/null && exit 0; \
	if ! $(PYTHON) -c '$(SUPPORTED)' 2>/dev/null; then \
	  echo "error: Python 3.11 to 3.13 is needed, and $(PYTHON) is" \
	    "$$($(PYTHON) --version 2>/dev/null || echo 'not usable');" \
	    "name another, as in make run PYTHON=python3.12" >&2; exit 1; \
	fi; \
	echo "Creating .venv with $$($(PYTHON) --version)"; rm -rf .venv; \
	$(PYTHON) -m venv .venv || { rm -rf .venv; \
	  echo "error: $(PYTHON) cannot create .venv; on Debian or Ubuntu, install python3-venv" >&2; \
	  exit 1; }

# The stamp is written last, so an install that failed or was stopped is taken up again.
# Every extra includes the package itself, so it writes that stamp too.
define install
@[ $@ -nt pyproject.toml ] && [ $@ -nt constraints.txt ] && exit 0; set -e; rm -f $@; \
if [ '$(TORCH)' = cpu ]; then $(PIP) --no-deps --index-url $(TORCH_CPU_INDEX) torch; \
elif [ "$$(uname)" = Linux ] && ! $(BIN)/python -m pip show --quiet torch 2>/dev/null; then \
  echo "On Linux, PyPI's torch is a CUDA build of some GB. If you have no NVIDIA GPU, press"; \
  echo "Ctrl-C and add TORCH=cpu to this command, for a far smaller download."; \
fi; \
$(PIP) --editable '$(1)'; touch .venv/installed $@
endef

.venv/installed: venv
	$(call install,.)

.venv/installed-%: venv
	$(call install,.[$*])
