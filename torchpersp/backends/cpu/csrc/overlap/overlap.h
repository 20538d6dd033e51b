// The kinds of IoU, for a pair in each lane. reference/overlap.py has the mathematics.
#pragma once

#include "overlap/cuboids.h"
#include "overlap/hull.h"

namespace torchpersp {
namespace {

// The result; and, if asked, its gradient by the shapes on one side.
template <int D>
Doubles measure(const Meeting<D>& meeting, int side, Overlap kind, Corners<D>* gradient) {
  constexpr int kCount = Corners<D>::kCount;
  const Corners<D>&own = *meeting.shapes[side], &other = *meeting.shapes[1 - side];
  const Doubles one = splat(1.0), ours = meeting.sizes[side], theirs = meeting.sizes[1 - side];
  const Doubles both = ours + theirs - meeting.shared;
  const Doubles whole = kind == Overlap::ios ? min(ours, theirs) : both;
  Doubles result = ratio(meeting.shared, whole), of_whole = -ratio(result, whole);
  Doubles of_size{}, of_offset[D] = {};
  Corners<D> by_size;  // the gradient of the hull, or of the squared diagonal
  if constexpr (D == 2) {
    if (kind == Overlap::giou) {
      const Doubles hull = Cloud(own, other).hull_area(gradient ? &by_size : nullptr);
      result -= ratio(hull - min(both, hull), hull);
      of_whole += ratio(one, hull), of_size = -ratio(ratio(both, hull), hull);
    }
  }
  if (kind == Overlap::diou) {
    const Doubles size = diagonal_squared(own, other, gradient ? &by_size : nullptr);
    for (int a = 0; a < D; ++a) {
      Doubles offset{};
      UNROLL for (int n = 0; n < kCount; ++n) offset +=
          1.0 / kCount * (own.at[a][n] - other.at[a][n]);
      const Doubles part = ratio(offset * offset, size);
      result -= part, of_size += ratio(part, size),
          of_offset[a] = -2.0 / kCount * ratio(offset, size);
    }
  }
  const Ints64 finite = is_finite(ours + theirs);
  if (gradient) {
    if (kind == Overlap::ios) {
      const Doubles share =
          abs(ours - theirs) <= kTie * whole ? splat(0.5) : zero_unless(ours < theirs, one);
      meeting.pull(side, share * of_whole, ratio(one, whole), *gradient);
    } else {
      meeting.pull(side, of_whole, ratio(one, whole) - of_whole, *gradient);
    }
    UNROLL for (int a = 0; a < D; ++a) {
      UNROLL for (int n = 0; n < kCount; ++n) {
        Doubles& entry = gradient->at[a][n];
        entry = zero_unless(finite, entry + of_size * by_size.at[a][n] + of_offset[a]);
      }
    }
  }
  return finite ? result : splat(kNaN<double>);
}

}  // namespace
}  // namespace torchpersp
