# Narrows `instruction_sets` to the one that this processor will run, by asking the compiler.
# A compiler that cannot tell fails both trials, and then both sets are built.
include(CheckCXXSourceCompiles)
set(CMAKE_REQUIRED_FLAGS -march=native)
set(CMAKE_REQUIRED_QUIET ON)
set(has_avx2 "defined(__AVX2__) && defined(__FMA__) && defined(__BMI__) && defined(__BMI2__)")
set(baseline_is_wrong "${has_avx2}")
set(avx2_is_wrong "!(${has_avx2})")
foreach(set baseline avx2)
  unset(is_native CACHE)  # the build folder may have come from another machine
  check_cxx_source_compiles("#if ${${set}_is_wrong}\n#error\n#endif\nint main() {}" is_native)
  if(is_native)
    set(instruction_sets ${set})
  endif()
endforeach()
