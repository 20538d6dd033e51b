// Asks the processor which builds of the kernels it can run, and runs a job on one of them.
#pragma once

#include <vector>

#include "api.h"

namespace torchpersp {

// Slowest first.
inline std::vector<InstructionSet> supported_sets() {
#if defined(__aarch64__)
  return {InstructionSet::neon};
#else
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2")) {
    return {InstructionSet::baseline, InstructionSet::avx2};
  }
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
