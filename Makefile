# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda13
BIN := $(VENV)/bin
KERNELS := kernels/cpu
CXX_SOURCES := $(wildcard kernels/*/*.* kernels/*/*/* tests/cpu/*.cpp tests/virtual_gpu/interpreter/*)
IN_PARALLEL := -q -n auto --dist worksteal
COMMA := ,
GPU_VENV := .venv-$(CUDA)
SOURCES := pyproject.toml CMakeLists.txt $(wildcard $(KERNELS)/*.* $(KERNELS)/*/*)

.PHONY: demo test test-all test-slow test-oldest-cupy test-torch-versions lint \
	bench bench-quick bench-counts bench-suite \
	gpu-environment test-gpu bench-gpu test-packaging test-aarch64 test-clang \
	sanitize sanitize-address sanitize-threads
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test-quick $(VENV)/.with-nvrtc
	$(BIN)/python -m pytest $(IN_PARALLEL) --quick $(ARGS)

test-all: $(VENV)/.with-test $(VENV)/.with-nvrtc $(VENV)/.with-dattri
	$(BIN)/python -m pytest $(IN_PARALLEL) $(ARGS)

test-slow: $(VENV)/.with-test $(VENV)/.with-nvrtc
	$(BIN)/python -m pytest $(IN_PARALLEL) -m slow $(ARGS)

test-oldest-cupy: | $(VENV)/.ready
	$(BIN)/python -m tests.oldest_cupy $(IN_PARALLEL) $(ARGS)

test-torch-versions: $(VENV)/.with-test-quick
	$(BIN)/python -m tests.torch_versions $(IN_PARALLEL) $(ARGS)

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-bench $(VENV)/.with-dattri
	$(BIN)/python -m benchmarks $(ARGS)

bench-quick:
	$(MAKE) bench ARGS="--quick $(ARGS)"

bench-counts: $(VENV)/.with-test $(VENV)/.with-nvrtc
	$(BIN)/python -m benchmarks --device virtual $(ARGS)

bench-suite: $(VENV)/.with-bench
	$(BIN)/python -m pytest -q -s benchmarks/test_speed.py $(ARGS)

# Apart from .venv, whose CuPy and torch may not match the driver. One pip command installs both,
# so that they agree on CUDA's libraries.
gpu-environment:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/.with-test-$(CUDA)

test-gpu: gpu-environment
	$(GPU_VENV)/bin/python -m pytest -q --gpu $(ARGS)

bench-gpu: gpu-environment
	$(GPU_VENV)/bin/python -m benchmarks --device cuda $(ARGS)

test-packaging: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --cpu tests/packaging_checks.py $(ARGS)

# Editable, so that the checkout's own fastjl/ finds the compiled extension. The stem is one extra,
# or several with commas between them.
$(VENV)/.with-%: $(SOURCES) | $(VENV)/.ready
	$(BIN)/python -m pip install -q --no-build-isolation -Cbuild-dir=build/$(notdir $(VENV)) -e ".[$*]"
	$(BIN)/python -c "import fastjl._native" || (echo "a C++17 compiler is needed" && false)
	touch $@ $(addprefix $(VENV)/.with-,$(subst $(COMMA), ,$*))

$(VENV)/.ready:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=23.1" scikit-build-core nanobind cmake ninja "setuptools>=70.1"
	touch $@

export PATH := $(abspath $(BIN)):$(PATH)

SELF_CHECK := -std=c++17 -pthread -fno-math-errno -DTARGET=baseline -I$(KERNELS) \
	tests/cpu/self_check.cpp $(KERNELS)/target.cpp $(filter-out %/module.cpp,$(wildcard $(KERNELS)/*/*.cpp))

CONFIGURE := cmake -S . -G Ninja -DPython_EXECUTABLE=$(abspath $(BIN))/python \
	-Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)

test-clang: $(VENV)/.with-test
	$(CONFIGURE) -B build/clang -DCMAKE_CXX_COMPILER=clang++ -DCMAKE_BUILD_TYPE=Release
	cmake --build build/clang
	$(BIN)/python tests/cpu/with_extension.py build/clang $(ARGS)

sanitize: sanitize-address sanitize-threads

sanitize-address: $(VENV)/.with-test
	$(CONFIGURE) -B build/asan \
		-DCMAKE_CXX_FLAGS="-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all"
	cmake --build build/asan
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(BIN)/python tests/cpu/with_extension.py build/asan $(ARGS)

sanitize-threads:
	mkdir -p build
	$(CXX) -O1 -g1 -fsanitize=thread $(SELF_CHECK) -o build/self-check-threads
	TSAN_OPTIONS=halt_on_error=1 build/self-check-threads

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-aarch64:
	mkdir -p build
	aarch64-linux-gnu-g++ -O3 -static $(SELF_CHECK) -o build/self-check-aarch64
	qemu-aarch64 build/self-check-aarch64
