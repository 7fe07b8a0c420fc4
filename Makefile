PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PINS ?=
MARKS ?= not (slow or single or thorough)
PYTEST_ARGS ?= -n 2 --dist worksteal
COMPILER_FLAGS ?= --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true \
	--xla_cpu_parallel_codegen_split_count=1 $(OLD_EMITTERS)
# XLA's older code generator compiles sooner, but a JAX that no longer has it aborts on the flag.
OLD_EMITTERS = $(shell flag=--xla_cpu_use_fusion_emitters=false; \
	XLA_FLAGS=$$flag $(BIN)/python -c "import jax; jax.devices()" 2>/dev/null && echo $$flag)
STUDIES := surface cylinder spiral burgers wake tune_tangents neural_decoder \
	inverse_problem
BENCHMARKS := nldeim simpqr deim waits tangents league extrapolation fit tracking failures scaling patches greedy rom
QUICK := tests/io tests/storage tests/linalg tests/sensing/selection/test_secants.py tests/factor/test_deim.py \
	tests/factor/test_path.py tests/test_package.py

.PHONY: demo docs pictures test test-quick test-thorough test-slow test-exact test-single test-accelerator test-accelerator-sizes test-cuda-compile lint experiments benchmarks benchmark-foreign test-newest test-oldest

demo: $(VENV)/.package
	$(BIN)/jaxdeim demo

# Most of the time goes into compiling, so the workers share programs and leave them unoptimised.
# XLA takes flags that start with a space for a file name, hence the strip.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 \
	XLA_FLAGS="$(strip $(COMPILER_FLAGS) $(XLA_FLAGS))" $(BIN)/pytest -m "$(MARKS)" $(PYTEST_ARGS)

test-quick:
	$(MAKE) test PYTEST_ARGS="$(PYTEST_ARGS) $(QUICK)"

test-thorough:
	$(MAKE) test MARKS="thorough and not slow"

test-slow:
	$(MAKE) test MARKS=slow

# Optimised code rounds differently, which exact pivots must survive.
test-exact:
	$(MAKE) test COMPILER_FLAGS= MARKS=exact

test-single:
	$(MAKE) test COMPILER_FLAGS= MARKS=single
	$(MAKE) test-accelerator-sizes COMPILER_FLAGS= MARKS=single

# EXTRA is that of the device: cuda, cuda12 or tpu. One process at a time may hold a TPU.
EXTRA ?= cuda
CORE := $(addprefix tests/,test_single_precision.py factor linalg tangents embedding rom)
test-accelerator: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRA)]"
	$(BIN)/python -c "import jax; assert jax.default_backend() != 'cpu', 'JAX finds no accelerator.'"
	$(BIN)/jaxdeim bench --large --json bench.json; status=$$?; \
	$(MAKE) test COMPILER_FLAGS= MARKS="not slow" PYTEST_ARGS="$(CORE)" && exit $$status

test-accelerator-sizes:
	$(MAKE) test PYTEST_ARGS="$(PYTEST_ARGS) --accelerator-sizes"

# XLA's CUDA compiler needs no GPU. Its plugin must match JAX exactly, so it gets its own folder.
CUDA_JAX := 0.10.2
CUDA_PINS := $(addsuffix ==$(CUDA_JAX),jax jaxlib jax-cuda12-pjrt jax-cuda12-plugin)
test-cuda-compile: .venv-cuda/.compiler
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=3 .venv-cuda/bin/pytest --noconftest -s -q tests/test_cuda_compile.py

.venv-cuda/.compiler: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet $(CUDA_PINS) nvidia-cuda-nvcc-cu12 pytest --editable .
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: $(VENV)/.dev
	$(BIN)/pytest tests/test_docs.py -k "idea or tutorials" --pictures=docs/images

experiments: $(VENV)/.dev
	set -e; for name in $(STUDIES); do $(BIN)/python -m experiments.$$name; done

benchmarks: $(VENV)/.dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmarks.$$name; done

# Other people's solvers bring many packages, so they get an environment of their own.
# XLB 0.3.1 imports a name that later releases of Warp have dropped.
FOREIGN := jax-cfd==0.2.1 exponax==0.2.0 xlb==0.3.1 "warp-lang<1.11" scikit-fem==12.0.2
benchmark-foreign: .venv-foreign/.solvers
	.venv-foreign/bin/python -m experiments.benchmarks.foreign --estimates 10
	.venv-foreign/bin/python -m experiments.benchmarks.estimates

.venv-foreign/.solvers: pyproject.toml
	$(PYTHON) -m venv .venv-foreign
	.venv-foreign/bin/python -m pip install --quiet $(FOREIGN) --editable ".[plot]"
	touch $@

# The newest JAX needs Python 3.12 or later: name one with NEW_PYTHON if this finds none.
NEW_PYTHON ?= $(shell for p in python3.14 python3.13 python3.12; do \
	$$p -c '' 2>/dev/null && echo $$p && break; done)
test-newest:
	@test -n "$(NEW_PYTHON)" || { echo "Set NEW_PYTHON to a Python 3.12 or later."; exit 1; }
	$(MAKE) test PYTHON=$(NEW_PYTHON) VENV=.venv-newest PINS="--upgrade jax" COMPILER_FLAGS= MARKS="not slow"

OLDEST_JAX := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)" MARKS="not slow"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]" $(PINS)
	touch $@
