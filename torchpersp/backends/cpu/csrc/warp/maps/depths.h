// The map of a plane sweep: a 3x4 matrix takes a pixel's (x, y, 1, t) to a view, where t is one
// over its depth. A tile is seen at many depths and in many views, so this works a packet at a
// time.
#pragma once

#include "warp/maps/points.h"

namespace torchpersp {
namespace {

// A packet's pixels on one plane. t is NaN where they are not seen, and in spare lanes.
template <class R>
struct Rays {
  Vec<R> x, y, t;
};

// Where such pixels lie in one view. Behind the view, the position is NaN.
template <class R>
struct Sighting {
  Vec<R> at[2], over_w;
  Ints<R> inside;  // whether each lies within the view's outline
};

template <class R>
class DepthMap {
 public:
  // The gradient of the matrix, lane by lane.
  struct Sums {
    Vec<R> at[3][4] = {};
  };

  // The matrix is scaled to denominators of about 1, which keeps it in float's range. A matrix that
  // is not finite sees nothing.
  DepthMap(const ReduceViewsJob& job, int64_t item, int64_t view) {
    const Array& all = job.matrices;
    double m[3][4], largest = 0;
    bool finite = true;
    for (int n = 0; n < 12; ++n) {
      const int r = n / 4, c = n % 4;
      m[r][c] = real_at(
          all, item * all.stride[0] + view * all.stride[1] + r * all.stride[2] + c * all.stride[3]);
      finite &= std::isfinite(m[r][c]);
      if (r == 2 && c < 3) largest = max(std::abs(m[r][c]), largest);
    }
    divisor_ = finite && largest > 0 ? largest : 1;
    for (int n = 0; n < 12; ++n) m_[n / 4][n % 4] = finite ? R(m[n / 4][n % 4] / divisor_) : 0;
    for (int a = 0; a < 2; ++a) far_edge_[a] = R(job.views.size[4 - a]) - R(0.5);
  }

  INLINE Sighting<R> locate(const Rays<R>& rays) const {
    auto row = [&](int r) INLINE_LAMBDA {
      return fma(splat(m_[r][3]), rays.t,
                 fma(splat(m_[r][0]), rays.x, fma(splat(m_[r][1]), rays.y, splat(m_[r][2]))));
    };
    const Vec<R> w = row(2),
                 // A value of all ones is a NaN.
        over = Vec<R>(Ints<R>(1 / w) | (w <= R(LEAST_DENOMINATOR)));
    const Vec<R> x = row(0) * over, y = row(1) * over;
    return {
        {x, y}, over, (x >= R(-0.5)) & (x <= far_edge_[0]) & (y >= R(-0.5)) & (y <= far_edge_[1])};
  }

  // Adds to the matrix's gradient from that of the positions, and returns the gradient of t. A
  // position is top / w, so top gets its gradient over w, and w gets minus that times the position.
  INLINE Vec<R> pull(const Rays<R>& rays, const Sighting<R>& seen, const Vec<R> (&slopes)[2],
                     Sums& sums) const {
    Vec<R> g[3] = {}, of_t{};
    UNROLL for (int a = 0; a < 2; ++a) {
      g[a] = weighted(seen.over_w, slopes[a]), g[2] -= weighted(seen.at[a], g[a]);
    }
    UNROLL for (int r = 0; r < 3; ++r) {
      sums.at[r][0] += g[r] * rays.x, sums.at[r][1] += g[r] * rays.y, sums.at[r][2] += g[r];
      sums.at[r][3] += weighted(rays.t, g[r]), of_t += g[r] * m_[r][3];
    }
    return of_t;
  }

  // Empties the sums into the twelve entries of the matrix's gradient.
  void hand_over(Sums& sums, double* entries) const {
    for (int n = 0; n < 12; ++n) entries[n] += sum_of_lanes(sums.at[n / 4][n % 4]) / divisor_;
    sums = {};
  }

 private:
  R m_[3][4], far_edge_[2];
  double divisor_;
};

}  // namespace
}  // namespace torchpersp
