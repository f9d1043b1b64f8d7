cmake_minimum_required(VERSION 3.18...4.0)
project(fastjl LANGUAGES NONE)

install(DIRECTORY kernels/cuda/ DESTINATION fastjl/backends/cuda/sources)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
endif()
if(NOT CMAKE_CXX_COMPILER OR MSVC OR NOT Python_Development.Module_FOUND)
  message(WARNING "No GCC or Clang with Python headers: fastjl will run on NumPy alone.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

include_directories(kernels/cpu)
nanobind_add_module(_native NOMINSIZE kernels/cpu/bindings/module.cpp kernels/cpu/common/sampling_plan.cpp
                    kernels/cpu/common/runtime.cpp kernels/cpu/sketch/plan.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_instruction_set name)
  add_library(${name} OBJECT kernels/cpu/target.cpp)
  target_compile_definitions(${name} PRIVATE TARGET=${name})
  target_compile_options(${name} PRIVATE -Wall -Wextra -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2_flags -mavx2 -mfma -mbmi2 -mf16c)
  add_instruction_set(avx2 ${avx2_flags})
  add_instruction_set(avx512 ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  target_compile_definitions(_native PRIVATE FASTJL_X86_TARGETS)
endif()

install(TARGETS _native LIBRARY DESTINATION fastjl)
