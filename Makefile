PYTHON ?= python3
CUDA ?= cuda
VENV := .venv
BIN := $(VENV)/bin
# Ray and Spark look for networks as they start, so they run in a namespace that has none.
# It has its own process ids too, so that nothing in it outlives the run.
LOOPBACK_ONLY := unshare --map-root-user --net --pid --mount-proc --kill-child \
	sh -c 'ip link set lo up && "$$@"; exit' -- env RAY_USAGE_STATS_ENABLED=0 PYTHONPATH="$(CURDIR)/tests"

.PHONY: demo test test-slow test-cluster test-gpu gpu-report soak differential lint bench clean

demo: $(VENV)/.demo $(VENV)/.kernels
	$(BIN)/hotfield demo $(ARGS)

test: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/pytest -m 'not slow' -n 2 --dist loadfile $(ARGS)

test-slow: $(VENV)/.dev $(VENV)/.kernels $(VENV)/.node
	$(BIN)/pytest -m slow $(ARGS)

test-cluster: $(VENV)/.cluster $(VENV)/.kernels
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/cluster $(ARGS)

test-gpu: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/pytest tests/gpu -n 2 --dist loadfile $(ARGS)

gpu-report: $(VENV)/.bench $(VENV)/.kernels
	PYTHONPATH=tests $(BIN)/python benchmarks/gpu_report.py $(ARGS)

soak: $(VENV)/.dev $(VENV)/.kernels
	PYTHONPATH=tests $(BIN)/python -m harness.soak $(ARGS)

differential: $(VENV)/.dev $(VENV)/.kernels
	PYTHONPATH=tests $(BIN)/python -m harness.differential $(ARGS)

# mypy finds a package by its folder's name, so it reads the checkout through a link called hotfield.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/typing && ln -sfn "$(CURDIR)" $(VENV)/typing/hotfield
	cd $(VENV)/typing && ../bin/mypy --config-file hotfield/setup.cfg \
		-m hotfield -m hotfield.__main__ -p hotfield.kernels -p hotfield.cache -p hotfield.proxy

bench: $(VENV)/.bench $(VENV)/.kernels
	$(LOOPBACK_ONLY) $(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Hotfield needs Python 3.11 or later. Name one: make PYTHON=python3.12 $(MAKECMDGOALS)")'
	$(PYTHON) -m venv $(VENV)

# Numba recompiles a kernel when its own file changes, but not when a function that it calls does.
$(VENV)/.kernels: $(shell find kernels cache -name '*.py') | $(BIN)/python
	@find kernels cache -name '*.nb[ic]' -delete && touch $@

$(VENV)/.demo: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[embedded]'
	touch $@

# numba-cuda has no build for Python 3.15, and only test-gpu needs it.
$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable \
		".[embedded,dev$$($(BIN)/python -c 'import sys; print(",$(CUDA)" * (sys.version_info < (3, 15)))')]"
	touch $@ $(VENV)/.demo

$(VENV)/.cluster: $(VENV)/.dev
	$(BIN)/pip install --quiet --editable '.[ray,spark]'
	touch $@

$(VENV)/.bench: $(VENV)/.cluster
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@

$(VENV)/.node: | $(BIN)/python
	npm install --prefix $(VENV)/node --ignore-scripts --no-audit --no-fund --loglevel=error mongosh@2 mongodb@7
	touch $@
