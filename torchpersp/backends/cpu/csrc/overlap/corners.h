// Quads or cuboids, one in each lane.
#pragma once

#include "core/parallel.h"

namespace torchpersp {
namespace {

constexpr double kTie = TIE_ROUNDINGS * kEpsilon<double>;

INLINE Doubles sign_of(Doubles x) {
  return zero_unless(x > 0, splat(1.0)) - zero_unless(x < 0, splat(1.0));
}
INLINE Doubles ratio(Doubles top, Doubles bottom) { return zero_unless(bottom > 0, top / bottom); }

// An axis-aligned box.
template <int D>
struct Box {
  Doubles low[D], high[D];

  INLINE Ints64 meets(const Box& b) const {
    Ints64 all = (low[0] <= b.high[0]) & (high[0] >= b.low[0]);
    UNROLL for (int a = 1; a < D; ++a) all &= (low[a] <= b.high[a]) & (high[a] >= b.low[a]);
    return all;
  }
};

template <int D>
struct Corners {
  static constexpr int kCount = 1 << D, kEntries = D * kCount;
  Doubles at[D][kCount] = {};

  // Loads shape `n` of item `k` of an array (K, N, kCount, D) into one lane.
  INLINE void read(int lane, const Array& shapes, int64_t k, int64_t n) {
    auto copy = [&](auto* shape) INLINE_LAMBDA {
      UNROLL for (int i = 0; i < kCount; ++i) {
        UNROLL for (int a = 0; a < D; ++a) at[a][i][lane] =
            shape[i * shapes.stride[2] + a * shapes.stride[3]];
      }
    };
    if (shapes.type == Type::f64) return copy(shapes.item<double>(k) + n * shapes.stride[1]);
    copy(shapes.item<float>(k) + n * shapes.stride[1]);
  }

  INLINE Ints64 are_finite() const {
    Doubles sum{};
    UNROLL for (const auto& axis : at) { UNROLL for (const Doubles& x : axis) sum += x; }
    return is_finite(sum);
  }

  INLINE Box<D> box() const {
    Box<D> box;
    UNROLL for (int a = 0; a < D; ++a) {
      box.low[a] = box.high[a] = at[a][0];
      UNROLL for (int i = 1; i < kCount; ++i) box.low[a] = min(box.low[a], at[a][i]),
                                              box.high[a] = max(box.high[a], at[a][i]);
    }
    return box;
  }
};

// Two shapes, on sides 0 and 1, and their intersection. Each dimension defines:
//   sizes[2], shared: their areas or volumes, in some unit;
//   pull(side, of_own, of_shared, sums): adds to `sums` the gradients, by that side's corners, of
//   its own size and of the shared one, each times its factor.
template <int D>
class Meeting;

}  // namespace
}  // namespace torchpersp
