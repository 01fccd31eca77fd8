PYTHON ?= python3
BIN := .venv/bin
LOCK := requirements.lock
TORCH := $(shell grep '^torch==' $(LOCK))
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint $(LOCK) $(PIP_FLAGS)

# uv resolves for any platform from the index alone, so a local build of torch cannot hide what the public one needs.
RESOLVE := $(BIN)/uv pip compile pyproject.toml --all-extras --no-annotate --python $(BIN)/python
PLATFORMS := x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-pc-windows-msvc
PYTHONS := 3.11 3.12 3.13

.PHONY: run test lint lock check-lock benchmark gpu-report cuda-figures

run: .venv/base
	$(BIN)/snls simulate --n 256 --samples 64 --initial rough --kappa 0.5 --dt 1e-3 --t-end 5

test: .venv/test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Keeps each pin that still fits. To move them: make lock TORCH=torch==2.14.1 UV_FLAGS=--upgrade
# Torch is held, or uv would take an older one for the sake of a newer NVRTC.
lock: .venv/uv
	echo '$(TORCH)' | $(RESOLVE) --constraint - --universal --python-version $(firstword $(PYTHONS)) \
		--custom-compile-command 'make lock' --output-file $(LOCK) --quiet $(UV_FLAGS)

# On each platform and Python the pins must agree, have wheels, and leave no package unpinned.
check-lock: .venv/uv
	@set -e; cut -d ' ' -f 1 $(LOCK) > .venv/pins.txt; \
	for platform in $(PLATFORMS); do for python in $(PYTHONS); do \
		echo "$$platform, Python $$python"; \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(RESOLVE) --constraint $(LOCK) --only-binary :all: --no-header \
			--python-platform $$platform --python-version $$python > .venv/resolved.txt; \
		if grep -vxFf .venv/pins.txt .venv/resolved.txt; then echo "$(LOCK) lacks these. Run make lock."; exit 1; fi; \
	done; done

benchmark: .venv/peers
	$(BIN)/python -m experiments.benchmarks

gpu-report: .venv/test
	$(BIN)/python -m experiments.gpu_report

cuda-figures: .venv/test
	$(BIN)/python -m tests.gpu.pretend tests/gpu/figures.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/uv: | $(BIN)/pip
	$(INSTALL) uv
	touch $@

.venv/base: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) '$(TORCH)'
	$(INSTALL) --editable .
	touch $@

.venv/test: .venv/base
	$(INSTALL) --editable '.[test,cuda,fno,xarray,benchmarks]'
	touch $@

.venv/nvcc: .venv/base
	$(INSTALL) --editable '.[nvcc]'
	touch $@

.venv/peers: .venv/test
	$(INSTALL) --editable '.[peers]'
	echo 'setuptools<80' > .venv/gnlse.txt # its setup.py imports pkg_resources
	PIP_CONSTRAINT=.venv/gnlse.txt PIP_BUILD_CONSTRAINT=.venv/gnlse.txt $(INSTALL) --no-deps gnlse==2.0.0
	touch $@

.venv/lint: .venv/base
	$(INSTALL) --editable '.[lint]'
	touch $@
