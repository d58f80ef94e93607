PYTHON ?= python3
BIN := .venv/bin
# pip's own byte-compiling takes minutes for modules that are never imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# So Python must be free to cache the ones that are.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-gpu test-lowest test-alloys lint docs bench bench-learning

run: .venv/.run
	$(BIN)/torchbm $(ARGS)

# Without a GPU, its tests run in an interpreter and on a pretend device, which are slow.
GPU_TESTS := triton or pretend

test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -k "not ($(GPU_TESTS))" $(ARGS)

test-gpu: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -k "$(GPU_TESTS)" $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# These shadow the packages of .venv, which spares a second PyTorch.
test-lowest: .venv/.test .venv/.lowest
	PYTHONPATH=.venv/lowest $(BIN)/python -m pytest -n 2 tests/lowest_versions.py $(ARGS)

test-alloys: .venv/.test .venv/.alloys
	$(BIN)/python -m pytest tests/integrations/alloy_packages.py $(ARGS)

docs: .venv/.docs
	$(BIN)/zensical build --clean --strict

bench: .venv/.bench
	set -e; for name in $(or $(ARGS),sweeps engine scaling algorithms pair_clusters gpu_kernels studies ground_states verdicts); do \
		$(BIN)/python benchmarks/$$name.py; done

bench-learning:
	$(MAKE) bench ARGS="learning large_machines discovery real_data trainer potts data inference comparison"

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Set-up ends with a tiny job, which compiles the kernels for this processor.
.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	$(BIN)/torchbm --size 2 --steps 200 --beta 0.1 --logdir .venv/first-run > /dev/null
	touch $@

.venv/.test .venv/.docs .venv/.alloys .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

.venv/.lowest: constraints-lowest.txt | $(BIN)/python
	rm -rf .venv/lowest
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --target .venv/lowest -r $<
	touch $@
