cmake_minimum_required(VERSION 3.20...3.31)
if(CMAKE_HOST_WIN32 AND SKBUILD AND NOT DEFINED ENV{CXX})
  include(cmake/zig.cmake)
endif()
project(torchpersp LANGUAGES CXX)

option(TORCHPERSP_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(TORCHPERSP_PYTHON "Build the Python module; if off, the kernels' stand-alone runner" ON)

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The kernels use the vector extensions of GCC and Clang.")
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)  # a target that is built as one file has no second
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(source torchpersp/backends/cpu/csrc)

if(TORCHPERSP_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

# One build of the kernels for each instruction set; dispatch.h chooses at run time.
if(CMAKE_OSX_ARCHITECTURES)
  set(processor ${CMAKE_OSX_ARCHITECTURES})
else()
  set(processor ${CMAKE_SYSTEM_PROCESSOR})
endif()
if(processor MATCHES "^(x86_64|AMD64|amd64)$")
  set(instruction_sets baseline avx2)
  # A build from source is for this machine, which would never run the other set.
  if(NOT CMAKE_CROSSCOMPILING AND NOT "$ENV{TORCHPERSP_PORTABLE}")
    include(cmake/native_set.cmake)
  endif()
elseif(processor MATCHES "^(aarch64|arm64|ARM64)$")
  set(instruction_sets neon)
else()
  set(instruction_sets baseline)
endif()
set(avx2_flags -mavx2 -mfma -mbmi -mbmi2)
# Sets to build with little optimisation, for tests: the same results, in less time to compile.
set(quick_sets $ENV{TORCHPERSP_QUICK_SETS})

if(TORCHPERSP_PYTHON)
  set(headers Development.Module ${SKBUILD_SABI_COMPONENT})
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter ${headers})

# The numbers that the backends share, and each operator's fields, have one definition, in Python.
file(GLOB declarations CONFIGURE_DEPENDS ${source}/write_header.py torchpersp/base/constants.py
  torchpersp/base/motions.py torchpersp/backends/operators/*.py ${source}/api.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${declarations})
execute_process(COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_SOURCE_DIR}/${source}/write_header.py
  OUTPUT_VARIABLE text COMMAND_ERROR_IS_FATAL ANY)
file(CONFIGURE OUTPUT generated/declared.h CONTENT "@text@")
include_directories(${source} ${CMAKE_CURRENT_BINARY_DIR}/generated)

list(TRANSFORM instruction_sets PREPEND HAS_ OUTPUT_VARIABLE built_sets)
string(TOUPPER "${built_sets}" built_sets)

# The kernels over pixels are most of the build. They are compiled apart for float and for double.
file(GLOB on_pixels CONFIGURE_DEPENDS ${source}/warp/consumers/sample_*.cpp
  ${source}/warp/consumers/photometric.cpp ${source}/warp/window.cpp ${source}/align/refine.cpp
  ${source}/align/assess.cpp ${source}/warp/consumers/reduce_views.cpp)
file(GLOB kernels CONFIGURE_DEPENDS ${source}/*/*.cpp ${source}/*/*/*.cpp)

# Further arguments are the compiler's flags.
function(add_kernels name set sources)
  add_library(${name} OBJECT ${sources})
  target_compile_definitions(${name} PRIVATE INSTRUCTION_SET=${set})
  # Only the multiply-adds that the source asks for: exact results depend on where rounding happens.
  set(flags -ffp-contract=off -fno-math-errno -fno-trapping-math -fno-strict-aliasing
    ${${set}_flags} ${ARGN})
  if(TORCHPERSP_SANITIZE OR set IN_LIST quick_sets)
    list(APPEND flags -Og -DQUICK_BUILD)
  endif()
  if(MSVC)  # clang-cl
    list(TRANSFORM flags PREPEND /clang:)
  else()
    list(APPEND flags -Wall $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
  endif()
  target_compile_options(${name} PRIVATE ${flags})
  set(libraries ${libraries} ${name} PARENT_SCOPE)
endfunction()

foreach(set IN LISTS instruction_sets)
  add_kernels(${set} ${set} "${kernels}" -O3)
  # Without forced inlining, double takes a third of the time to compile and runs up to 1.7 times
  # as long. As one file, these also share the code of their samplers.
  add_kernels(${set}_double ${set} "${on_pixels}" -O2 -DQUICK_BUILD -DFOR_DOUBLE)
  set_target_properties(${set}_double PROPERTIES UNITY_BUILD ON)
  if(TORCHPERSP_PYTHON AND NOT set IN_LIST quick_sets)
    target_precompile_headers(${set} PRIVATE ${source}/core/parallel.h)
  else()
    set_target_properties(${set} PROPERTIES UNITY_BUILD ON)
  endif()
endforeach()

if(TORCHPERSP_PYTHON)
  find_package(nanobind CONFIG REQUIRED)
  nanobind_add_module(_kernels STABLE_ABI NB_STATIC ${source}/bindings.cpp)
  target_compile_definitions(_kernels PRIVATE TORCHPERSP_VERSION="${SKBUILD_PROJECT_VERSION}"
    ${built_sets})
  target_link_libraries(_kernels PRIVATE ${libraries})
  foreach(name nanobind-static nanobind-static-abi3)
    if(TARGET ${name})
      set_target_properties(${name} PROPERTIES UNITY_BUILD ON)
    endif()
  endforeach()
  install(TARGETS _kernels LIBRARY DESTINATION torchpersp/backends/cpu)
else()
  add_executable(runner tests/backends/runner.cpp)
  target_compile_definitions(runner PRIVATE ${built_sets})
  target_link_libraries(runner PRIVATE ${libraries} pthread)
endif()
