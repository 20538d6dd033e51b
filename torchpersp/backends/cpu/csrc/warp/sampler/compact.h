// Antialiasing where an image shrinks only a little. A pixel then has at most two probes along each
// side, which draw on the same three by three taps; so those are read once, with joint weights.
#pragma once

#include "warp/sampler/footprint.h"

namespace torchpersp {
namespace {

class CompactFootprints {
 public:
  PacketSet packets;  // the packets that are of this kind, and inside the image

  CompactFootprints(const Footprints<float, 2>& footprints, const Points<float, 2>& points,
                    const Layout<2>& image) {
    const Floats zero{}, one = splat(1.0f);
    for (int p : points.packets) {
      const auto& f = footprints.of(p);
      Ints32 fits = (f.length[0] <= 2) & (f.length[1] <= 2);
      if (!all(fits)) continue;
      const Floats shifts[] = {0.5f - 0.5f / max(f.length[0], one),
                               0.5f - 0.5f / max(f.length[1], one)};
      Floats low[2][4], high[2][4];  // along each axis, each probe's weight for the outer taps
      Words offset{};
      UNROLL for (int a = 0; a < 2; ++a) {
        const Floats u = shifts[0] * footprints.sides.at[p][0][a],
                     v = shifts[1] * footprints.sides.at[p][1][a], spread = abs(u) + abs(v);
        const Floats middle = floor(points.at[p][a] - spread) + 1, x = points.at[p][a] - middle;
        const Floats place = middle + float(points.origin[a]);
        fits &= (x + spread <= 1) & (place >= 1) & (place < float(image.size[a] - (a ? 1 : 2)));
        offset += Words(to_ints(place)) * std::uint32_t(image.stride[a]);
        const Floats probes[] = {x + (u + v), x + (u - v), x - (u - v), x - (u + v)};
        UNROLL for (int n = 0; n < 4; ++n) high[a][n] = max(probes[n], zero),
                                           low[a][n] = high[a][n] - probes[n];
      }
      packets.add(p, all(fits));
      store(offsets_[p], offset);
      auto sum = [](const Floats* x) INLINE_LAMBDA { return (x[0] + x[1]) + (x[2] + x[3]); };
      auto dot = [](const Floats* x, const Floats* y) INLINE_LAMBDA {
        return fma(x[3], y[3], fma(x[2], y[2], fma(x[1], y[1], x[0] * y[0])));
      };
      Floats* w = weights_[p];
      w[0] = dot(low[0], low[1]), w[2] = dot(high[0], low[1]), w[5] = dot(low[0], high[1]),
      w[7] = dot(high[0], high[1]);
      w[1] = sum(low[1]) - w[0] - w[2], w[6] = sum(high[1]) - w[5] - w[7];
      w[3] = sum(low[0]) - w[0] - w[5], w[4] = sum(high[0]) - w[2] - w[7];
    }
  }

  // Reads those packets. Returns false if a value was not finite; the general path then starts
  // again.
  bool read(const Sampler<float, 2>& sampler, int64_t channel, int count,
            Planes<float> values) const {
    Floats total{};
    sampler.for_each_wide(
        channel, count, 3, packets, offsets_,
        [&](int p, int first, const auto& taps) INLINE_LAMBDA {
          for (int c = 0; c < sampler.packed; ++c) {
            // Blending differences from the middle tap keeps a constant image exactly constant.
            constexpr int kMiddle = 5, kRound[] = {0, 1, 2, 4, 6, 8, 9, 10};
            Floats sums[2] = {};
            UNROLL for (int n = 0; n < 8; ++n) sums[n % 2] =
                fma(weights_[p][n], taps[c][kRound[n]] - taps[c][kMiddle], sums[n % 2]);
            const Floats value = fma(sums[0] + sums[1], splat(0.25f), taps[c][kMiddle]);
            values.set(first + c, p, value), total += value;
          }
        });
    return all(is_finite(total));
  }

 private:
  alignas(kVectorBytes) std::int32_t offsets_[kPackets][kLanes<float>];  // those of the middle tap
  // those of the eight taps round it, row by row, summed over the four probes
  Floats weights_[kPackets][8];
};

}  // namespace
}  // namespace torchpersp
