# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BUILDER ?= docker
CUDA ?= cuda13
BIN := $(VENV)/bin
KERNELS := kernels/cpu
CXX_SOURCES := $(wildcard kernels/*/*.* kernels/*/*/* tests/cpu/*.cpp tests/virtual_gpu/interpreter/*)
IN_PARALLEL := -q -n auto --dist worksteal
COMMA := ,
GPU_VENV := .venv-$(CUDA)
SOURCES := pyproject.toml CMakeLists.txt $(wildcard $(KERNELS)/*.* $(KERNELS)/*/*)
PYTHONS ?= $(PYTHON)
ZIG = $(shell $(BIN)/python -c "import ziglang; print(ziglang.__path__[0])")/zig c++ -target
MACHINE := $(shell uname -m)

.PHONY: demo test test-all test-slow test-oldest-cupy test-torch-versions lint \
	bench bench-quick bench-counts bench-suite \
	gpu-environment gpu-report test-packaging test-aarch64 test-clang \
	docs docs-pictures wheels test-windows build-macos test-docker lint-workflows \
	sanitize sanitize-address sanitize-threads
.PRECIOUS: $(VENV)/.with-% $(VENV)/.tools-%

demo: $(VENV)/.with-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test-quick $(VENV)/.with-nvrtc
	$(BIN)/python -m pytest $(IN_PARALLEL) --quick $(ARGS)

test-all: $(VENV)/.with-test $(VENV)/.with-nvrtc $(VENV)/.with-dattri $(VENV)/.with-faiss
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

docs: $(VENV)/.with-demo $(VENV)/.tools-docs
	rm -rf docs/reference/generated
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env docs build/docs

docs-pictures: $(VENV)/.with-test-quick
	$(BIN)/python -m tests.pages docs/guides/tutorial.md docs/pictures

bench: $(VENV)/.with-bench $(VENV)/.with-dattri $(VENV)/.with-faiss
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

gpu-report: gpu-environment
	$(GPU_VENV)/bin/python benchmarks/gpu-report results/gpu $(ARGS)

test-packaging: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --cpu tests/packaging_checks.py $(ARGS)

# One wheel for each of PYTHONS, in dist/. Zig's Clang links an old glibc, so no manylinux image is needed.
wheels: $(VENV)/.with-test-quick $(VENV)/.tools-wheels
	rm -rf build/wheels
	for python in $(PYTHONS); do \
		CXX="$(ZIG) $(MACHINE)-linux-gnu.2.28" $(BIN)/python -m pip --python "$$(command -v $$python)" \
			wheel -q --no-deps -w build/wheels -Cwheel.py-api=cp312 -Ccmake.define.FASTJL_REQUIRE_KERNELS=ON . \
		|| exit; \
	done
	auditwheel repair --plat manylinux_2_28_$(MACHINE) --only-plat -w dist build/wheels/*.whl
	PYTHONS="$(PYTHONS)" $(BIN)/python -m pytest -q --cpu tests/wheel_checks.py $(ARGS)

# Needs actionlint and shellcheck. cibuildwheel checks its own settings as it lists the builds.
lint-workflows: $(VENV)/.tools-wheels
	actionlint
	shellcheck docker/check.sh .ci/run
	for platform in linux macos windows; do cibuildwheel --platform $$platform --print-build-identifiers || exit; done

test-docker:
	docker/check.sh $(BUILDER)

# Editable, so that the checkout's own fastjl/ finds the compiled extension. The stem is one extra,
# or several with commas between them.
$(VENV)/.with-%: $(SOURCES) | $(VENV)/.ready
	$(BIN)/python -m pip install -q --no-build-isolation -Cbuild-dir=build/$(notdir $(VENV)) -e ".[$*]"
	$(BIN)/python -c "import fastjl._native" || (echo "a C++17 compiler is needed" && false)
	touch $@ $(addprefix $(VENV)/.with-,$(subst $(COMMA), ,$*))

# Tools that users never need are dependency groups, not extras.
$(VENV)/.tools-%: pyproject.toml | $(VENV)/.ready
	$(BIN)/python -m pip install -q "pip>=25.1"
	$(BIN)/python -m pip install -q --group $*
	touch $@

$(VENV)/.ready:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=23.1" scikit-build-core nanobind cmake ninja "setuptools>=70.1"
	touch $@

export PATH := $(abspath $(BIN)):$(PATH)

CONFIGURE := cmake -S . -G Ninja -DPython_EXECUTABLE=$(abspath $(BIN))/python \
	-Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)

# Builds tests/cpu/self_check.cpp in build/$(1), with the CMake options $(2).
self_check = cmake -S . -B build/$(1) -G Ninja -DFASTJL_SELF_CHECK=ON $(2) && cmake --build build/$(1)
cross = -DCMAKE_SYSTEM_NAME=$(1) -DCMAKE_BUILD_TYPE=Release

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

sanitize-threads: | $(VENV)/.ready
	$(call self_check,threads,-DCMAKE_CXX_FLAGS="-O1 -g1 -fsanitize=thread")
	TSAN_OPTIONS=halt_on_error=1 build/threads/self_check

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-aarch64: | $(VENV)/.ready
	$(call self_check,aarch64,$(call cross,Linux) -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_EXE_LINKER_FLAGS=-static)
	qemu-aarch64 build/aarch64/self_check

# Needs Debian's wine. Its prefix stays out of the checkout: it links to /, and building an sdist follows links.
test-windows: $(VENV)/.tools-wheels
	CXX="$(ZIG) x86_64-windows-gnu" $(call self_check,windows,$(call cross,Windows))
	export WINEPREFIX=$$(mktemp -d) WINEDEBUG=-all; trap 'wineserver -w; rm -rf "$$WINEPREFIX"' EXIT; \
		wine build/windows/self_check.exe

# It only compiles and links, since nothing here can run the result.
build-macos: $(VENV)/.tools-wheels
	CXX="$(ZIG) aarch64-macos" $(call self_check,macos,$(call cross,Darwin) -DCMAKE_INSTALL_NAME_TOOL=/bin/false)
