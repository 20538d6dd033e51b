// Bounds on what a box of output pixels reads when it antialiases.
#pragma once

#include "warp/maps/points.h"

namespace torchpersp {
namespace {

template <int D>
constexpr double kBudget = D == 2 ? PROBES_IN_IMAGE : PROBES_IN_VOLUME;

template <int D>
struct Reach {
  int top = Levels::kMost - 1;  // No coarser level than this has a share.
  bool sharp = false;           // whether every footprint is a single probe
  double low[D], high[D];  // the range of pixels of level 0 from which any level's taps are made

  // The bounds under a matrix, from the corners of a box of `size` pixels that starts at `corner`.
  Reach(const Matrix<D + 1>& matrix, const int64_t* corner, const int64_t* size) {
    const auto& m = matrix.at;
    double least_w = INFINITY, most_w = -INFINITY, length[D] = {};
    bool finite = true;
    for (int a = 0; a < D; ++a) low[a] = INFINITY, high[a] = -INFINITY;
    for (int n = 0; n < 1 << D; ++n) {
      double at[D + 1];
      for (int r = 0; r <= D; ++r) {
        at[r] = m[r][D];
        for (int c = 0; c < D; ++c)
          at[r] += m[r][c] * double(corner[c] + (n >> c & 1) * (size[c] - 1));
      }
      least_w = min(at[D], least_w), most_w = max(at[D], most_w);
      for (int a = 0; a < D; ++a) {
        low[a] = min(at[a] / at[D], low[a]), high[a] = max(at[a] / at[D], high[a]);
        // A side times w squared is affine in the pixel, so it is longest at a corner.
        double squares = 0;
        for (int r = 0; r < D; ++r) squares += square(m[r][a] * at[D] - at[r] * m[D][a]);
        length[a] = max(squares, length[a]), finite &= squares < INFINITY;
      }
    }
    const double near = min(std::abs(least_w), std::abs(most_w));
    // The horizon crosses the box.
    if (!(finite && least_w * most_w > 0 && square(square(near)) > 0)) {
      for (int a = 0; a < D; ++a) low[a] = -INFINITY, high[a] = INFINITY;
      return;
    }
    for (double& side : length) side = std::sqrt(side) / square(near);
    widen_by(length);
  }

  // The bounds under any map, from each pixel of a tile.
  template <class R>
  Reach(const Points<R, D>& points, const Sides<R, D>& sides) {
    double length[D];
    for (int a = 0; a < D; ++a) {
      Vec<R> most = splat(-kInfinity<R>), least = -most, longest{};
      for (int p : points.packets) {
        Vec<R> squares{};
        UNROLL for (const Vec<R>& x : sides.at[p][a]) squares += x * x;
        most = max(points.at[p][a], most), least = min(points.at[p][a], least);
        longest = max(squares, longest);
      }
      low[a] = double(points.origin[a]) - most_of_lanes(-least);
      high[a] = double(points.origin[a]) + most_of_lanes(most);
      length[a] = std::sqrt(double(most_of_lanes(longest)));
    }
    widen_by(length);
  }

 private:
  static double square(double x) { return x * x; }

  // Widens the bounds of the positions to those of the taps, given the footprints' longest sides.
  void widen_by(const double (&length)[D]) {
    double margin = 0;
    sharp = true;
    for (double side : length) margin += side / 2, sharp &= side <= 1;
    for (top = 0; top < Levels::kMost - 1; ++top) {
      double load = 1;
      for (double side : length) load *= max(side / (1 << top), 1.0) + 1;
      if (load <= 0.75 * kBudget<D>) break;
    }
    margin += PYRAMID_MARGIN * (1 << top);
    for (int a = 0; a < D; ++a) low[a] -= margin, high[a] += margin;
  }
};

}  // namespace
}  // namespace torchpersp
