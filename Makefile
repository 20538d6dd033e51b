# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
CSRC := $(wildcard $(addprefix torchpersp/backends/cpu/csrc/,*.* */*.* */*/*.*))
TEST_CSRC := tests/backends/runner.cpp $(wildcard tests/emulator/*.h tests/emulator/*.cpp)
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard cmake/*) $(CSRC) torchpersp/_version.py \
	torchpersp/base/constants.py torchpersp/base/motions.py $(wildcard torchpersp/backends/operators/*.py)
TESTS := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal
PROPERTIES := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet tests/backends/test_cpu_properties.py
BUILD := MAKEFLAGS=--no-print-directory cmake --build
WHEELS := $(abspath $(VENV))/wheels
WHEEL := $(WHEELS)/*.whl
# With the build's tools in $(VENV), pip keeps build/ and compiles only the files that changed.
IN_PLACE := PATH="$(abspath $(BIN)):$$PATH"
RUNNER := cmake -DTORCHPERSP_PYTHON=OFF --log-level=WARNING -S .

.PHONY: demo test test-compiled quick spoil lint format docs bench bench-align bench-matches bench-learning sanitize neon check-install
.PHONY: .sanitize-runner .neon-runner compat .oldest-torch .newest-torch .macos $(WHEELS) gpu
.PHONY: gpu-emulated gpu-costs bench-pairs bench-claims windows old-processor workflows devices

demo: $(VENV)/.package  ## the main job; pass your own images with ARGS="..."
	$(BIN)/python examples/learn_corners.py $(ARGS)

test: $(VENV)/.dev
	$(TESTS) -m "not triton and not compiled" $(ARGS)

test-compiled: $(VENV)/.dev  ## every function through torch.compile and torch.export
	$(TESTS) -m "compiled$(WITHOUT:%= and not %)" $(ARGS)

# The emulator executes PTX, so the machine code need not be optimised.
gpu-emulated: $(VENV)/.dev  ## the GPU kernels' tests, compiled and then executed on the CPU
	DISABLE_PTXAS_OPT=1 $(TESTS) -m "triton$(WITHOUT:%= and not %)" $(ARGS)

devices: $(VENV)/.dev  ## the routes that a GPU takes, on stand-ins for "cuda" and "mps"
	STAND_IN=cuda DISABLE_PTXAS_OPT=1 OMP_NUM_THREADS=1 $(BIN)/pytest --quiet tests/devices -m "$(WITHOUT:%=not %)" $(ARGS)
	STAND_IN=mps OMP_NUM_THREADS=1 $(BIN)/pytest --quiet tests/devices -m "$(WITHOUT:%=not %)" $(ARGS)

gpu-costs: $(VENV)/.dev  ## counts what those kernels execute, and times the host
	PYTHONPATH=tests $(BIN)/python -m emulator.costs
	PYTHONPATH=tests $(BIN)/python -m emulator.host_time

quick: $(VENV)/.dev  ## all but the slow tests
	$(TESTS) -m "not slow" $(ARGS)

spoil: $(VENV)/.dev  ## breaks each kernel in turn, and checks that its tests fail
	OMP_NUM_THREADS=1 $(BIN)/python tests/spoil.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(filter-out %.py,$(CSRC)) $(TEST_CSRC)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: $(VENV)/.dev  ## and writes the API page from the docstrings
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(filter-out %.py,$(CSRC)) $(TEST_CSRC)
	$(BIN)/python docs/write_api.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python -m benchmarks.exported
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.accuracy

bench-align: $(VENV)/.dev  ## DATA is a folder that holds the Oxford sequences graf and boat
	$(BIN)/python -m benchmarks.alignment $(or $(DATA),../shared/data) $(ARGS)

bench-pairs: $(VENV)/.dev  ## DATA is a folder of pairs of pictures; benchmarks/pairs.py has the format
	$(BIN)/python -m benchmarks.pairs $(or $(DATA),../shared/data/pairs)

bench-claims: $(VENV)/.dev  ## DATA is a folder that holds pairs/ and courtyard/
	$(BIN)/python -m benchmarks.claims $(or $(DATA),../shared/data)

bench-matches: $(VENV)/.dev  ## DATA is a folder of sets of matches; benchmarks/matches.py has the format
	$(BIN)/python -m benchmarks.matches $(or $(DATA),../shared/data/matches)

bench-learning: $(VENV)/.dev  ## which head and which optimiser learn best
	$(BIN)/python -m benchmarks.optimisers
	$(BIN)/python -m benchmarks.heads

sanitize: $(VENV)/.dev .sanitize-runner  ## the property tests under AddressSanitizer and UBSan; needs cmake
	TORCHPERSP_RUNNER=build/sanitize/runner $(PROPERTIES)

.sanitize-runner:
	$(RUNNER) -B build/sanitize -DTORCHPERSP_SANITIZE=ON
	$(BUILD) build/sanitize

neon: $(VENV)/.dev .neon-runner  ## the property tests on emulated Arm; needs cmake, g++-aarch64-linux-gnu, qemu-user
	TORCHPERSP_RUNNER="qemu-aarch64 build/neon/runner" $(PROPERTIES)

.neon-runner:
	$(RUNNER) -B build/neon -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_EXE_LINKER_FLAGS=-static
	$(BUILD) build/neon

check-install: $(WHEELS)  ## installs the package elsewhere, with and without a compiler
	bash .ci/check-install $(abspath $(BIN)/python) $(WHEEL)

compat: .newest-torch .oldest-torch .triton-3.6 .triton-3.9 .macos  ## other versions of torch and Triton, and macOS

.oldest-torch: $(WHEELS)
	bash .ci/check-torch $(abspath $(BIN)/python) $(WHEEL) "not cpu_properties" torch==2.10.0 torchvision==0.25.0

.newest-torch: $(WHEELS)
	bash .ci/check-torch $(abspath $(BIN)/python) $(WHEEL) "not baseline" torch==2.14.1 torchvision==0.29.1

.triton-%: $(VENV)/.dev
	$(PIP) --no-deps --upgrade --target $(VENV)/triton-$* "triton==$*.*"
	PYTHONPATH=$(VENV)/triton-$* $(BIN)/pytest --quiet tests/backends/test_triton_front_end.py
	rm -r $(VENV)/triton-$*

.macos: $(VENV)/.dev
	$(PIP) ziglang==0.17.1
	ZIG_PYTHON=$(abspath $(BIN)/python) CXX=$(abspath .ci/zig-c++) $(RUNNER) -B build/macos \
		-DCMAKE_SYSTEM_NAME=Generic -DCMAKE_SYSTEM_PROCESSOR=arm64 -DCMAKE_CXX_COMPILER_WORKS=ON
	ZIG_PYTHON=$(abspath $(BIN)/python) $(BUILD) build/macos --target neon neon_double >/dev/null

old-processor: $(VENV)/.dev  ## kernels for AVX2 on an emulated processor without it; needs cmake, qemu-user
	bash .ci/check-old-processor $(abspath $(BIN)/python)

workflows:  ## checks the GitHub workflow; needs micromamba
	micromamba create --quiet --yes --prefix $(abspath $(VENV))-actionlint --channel conda-forge actionlint
	$(abspath $(VENV))-actionlint/bin/actionlint

windows:  ## the quick tests on Windows' Python and torch; needs wine and micromamba
	bash .ci/check-windows $(abspath $(VENV))-windows

$(WHEELS): $(VENV)/.dev
	rm -rf $@
	$(IN_PLACE) $(BIN)/pip wheel --quiet --no-build-isolation --no-deps --wheel-dir $@ .

gpu: $(VENV)/.dev  ## all the kernels' tests and the benchmark, for a machine with a GPU
	$(BIN)/python tests/on_device.py --seconds 3600
	$(TESTS) -m triton
	$(BIN)/python -m benchmarks.gpu --seconds 3600

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.tools: pyproject.toml | $(BIN)/pip
	$(PIP) "scikit-build-core>=1.2" "nanobind<4" cmake ninja
	touch $@

$(VENV)/.package: $(VENV)/.tools constraints.txt $(BUILD_INPUTS)
	@echo "Installing torch and compiling the kernels; this takes a few minutes the first time."
	$(IN_PLACE) $(PIP) --no-build-isolation --editable ".[examples]"
	touch $@

$(VENV)/.test-tools: requirements-dev.txt constraints.txt | $(VENV)/.package
	$(PIP) --requirement requirements-dev.txt
	$(PIP) --no-deps torchvision
	$(BIN)/python -c "import torchvision" 2>/dev/null || { $(BIN)/pip uninstall --quiet --yes torchvision; \
		echo "torchvision does not load beside this build of torch; make compat runs its tests."; }
	touch $@

$(VENV)/.dev: $(VENV)/.package $(VENV)/.test-tools
	@$(BIN)/python -c "import torchpersp as tp; tp.use_backend('cpu').__enter__()" || { \
		echo "The tests need the C++ kernels. To see why they were not built: $(BIN)/pip install -v -e ."; \
		rm $(VENV)/.package; false; }
	touch $@
