// The convex hull and the bounding box of two shapes, with their gradients by the first shape.
// reference/hull.py has the mathematics.
#pragma once

#include "overlap/quads.h"

namespace torchpersp {
namespace {

// Shares an amount equally among the chosen corners of both shapes, and adds the own shape's part.
template <int D, class Chosen>
INLINE void share_out(Chosen chosen, Doubles amount, Doubles* own) {
  Doubles count{};
  UNROLL for (int n = 0; n < 2 << D; ++n) count += zero_unless(chosen(n), splat(1.0));
  amount /= count;
  UNROLL for (int n = 0; n < 1 << D; ++n) own[n] += zero_unless(chosen(n), amount);
}

// The squared diagonal of the box round both shapes. Its gradient is added to `gradient`, if given.
template <int D>
Doubles diagonal_squared(const Corners<D>& own, const Corners<D>& other, Corners<D>* gradient) {
  const Box<D> first = own.box(), second = other.box();
  Doubles sum{};
  for (int a = 0; a < D; ++a) {
    const Doubles low = min(first.low[a], second.low[a]), high = max(first.high[a], second.high[a]);
    sum += (high - low) * (high - low);
    for (int end = 0; gradient && end < 2; ++end) {
      const Doubles bound = end ? high : low, slope = (end ? 2.0 : -2.0) * (high - low);
      auto chosen = [&](int n) { return (n >> D ? other : own).at[a][n % (1 << D)] == bound; };
      share_out<D>(chosen, slope, gradient->at[a]);
    }
  }
  return sum;
}

// The eight corners of both quads, the own ones first.
class Cloud {
 public:
  Cloud(const Quads& own, const Quads& other) {
    UNROLL for (int e = 0; e < 16; ++e) at_[e / 8][e % 8] =
        (e % 8 < 4 ? own : other).at[e / 8][e % 4];
  }

  // The area of the convex hull. Its gradient is added to `gradient`, if given.
  Doubles hull_area(Quads* gradient) const {
    const Point first = extreme(1);
    Point here = first;
    Doubles area{};
    auto go_to = [&](Point there) {
      const Doubles run = there.x - here.x, rise = there.y - here.y;
      area -= 0.5 * run * ((here.y - at_[1][0]) + (there.y - at_[1][0]));
      if (gradient)
        push(here, 0.5 * rise, -0.5 * run, *gradient),
            push(there, 0.5 * rise, -0.5 * run, *gradient);
      here = there;
    };
    for (const double way : {1.0, -1.0}) {
      for (int step = 0; step < 7; ++step) {
        const Point there = next(here, way);
        if (!any(there.x != here.x)) break;
        go_to(there);
      }
      go_to(way > 0 ? extreme(-1) : first);
    }
    return area;
  }

 private:
  struct Point {
    Doubles x, y;
  };
  Doubles at_[2][8];

  // The lowest of the leftmost points; or, if `way` is -1, the highest of the rightmost.
  Point extreme(double way) const {
    Point best{at_[0][0], at_[1][0]};
    UNROLL for (int n = 1; n < 8; ++n) {
      const Doubles run = way * (at_[0][n] - best.x), rise = way * (at_[1][n] - best.y);
      const Ints64 better = (run < 0) | ((run == 0) & (rise < 0));
      best = {better ? at_[0][n] : best.x, better ? at_[1][n] : best.y};
    }
    return best;
  }

  Point next(Point here, double way) const {
    Point best = here;
    Doubles least = splat(kInfinity<double>);
    UNROLL for (int n = 0; n < 8; ++n) {
      const Doubles run = at_[0][n] - here.x, slope = (at_[1][n] - here.y) / run;
      const Ints64 farther = (slope == least) & (way * (at_[0][n] - best.x) > 0);
      const Ints64 better = (way * run > 0) & ((slope < least) | farther);
      best = {better ? at_[0][n] : best.x, better ? at_[1][n] : best.y};
      least = better ? slope : least;
    }
    return best;
  }

  INLINE void push(Point point, Doubles x, Doubles y, Quads& gradient) const {
    auto chosen = [&](int n) { return (at_[0][n] == point.x) & (at_[1][n] == point.y); };
    share_out<2>(chosen, x, gradient.at[0]), share_out<2>(chosen, y, gradient.at[1]);
  }
};

}  // namespace
}  // namespace torchpersp
