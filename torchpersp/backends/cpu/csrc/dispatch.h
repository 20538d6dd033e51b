// Asks the processor which builds of the kernels it can run, and runs a job on one of them.
#pragma once

#include <vector>

#include "api.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace torchpersp {

#if defined(__x86_64__)
// __builtin_cpu_supports would need a runtime library that Windows does not link.
inline bool runs_avx2() {
  constexpr unsigned kBasic = bit_FMA | bit_OSXSAVE | bit_AVX,
                     kExtended = bit_BMI | bit_AVX2 | bit_BMI2;
  constexpr unsigned kSavesWideRegisters = 6;
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & kBasic) != kBasic) return false;
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & kExtended) != kExtended) return false;
  __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  return (a & kSavesWideRegisters) == kSavesWideRegisters;
}
#endif

// Slowest first.
inline std::vector<InstructionSet> supported_sets() {
#if defined(__aarch64__)
  return {InstructionSet::neon};
#else
#if defined(__x86_64__)
  if (runs_avx2()) return {InstructionSet::baseline, InstructionSet::avx2};
#endif
  return {InstructionSet::baseline};
#endif
}

template <class Job>
void run_on([[maybe_unused]] InstructionSet set, const Job& job, Threads threads) {
#if defined(__aarch64__)
  return job.template run<InstructionSet::neon>(threads);
#else
#if defined(__x86_64__)
  if (set == InstructionSet::avx2) return job.template run<InstructionSet::avx2>(threads);
#endif
  return job.template run<InstructionSet::baseline>(threads);
#endif
}

}  // namespace torchpersp
