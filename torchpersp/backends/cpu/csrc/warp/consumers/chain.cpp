// The last step of a photometric loss's backward pass. In torch it would be a tenth of a small
// step.
#include "core/arrays.h"

namespace torchpersp {

template <InstructionSet>
void ChainJob::run(Threads) const {
  const int64_t count = slopes.size[2];
  for (int64_t item = 0; item < grad.size[0]; ++item) {
    for (int64_t e = 0; e < count; ++e) {
      double sum = 0;
      for (int64_t n = 0; n < grad.size[1]; ++n) {
        sum +=
            real_at(grad, item * grad.stride[0] + n * grad.stride[1]) *
            real_at(slopes, item * slopes.stride[0] + n * slopes.stride[1] + e * slopes.stride[2]);
      }
      store_reals(grad_mapping, item * count + e, 1, &sum);
    }
  }
}
template void ChainJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
