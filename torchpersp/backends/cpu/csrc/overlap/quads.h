// Where convex quads meet. reference/quad_meeting.py has the mathematics.
#pragma once

#include "overlap/corners.h"

namespace torchpersp {
namespace {

using Quads = Corners<2>;

INLINE Doubles edge_of(const Quads& q, int axis, int i) {
  return q.at[axis][(i + 1) % 4] - q.at[axis][i];
}
INLINE Doubles signed_area(const Quads& q) {
  return 0.5 * ((q.at[0][2] - q.at[0][0]) * (q.at[1][3] - q.at[1][1]) -
                (q.at[1][2] - q.at[1][0]) * (q.at[0][3] - q.at[0][1]));
}

// How far each own vertex is inside the other quad's edge j. All are inside an edge of no length.
INLINE void depths(const Quads& own, const Quads& other, int j, Doubles winding, Doubles* out) {
  const Doubles if_on_line =
      zero_unless((edge_of(other, 0, j) == 0) & (edge_of(other, 1, j) == 0), splat(1.0));
  UNROLL for (int i = 0; i < 4; ++i) {
    const Doubles left = edge_of(other, 0, j) * (own.at[1][i] - other.at[1][j]);
    const Doubles right = edge_of(other, 1, j) * (own.at[0][i] - other.at[0][j]);
    const Doubles rounding = ROUNDINGS * kEpsilon<double> * (abs(left) + abs(right));
    out[i] = abs(left - right) > rounding ? (left - right) * winding : if_on_line;
  }
}

INLINE Ints64 lies_beyond_an_edge(const Quads& own, const Quads& other) {
  const Doubles winding = sign_of(signed_area(other));
  Ints64 beyond{};
  UNROLL for (int j = 0; j < 4; ++j) {
    Doubles d[4];
    depths(own, other, j, winding, d);
    beyond |= max(max(d[0], d[1]), max(d[2], d[3])) <= 0;
  }
  return beyond;
}

inline Doubles shared_area(const Quads& a, const Quads& b) {
  struct Strip {
    Doubles low, high, slope, sign;
  } strips[2][4];
  UNROLL for (int e = 0; e < 8; ++e) {
    const Quads& quad = e < 4 ? a : b;
    const Doubles start = quad.at[0][e % 4], end = quad.at[0][(e + 1) % 4], run = end - start;
    const Doubles slope = zero_unless(abs(run) > LEAST_RUN, edge_of(quad, 1, e % 4) / run);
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
  const Doubles most = min(abs(signed_area(a)), abs(signed_area(b)));
  const Doubles area = min(abs(sum) / 4, most);
  if (all(abs(sum) > 1e-9 * size)) return area;  // This is far more than rounding error.
  return zero_unless(~(lies_beyond_an_edge(a, b) | lies_beyond_an_edge(b, a)), area);
}

// Adds the gradient of the own area times `of_area`, and of the shared area times `of_shared`. An
// edge that moves outwards sweeps area along its whole length, and shared area along the part that
// lies in the other quad.
inline void pull_areas(const Quads& own, const Quads& other, Doubles of_area, Doubles of_shared,
                       Quads& sums) {
  const Doubles one = splat(1.0), winding = sign_of(signed_area(other));
  Doubles first[4] = {}, last[4] = {one, one, one, one}, share[4] = {one, one, one, one};
  for (int j = 0; j < 4; ++j) {
    Doubles d[4];
    depths(own, other, j, winding, d);
    UNROLL for (int i = 0; i < 4; ++i) {
      const Doubles start = d[i], end = d[(i + 1) % 4], crossing = start / (start - end);
      first[i] = max(first[i], zero_unless((start < 0) & (end > 0), crossing));
      last[i] = min(last[i], ((start > 0) & (end < 0)) ? crossing : one);
      const Doubles part = zero_unless((start == 0) & (end == 0), splat(0.5));
      share[i] = min(share[i], max(start, end) > 0 ? one : part);
    }
  }
  const Doubles outwards = sign_of(signed_area(own));
  UNROLL for (int i = 0; i < 4; ++i) {
    const Doubles length = of_shared * share[i] * max(last[i] - first[i], Doubles{});
    const Doubles at_end = 0.5 * (length * (first[i] + last[i]) + of_area);
    UNROLL for (int a = 0; a < 2; ++a) {
      const Doubles normal = (a == 0 ? outwards : -outwards) * edge_of(own, 1 - a, i);
      sums.at[a][i] += normal * (length + of_area - at_end);
      sums.at[a][(i + 1) % 4] += normal * at_end;
    }
  }
}

template <>
class Meeting<2> {
 public:
  const Quads* const shapes[2];
  const Doubles sizes[2], shared;

  INLINE Meeting(const Quads& a, const Quads& b, int /* lanes in use */)
      : shapes{&a, &b},
        sizes{abs(signed_area(a)), abs(signed_area(b))},
        shared(shared_area(a, b)) {}

  INLINE void pull(int side, Doubles of_own, Doubles of_shared, Quads& sums) const {
    pull_areas(*shapes[side], *shapes[1 - side], of_own, of_shared, sums);
  }
};

}  // namespace
}  // namespace torchpersp
