// Asks the processor which builds of the kernels it can run.
#include "api.h"

namespace torchpersp {

extern const Kernels kernels_baseline, kernels_avx2, kernels_avx512, kernels_neon;

const Kernels* const* supported_kernels() {
#if defined(__aarch64__)
  static const Kernels* const found[] = {&kernels_neon, nullptr};
#elif defined(__x86_64__)
  static const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                           __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  static const bool avx512 =
      avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  static const Kernels* const found[] = {&kernels_baseline, avx2 ? &kernels_avx2 : nullptr,
                                         avx512 ? &kernels_avx512 : nullptr, nullptr};
#else
  static const Kernels* const found[] = {&kernels_baseline, nullptr};
#endif
  return found;
}

}  // namespace torchpersp
