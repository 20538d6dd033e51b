// The last step of a photometric loss's backward pass. In torch it is a tenth of a small step.
#include "core/matrix.h"

namespace torchpersp {

template <InstructionSet>
void ChainJob::run(Threads) const {
  with_real_and_dimension(slopes.type, slopes.size[2] - 1, [&](auto, auto d) {
    for (int64_t item = 0; item < grad.size[0]; ++item) {
      Matrix<d() + 1> sum = {};
      for (int64_t n = 0; n < grad.size[1]; ++n) {
        const double factor = real_at(grad, item * grad.stride[0] + n * grad.stride[1]);
        const int64_t first = item * slopes.stride[0] + n * slopes.stride[1];
        for (int a = 0; a <= d; ++a) {
          for (int b = 0; b <= d; ++b) {
            sum.at[a][b] +=
                factor * real_at(slopes, first + a * slopes.stride[2] + b * slopes.stride[3]);
          }
        }
      }
      store_matrix(grad_mapping, item, sum);
    }
  });
}
template void ChainJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
