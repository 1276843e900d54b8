PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test twins lint docs bench check-gpu

demo: .venv/installed
	$(BIN)/python -m fmgd_torch.demo.one_line runs/demo

test: .venv/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Scripts with the stock loader and with FixedLoader, on one process and on two.
TWINS ?= 500
twins: .venv/installed-test
	rm -rf runs/twins
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.twins 0 $(TWINS) runs/twins
	$(BIN)/torchrun --standalone --nproc-per-node 2 -m tests.twins 0 $(TWINS) runs/twins
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.twins.datasets 0 1000

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

# This one installs nothing: it runs in the environment that is active.
check-gpu:
	$(PYTHON) -m tests.devices.check_gpu $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable ".[$*]"
	@touch $@ .venv/installed
