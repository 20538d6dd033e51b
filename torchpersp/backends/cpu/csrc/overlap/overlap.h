// Pairs of convex quads, one in each lane. reference/overlap.py has the mathematics.
#pragma once

#include "constants.h"
#include "core/parallel.h"

namespace torchpersp {
namespace {

INLINE Doubles sign_of(Doubles x) {
  return zero_unless(x > 0, splat(1.0)) - zero_unless(x < 0, splat(1.0));
}
INLINE Doubles ratio(Doubles top, Doubles bottom) { return zero_unless(bottom > 0, top / bottom); }

// Along x, then y.
struct Corners {
  Doubles at[2][4] = {};

  // The lane's quad is number `n` of item `k` in an array (K, N, 4, 2).
  INLINE void read(int lane, const Array& quads, int64_t k, int64_t n) {
    auto copy = [&](auto* quad) INLINE_LAMBDA {
      UNROLL for (int e = 0; e < 8; ++e) {
        at[e % 2][e / 2][lane] = quad[e / 2 * quads.stride[2] + e % 2 * quads.stride[3]];
      }
    };
    if (quads.type == Type::f64) return copy(quads.item<double>(k) + n * quads.stride[1]);
    copy(quads.item<float>(k) + n * quads.stride[1]);
  }
  INLINE Doubles edge(int axis, int i) const { return at[axis][(i + 1) % 4] - at[axis][i]; }
  INLINE Doubles signed_area() const {
    return 0.5 * ((at[0][2] - at[0][0]) * (at[1][3] - at[1][1]) -
                  (at[1][2] - at[1][0]) * (at[0][3] - at[0][1]));
  }
};

// Of each own vertex in the other quad's edge j. All are inside an edge of no length.
INLINE void depths(const Corners& own, const Corners& other, int j, Doubles winding, Doubles* out) {
  const Doubles if_on_line =
      zero_unless((other.edge(0, j) == 0) & (other.edge(1, j) == 0), splat(1.0));
  UNROLL for (int i = 0; i < 4; ++i) {
    const Doubles left = other.edge(0, j) * (own.at[1][i] - other.at[1][j]);
    const Doubles right = other.edge(1, j) * (own.at[0][i] - other.at[0][j]);
    const Doubles rounding = ROUNDINGS * kEpsilon<double> * (abs(left) + abs(right));
    out[i] = abs(left - right) > rounding ? (left - right) * winding : if_on_line;
  }
}

INLINE Ints64 lies_beyond_an_edge(const Corners& own, const Corners& other) {
  const Doubles winding = sign_of(other.signed_area());
  Ints64 beyond{};
  UNROLL for (int j = 0; j < 4; ++j) {
    Doubles d[4];
    depths(own, other, j, winding, d);
    beyond |= max(max(d[0], d[1]), max(d[2], d[3])) <= 0;
  }
  return beyond;
}

inline Doubles shared_area(const Corners& a, const Corners& b) {
  struct Strip {
    Doubles low, high, slope, sign;
  } strips[2][4];
  UNROLL for (int e = 0; e < 8; ++e) {
    const Corners& quad = e < 4 ? a : b;
    const Doubles start = quad.at[0][e % 4], end = quad.at[0][(e + 1) % 4], run = end - start;
    const Doubles slope = zero_unless(abs(run) > LEAST_RUN, quad.edge(1, e % 4) / run);
    strips[e / 4][e % 4] = {min(start, end), max(start, end), slope, sign_of(run)};
  }
  Doubles sum{}, size{};
  for (int i = 0; i < 4; ++i) {
    UNROLL for (int j = 0; j < 4; ++j) {
      const Strip &p = strips[0][i], &q = strips[1][j];
      const Doubles low = max(p.low, q.low), high = min(p.high, q.high);
      auto gap = [&](Doubles x) INLINE_LAMBDA {
        return a.at[1][i] - b.at[1][j] + p.slope * (x - a.at[0][i]) - q.slope * (x - b.at[0][j]);
      };
      const Doubles first = gap(low), last = gap(high), total = abs(first) + abs(last);
      const Doubles twice = first * last < 0 ? (first * first + last * last) / total : total;
      const Doubles part = zero_unless(high > low, (high - low) * twice);
      sum = fma(p.sign * q.sign, part, sum), size += part;
    }
  }
  const Doubles most = min(abs(a.signed_area()), abs(b.signed_area()));
  const Doubles area = min(abs(sum) / 4, most);
  if (all(abs(sum) > 1e-9 * size)) return area;  // far more than rounding
  return zero_unless(~(lies_beyond_an_edge(a, b) | lies_beyond_an_edge(b, a)), area);
}

}  // namespace
}  // namespace torchpersp
