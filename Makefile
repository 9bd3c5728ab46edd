PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
PIP := "$(BIN)/python" -m pip install --quiet
RUN := "$(BIN)/python" -m

.PHONY: demo test test-method test-slow test-newest lint calibrate bench bench-scaling bench-ranks two-hosts paper notebooks docs

demo: .venv/.library
	$(RUN) examples.demo

test: lint .venv/.mpi
	$(RUN) pytest -n 2 --dist loadfile

# The slow tests that hold the paper, each route to log C, each safeguard and the example family.
test-method: .venv/.mpi
	$(RUN) pytest -n 2 --dist loadfile -m "slow and method"

test-slow: .venv/.mpi
	$(RUN) pytest -n 2 --dist loadfile -m slow

# The same tests, on a newer Python, with the newest release of every dependency.
NEWEST ?= python3.13
test-newest:
	test -x .venv/newest/bin/python || $(NEWEST) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet "pip>=25.1"
	.venv/newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager \
		--editable ".[plot,formats]" --group test
	.venv/newest/bin/python -m pytest -n 2 --dist loadfile

lint: .venv/.tools
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	"$(BIN)/lint-imports" --no-cache

calibrate: .venv/.library
	$(RUN) benchmarks.calibrate
	$(RUN) benchmarks.routes
	$(RUN) benchmarks.coverage
	$(RUN) benchmarks.errors
	$(RUN) benchmarks.selection
	$(RUN) benchmarks.mixed_selection

# CASES lists case folders. Without it, the data is simulated and the scaling runs follow.
bench: .venv/.tools
	$(RUN) benchmarks.compare $(CASES)
	$(RUN) benchmarks.pairs $(if $(CASES),--cases $(dir $(firstword $(CASES:/=))))
	$(if $(CASES),,$(RUN) benchmarks.loops)
	$(if $(CASES),,$(RUN) benchmarks.tricks)
	$(if $(CASES),,$(RUN) benchmarks.control_variates)
	$(if $(CASES),,$(RUN) benchmarks.scaling)

bench-scaling: .venv/.tools
	$(RUN) benchmarks.scaling
	$(RUN) benchmarks.large_labels

bench-ranks: .venv/.mpi
	$(RUN) benchmarks.ranks

two-hosts: .venv/.mpi
	bash benchmarks/two_hosts.sh

paper: .venv/.library
	$(RUN) benchmarks.paper

# With SAVE=1, the notebooks keep their new output, which the manual then shows.
notebooks: .venv/.tools
	$(PIP) --group notebooks
	$(RUN) examples.run_notebooks notebooks/*.ipynb $(if $(SAVE),--save)

docs: .venv/.library
	$(PIP) --editable ".[plot]" --group docs
	$(RUN) sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

.venv/.library: pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv .venv
	$(PIP) "pip>=25.1"
	$(PIP) --editable .
	touch $@

.venv/.tools: .venv/.library
	$(PIP) --editable ".[plot,formats]" --group test
	touch $@

# mpi4jax builds from source. An empty CUDA_PATH keeps a stray nvcc out of it.
.venv/.mpi: .venv/.tools
ifneq ($(shell command -v c++),)
	$(PIP) --group mpi-build
	mkdir -p .venv/no-cuda
	CUDA_PATH="$(CURDIR)/.venv/no-cuda" $(PIP) --no-build-isolation "mpi4jax>=0.9.1"
	touch $@
else
	@echo "No C++ compiler was found, so mpi4jax is not built and the MPI tests will be skipped."
endif
