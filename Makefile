PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock $(PIP_FLAGS)

.PHONY: run test lint benchmark cuda-figures

run: .venv/base
	$(BIN)/snls simulate --n 256 --samples 64 --initial rough --kappa 0.5 --dt 1e-3 --t-end 5

test: .venv/test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/peers
	$(BIN)/python -m experiments.benchmarks

cuda-figures: .venv/test
	$(BIN)/python -m tests.gpu.pretend tests/gpu/figures.py

.venv/base: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(INSTALL) $$(grep '^torch==' requirements.lock)
	$(INSTALL) --editable .
	touch $@

.venv/test: .venv/base
	$(INSTALL) --editable '.[test,cuda,fno,xarray,benchmarks]'
	touch $@

.venv/peers: .venv/test
	$(INSTALL) --editable '.[peers]'
	echo 'setuptools<80' > .venv/gnlse.txt # its setup.py imports pkg_resources
	PIP_CONSTRAINT=.venv/gnlse.txt PIP_BUILD_CONSTRAINT=.venv/gnlse.txt $(INSTALL) --no-deps gnlse==2.0.0
	touch $@

.venv/lint: .venv/base
	$(INSTALL) --editable '.[lint]'
	touch $@
