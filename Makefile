PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench check-gpu

demo: .venv/installed
	$(BIN)/python -m fmgd_torch.paper.demo_one_line runs/demo

test: .venv/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

check-gpu: .venv/installed-test
	$(BIN)/python -m tests.devices.check_gpu

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable ".[$*]"
	@touch $@ .venv/installed
