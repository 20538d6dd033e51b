// The fast path of a photometric loss, wholly in registers. It takes packets of float planes that
// lie inside the image, bilinearly, with an error that is a function of one difference.
#pragma once

#include "warp/consumers/comparison.h"

namespace torchpersp {
namespace {

inline bool is_planar(const PhotometricJob& job, const Tile<2>& tile) {
  const Array& image = job.warp.image;
  return image.type == Type::f32 && image.stride[3] == 1 && is_plain<float>(job.target, tile);
}

// Returns the packets' weighted error, and sets `total` to its gradient by a matrix. With another
// map it sets `slopes` instead. `kKnownChannels` is 0 for any number.
template <bool kUniform, int kKnownChannels, class K>
__attribute__((noinline)) Floats add_planar(K kind, const PhotometricJob& job,
                                            const Comparison<float, 2>& pixels, const Tile<2>& tile,
                                            PacketSet packets, LaneSums<float, 2>& total,
                                            Slopes<float, 2>& slopes) {
  const Array& image = job.warp.image;
  const auto& locator = pixels.locator;
  const auto& ahead = pixels.sampler.ahead;
  const auto& sorted = pixels.sampler.sorted;
  const float* first = image.item<float>(image_of(job.warp, tile.item));
  const char* corner = reinterpret_cast<const char*>(tile.start<float>(job.target, 0));
  const int64_t channels = kKnownChannels ? kKnownChannels : image.size[1];
  const int64_t down = image.stride[2], plane = image.stride[1],
                target_plane = ahead.other_channel_step;
  const int64_t image_ahead = ahead.image_step + down * sizeof(float),
                target_ahead = ahead.other_start - address_of(corner);
  const Floats delta = splat(float(job.delta));
  const bool has_matrix = pixels.has_matrix();
  LaneSums<float, 2> sums;
  Floats errors{};
  for (int p : packets) {
    const std::int32_t* offsets = sorted.offset[p];
    const int64_t probe = image_ahead + offsets[ahead.lane[p]] * sizeof(float);
    const Floats x = sorted.fraction[p][0], y = sorted.fraction[p][1];
    const float* top = first;
    const char* wanted = corner + ahead.other_offset[p];
    Floats g[3] = {};  // the position's gradient, and then the error
    for (int64_t c = 0; c < channels; ++c, top += plane, wanted += target_plane) {
      prefetch(address_of(top) + probe);
      prefetch(address_of(wanted) + target_ahead);
      Floats upper[2], lower[2];
      gather_adjacent(top, offsets, upper);
      gather_adjacent(top + down, offsets, lower);
      const Floats across = upper[1] - upper[0], twist = (lower[1] - lower[0]) - across;
      const Floats high = fma(x, across, upper[0]), along_y = fma(x, twist, lower[0] - upper[0]);
      const PointError<float> error(kind, fma(y, along_y, high) - load<Floats>(wanted), delta);
      const Floats along_x = fma(y, twist, across);
      const bool alone = kKnownChannels == 1;
      g[0] = alone ? error.slope * along_x : fma(error.slope, along_x, g[0]);
      g[1] = alone ? error.slope * along_y : fma(error.slope, along_y, g[1]);
      g[2] = alone ? error.value : g[2] + error.value;
    }
    if (!kUniform) {
      const Floats weight = pixels.weight[p];
      UNROLL for (Floats& part : g) part = zero_unless(weight != 0, weight * part);
    }
    errors += g[2];
    if (!has_matrix) {
      slopes.at[p][0] = g[0], slopes.at[p][1] = g[1];
      continue;
    }
    g[0] *= locator.by_matrix.over_w[p], g[1] *= locator.by_matrix.over_w[p];
    g[2] = fma(-g[0], locator.points.at[p][0], -(g[1] * locator.points.at[p][1]));
    sums.add(g, pixels.column[p], pixels.row[p]);
  }
  total = sums;
  return errors;
}

}  // namespace
}  // namespace torchpersp
