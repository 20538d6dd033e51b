// Colour times alpha, and alpha; as in reference/premultiply.py.
#include "warp/tile.h"

namespace torchpersp {
namespace {

template <class R>
void visit_tile(const PremultiplyJob& job, const Tile<2>& tile) {
  const int64_t colours = job.patch.size[1] - !job.alpha;
  const R opaque = !job.alpha && job.patch.type == Type::u8 ? 255 : 1;
  Block<R> alpha, of_alpha, values, grad;
  alpha.read(job.alpha ? job.alpha : job.patch, tile, job.alpha ? 0 : colours, 1);
  for (int p = 0; p < tile.packets(); ++p) alpha.at[0][p] /= opaque;
  if (job.grad) of_alpha.read(job.grad, tile, colours, 1);
  for_each_channel_group(colours, [&](int64_t channel, int count) {
    values.read(job.patch, tile, channel, count);
    if (job.grad) grad.read(job.grad, tile, channel, count);
    for (int c = 0; c < count; ++c) {
      for (int p = 0; p < tile.packets(); ++p) {
        Vec<R>& value = values.at[c][p];
        if (job.grad) of_alpha.at[0][p] += grad.at[c][p] * zero_unless(is_finite(value), value);
        value = weighted(job.grad ? grad.at[c][p] : value, alpha.at[0][p]);
      }
    }
    if (!job.grad || job.grad_patch)
      values.write(job.grad ? job.grad_patch : job.weighted, tile, channel, count);
  });
  if (!job.grad) alpha.write(job.weighted, tile, colours, 1);
  if (job.grad_alpha) of_alpha.write(job.grad_alpha, tile, 0, 1);
  if (job.grad_patch && !job.alpha) of_alpha.write(job.grad_patch, tile, colours, 1);
}

template <class R>
void visit_all(const PremultiplyJob& job, Threads threads) {
  const Tiling<R, 2> tiling(job.patch, false);
  const int64_t tiles = job.patch.size[0] * tiling.tiles;
  run_tasks(threads, tiles, tiles * job.patch.size[1] * 200, [&](int64_t n) {
    visit_tile<R>(job, tiling.tile(n / tiling.tiles, n % tiling.tiles));
  });
}

}  // namespace

template <InstructionSet>
void PremultiplyJob::run(Threads threads) const {
  (grad ? grad : weighted).type == Type::f64 ? visit_all<double>(*this, threads)
                                             : visit_all<float>(*this, threads);
}
template void PremultiplyJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
