# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
CSRC := $(wildcard torchpersp/backends/cpu/csrc/*.* torchpersp/backends/cpu/csrc/*/*.*)
TEST_CSRC := tests/backends/runner.cpp $(wildcard tests/emulator/*.h tests/emulator/*.cpp)
BUILD_INPUTS := pyproject.toml CMakeLists.txt cmake/zig.cmake torchpersp/_version.py torchpersp/base/constants.py $(CSRC)
TESTS := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal
PROPERTIES := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet tests/backends/test_cpu_properties.py
BUILD := MAKEFLAGS=--no-print-directory cmake --build
WHEELS := $(abspath $(VENV))/wheels
WHEEL := $(WHEELS)/*.whl
# pip builds in a new environment each time, so without ccache every build compiles everything.
WITH_KERNELS := TORCHPERSP_REQUIRE_KERNELS=1 CMAKE_CXX_COMPILER_LAUNCHER=$(shell command -v ccache)
RUNNER := cmake -DTORCHPERSP_PYTHON=OFF --log-level=WARNING -S .

.PHONY: demo test test-compiled quick spoil lint format docs bench bench-align bench-matches bench-learning sanitize neon check-install
.PHONY: .sanitize-runner .neon-runner compat compat-newest .oldest-torch .newest-torch .macos $(WHEELS) gpu gpu-offline
.PHONY: gpu-emulated gpu-costs bench-pairs windows

demo: $(VENV)/.package  ## the main job; pass your own images with ARGS="..."
	$(BIN)/python examples/learn_corners.py $(ARGS)

test: $(VENV)/.dev
	$(TESTS) -m "not triton and not compiled" $(ARGS)

test-compiled: $(VENV)/.dev  ## every function through torch.compile and torch.export
	$(TESTS) -m "compiled$(WITHOUT:%= and not %)" $(ARGS)

gpu-emulated: $(VENV)/.dev  ## the GPU kernels' tests, compiled and then executed on the CPU
	$(TESTS) -m "triton$(WITHOUT:%= and not %)" $(ARGS)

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
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.accuracy

bench-align: $(VENV)/.dev  ## DATA is a folder that holds the Oxford sequences graf and boat
	$(BIN)/python -m benchmarks.alignment $(or $(DATA),../shared/data) $(ARGS)

bench-pairs: $(VENV)/.dev  ## DATA is a folder of pairs of pictures; benchmarks/pairs.py has the format
	$(BIN)/python -m benchmarks.pairs $(or $(DATA),../shared/data/pairs)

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

compat: compat-newest .oldest-torch .triton-3.6  ## other versions of torch and Triton, and macOS

compat-newest: .newest-torch .triton-3.9 .macos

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
	ZIG_PYTHON=$(abspath $(BIN)/python) $(BUILD) build/macos --target neon >/dev/null

windows:  ## the quick tests on Windows' Python and torch; needs wine and micromamba
	bash .ci/check-windows $(abspath $(VENV))-windows

$(WHEELS): $(VENV)/.dev
	rm -rf $@
	$(WITH_KERNELS) $(BIN)/pip wheel --quiet --no-deps --wheel-dir $@ .

gpu: $(VENV)/.dev  ## the device tests and the benchmark, for a machine with a GPU
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch sees no GPU')"
	$(BIN)/pytest -m triton
	$(BIN)/python -m benchmarks.gpu

gpu-offline:  ## the same in short, with the torch and Triton that PYTHON has; it installs nothing
	$(PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch sees no GPU')"
	PYTHONPATH=. $(PYTHON) tests/on_device.py
	$(PYTHON) -m benchmarks.gpu

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: constraints.txt $(BUILD_INPUTS) | $(BIN)/pip
	@echo "Installing torch and compiling the kernels; this takes a few minutes the first time."
	$(PIP) --editable ".[examples]"
	touch $@

$(VENV)/.dev: requirements-dev.txt constraints.txt $(BUILD_INPUTS) | $(BIN)/pip
	$(WITH_KERNELS) $(PIP) --requirement requirements-dev.txt --editable ".[examples]"
	$(PIP) --no-deps torchvision
	$(BIN)/python -c "import torchvision" 2>/dev/null || { $(BIN)/pip uninstall --quiet --yes torchvision; \
		echo "torchvision does not load beside this build of torch; make compat runs its tests."; }
	touch $(VENV)/.package $@
