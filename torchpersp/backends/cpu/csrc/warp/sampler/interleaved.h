// The forward fast path for float images with three or four interleaved channels. A pixel's
// channels fill one short vector, which goes straight to an output that is laid out likewise.
#pragma once

#include <utility>

#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

// Writes a tile. Returns false if a value was not finite; the general path then starts again.
template <int C>
bool write_interleaved(const SampleJob& job, const Tile<2>& tile, Sampler<float, 2>& sampler) {
  constexpr int kCount = kLanes<float>;
  const auto& ahead = sampler.ahead;
  const float* top = job.image.item<float>(image_of(job, tile.item));
  const float* bottom = top + job.image.stride[2];
  const std::uintptr_t next_image = address_of(bottom) + ahead.image_step,
                       next_out = ahead.other_start;
  char* corner = reinterpret_cast<char*>(tile.start<float>(job.out, 0));
  auto out_of = [&](int p) { return reinterpret_cast<float*>(corner + ahead.other_offset[p]); };

  const PacketSet inside = std::exchange(sampler.sorted.inside, {});
  Quad total{};
  for (int p : inside) {
    Quad sum{};
    const std::int32_t* offsets = sampler.sorted.offset[p];
    const float* fractions = reinterpret_cast<const float*>(sampler.sorted.fraction[p]);
    float* out = out_of(p);
    UNROLL for (int part = 0; part < C; ++part) {
      prefetch(next_image + offsets[(ahead.lane[p] + 3 * part) % kCount] * sizeof(float));
      prefetch(next_out + ahead.other_offset[p] + part * kVectorBytes);
    }
    UNROLL for (int l = 0; l < kCount; ++l) {
      const Quad value = blend_pixels<C>(top + offsets[l], bottom + offsets[l], fractions[l],
                                         fractions[kCount + l]);
      sum += value;
      // With three channels the fourth float lands on the next pixel, which is written next.
      std::memcpy(out + l * C, &value, (l < kCount - 1 ? 4 : C) * sizeof(float));
    }
    total += sum;
  }
  if (!std::isfinite(sum_of_lanes(total))) return sampler.sorted.inside = inside, false;

  Block<float> values;
  sampler.read(0, C, values.planes());
  for (int p : PacketSet{sampler.sorted.edge.bits | sampler.sorted.outside.bits}) {
    write_row<Block<float>::kPitch>(out_of(p), C, 1, C, kCount,
                                    reinterpret_cast<float*>(&values.at[0][p]));
  }
  return true;
}

// Writes the tile and returns true, if this path suits it.
template <class R, int D>
bool try_interleaved(const SampleJob& job, const Tile<D>& tile, Sampler<R, D>& sampler) {
  if constexpr (std::is_same_v<R, float> && D == 2) {
    if (job.image.type != Type::f32 || tile.width % kLanes<R> || sampler.packed < 3) return false;
    if (job.mode != Mode::bilinear || job.out.type != Type::f32 ||
        job.out.stride[3] != sampler.packed)
      return false;
    return sampler.packed == 3 ? write_interleaved<3>(job, tile, sampler)
                               : write_interleaved<4>(job, tile, sampler);
  }
  return false;
}

}  // namespace
}  // namespace torchpersp
