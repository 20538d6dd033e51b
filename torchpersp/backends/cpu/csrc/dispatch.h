// Asks the processor which builds of the kernels it can run, and runs a job on one of them.
#pragma once

#include <vector>

#include "api.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace torchpersp {

#if defined(__x86_64__)
// This asks CPUID, since __builtin_cpu_supports needs a runtime library that Windows does not link.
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

// The instruction sets that were built and that this processor runs, slowest first; maybe none.
inline std::vector<InstructionSet> supported_sets() {
  std::vector<InstructionSet> sets;
#if defined(HAS_BASELINE)
  sets.push_back(InstructionSet::baseline);
#endif
#if defined(HAS_AVX2)
  if (runs_avx2()) sets.push_back(InstructionSet::avx2);
#endif
#if defined(HAS_NEON)
  sets.push_back(InstructionSet::neon);
#endif
  return sets;
}

template <class Job>
void run_on(InstructionSet set, const Job& job, Threads threads) {
#if defined(HAS_BASELINE)
  if (set == InstructionSet::baseline) job.template run<InstructionSet::baseline>(threads);
#endif
#if defined(HAS_AVX2)
  if (set == InstructionSet::avx2) job.template run<InstructionSet::avx2>(threads);
#endif
#if defined(HAS_NEON)
  if (set == InstructionSet::neon) job.template run<InstructionSet::neon>(threads);
#endif
}

}  // namespace torchpersp
