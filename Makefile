PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
export RSCRIPT ?= $(or $(abspath $(wildcard .venv/r/bin/Rscript)),Rscript)
CHOLMOD_HEADERS := $(wildcard $(addsuffix /cholmod.h,/usr/include/suitesparse /usr/local/include/suitesparse))

.PHONY: setup demo site examples test integration lint r validate bench benchmark

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt $(CHOLMOD_HEADERS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
ifneq ($(CHOLMOD_HEADERS),)
	$(INSTALL) --editable '.[cholmod]' || echo "scikit-sparse did not build, so SciPy will do the sparse factorisations."
endif
	$(BIN)/python -m compileall -q distsens
	touch $@

demo: setup
	rm -rf runs/demo
	$(BIN)/distsens run jobs/demo.toml --workers 2 --out runs/demo
	$(BIN)/distsens report runs/demo

site: setup
	$(BIN)/mkdocs build

examples: setup
	$(BIN)/python -m tests.manual.examples .
	$(BIN)/python -m tests.r.worked

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile

integration: setup
	$(BIN)/pytest -m 'integration and not validate' --numprocesses 2 --dist loadfile

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

r: setup
	.ci/r

validate: setup
	$(BIN)/pytest -m validate --numprocesses 2 --dist worksteal --verbose -rfP

bench: setup
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python benchmarks/bench.py $(if $(DATA),--data $(DATA))
	$(BIN)/python -m benchmarks.against_numpyro
	$(BIN)/python benchmarks/kernel.py
	$(BIN)/python benchmarks/gradient.py . "crossed 100,000" "slopes 20,000" "choice 3,000"

benchmark: setup
	$(BIN)/python benchmarks/workers.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/dispatch.py
	$(BIN)/python benchmarks/shards.py
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/sensitivity.py
	$(BIN)/python benchmarks/comparison.py
