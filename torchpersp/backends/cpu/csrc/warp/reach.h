// Bounds on what a box of output pixels reads when it antialiases, from the box's corners alone.
#pragma once

#include "warp/tile.h"

namespace torchpersp {
namespace {

template <int D>
constexpr double kBudget = D == 2 ? PROBES_IN_IMAGE : PROBES_IN_VOLUME;

template <int D>
struct Reach {
  int top = Levels::kMost - 1;  // no coarser level has a share
  bool sharp = false;           // every footprint is a single probe
  double low[D], high[D];       // the pixels of level 0 that any level's taps are made from

  // The box runs from `corner` over `size` pixels.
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
    if (!(finite && least_w * most_w > 0 && square(square(near)) > 0)) {  // the horizon crosses it
      for (int a = 0; a < D; ++a) low[a] = -INFINITY, high[a] = INFINITY;
      return;
    }
    double margin = 0;
    sharp = true;
    for (double& side : length)
      side = std::sqrt(side) / square(near), margin += side / 2, sharp &= side <= 1;
    for (top = 0; top < Levels::kMost - 1; ++top) {
      double load = 1;
      for (double side : length) load *= max(side / (1 << top), 1.0) + 1;
      if (load <= 0.75 * kBudget<D>) break;
    }
    margin += PYRAMID_MARGIN * (1 << top);
    for (int a = 0; a < D; ++a) low[a] -= margin, high[a] += margin;
  }

  static Reach of(const Matrix<D + 1>& matrix, const Tile<D>& tile) {
    const int64_t size[] = {tile.width, tile.rows, 1};
    return Reach(matrix, tile.corner, size);
  }

 private:
  static double square(double x) { return x * x; }
};

}  // namespace
}  // namespace torchpersp
