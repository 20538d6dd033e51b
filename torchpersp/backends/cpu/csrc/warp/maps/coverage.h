// The soft mask: how much of each pixel of a tile the image covers, as in reference/coverage.py.
// Under a matrix the image's edges are lines in the output. Under another map, distances from them
// are measured in the image, from the located points.
#pragma once

#include "warp/maps/locator.h"

namespace torchpersp {
namespace {

template <class R, int D>
class Coverage {
 public:
  // The low edges of all axes come first, and then the high ones.
  static constexpr int kEdges = 2 * D;
  Vec<R> at[kPackets];
  PacketSet soft;        // the packets whose coverage has a derivative
  bool is_hard = false;  // whether pixels count by their centres alone

  Coverage(const SampleJob& job, int64_t item)
      : Coverage(job,
                 job.map == Map::matrix ? load_matrix<D + 1>(job.mapping, item) : Matrix<D + 1>{},
                 is_set(job.valid, item)) {}

  Coverage(const SampleJob& job, const Matrix<D + 1>& matrix, bool valid)
      : job_(job), valid_(valid) {
    double largest = 0;
    for (const auto& row : matrix.at) {
      for (double x : row) largest = max(std::abs(x), largest), valid_ &= std::isfinite(x);
    }
    valid_ &= largest > 0;
    for (int e = 0; valid_ && e < kEdges; ++e) {
      double steepness = 0;
      for (int c = 0; c <= D; ++c) {
        edges_[e][c] = (sign(e) * matrix.at[e % D][c] + reach(e) * matrix.at[D][c]) / largest;
        if (c < D) steepness += edges_[e][c] * edges_[e][c];
      }
      // An edge that is the output's line at infinity has no distance, only a side.
      const double length = std::sqrt(max(steepness, kFlat));
      for (double& x : edges_[e]) x /= length;
      scale_[e] = 1 / (length * largest);
    }
  }

  enum class Part { none, some, all };

  // Narrows [left, right] to what may be covered, in front of the horizon, in some rows of an
  // image.
  void narrow_to_rows(double top, double bottom, double& left, double& right) const {
    if (!valid_) right = -INFINITY;
    for (int e = 0; valid_ && e < kEdges; ++e) {
      const double across = edges_[e][0];
      const double rest =
          edges_[e][D] + max(edges_[e][1] * top, edges_[e][1] * bottom) + 0.5 + kSlack;
      if (across > 0) left = max(left, -rest / across);
      if (across < 0) right = min(right, -rest / across);
      if (across == 0 && rest < 0) right = -INFINITY;
    }
  }

  // Says whether the tile is covered. It sets `at` only if a part is, and `soft` only
  // `with_slopes`.
  Part measure(const Tile<D>& tile, bool with_slopes = true) {
    soft = {};
    if (!valid_) return Part::none;
    bool all_inside = true, none_in_front = false, none_behind = job_.clip;
    for (int e = 0; e < kEdges; ++e) {
      double start = edges_[e][D];
      for (int a = 0; a < D; ++a) start += edges_[e][a] * double(tile.corner[a]);
      const double across = edges_[e][0] * (tile.width - 1), down = edges_[e][1] * (tile.rows - 1);
      const double least = start + min(across, 0.0) + min(down, 0.0);
      const double most = start + max(across, 0.0) + max(down, 0.0);
      all_inside &= least > 0.5 + kSlack;
      none_in_front |= most < -0.5 - kSlack;
      none_behind |= least > 0.5 + kSlack;
      start_[e] = R(clamp(start, -kFar, kFar));
    }
    if (all_inside) return Part::all;
    if (none_in_front && none_behind) return Part::none;
    none_behind ? cover<false>(tile, with_slopes) : cover<true>(tile, with_slopes);
    return Part::some;
  }

  // The same for a map that is no matrix.
  Part measure(const Points<R, D>& points) {
    soft = {};
    Ints<R> whole = ~Ints<R>{};
    for (int p : points.packets) {
      Vec<R> distance[kEdges], between[D];
      UNROLL for (int a = 0; a < D; ++a) {
        distance[a] = points.at[p][a] + R(double(points.origin[a]) + reach(a));
        distance[D + a] = R(reach(D + a) - double(points.origin[a])) - points.at[p][a];
      }
      at[p] = product(distance, between), whole &= at[p] == 1;
      find_slopes(p, distance, between, splat(R(1)));
    }
    return all(whole) && !soft.bits ? Part::all : Part::some;
  }

  // Adds to the gradient of such points. pull(packet) gives the gradient of a soft packet's
  // coverage.
  template <class Pull>
  void add_slopes(Pull pull, Slopes<R, D>& slopes) const {
    for (int p : soft) {
      UNROLL for (int a = 0; a < D; ++a) slopes.at[p][a] +=
          weighted(pull(p), slope_[p][a] - slope_[p][D + a]);
    }
  }

  // Adds to a matrix's gradient. pull(packet) gives the gradient of a soft packet's coverage.
  template <class Pull>
  void add_matrix_gradient(const Tile<D>& tile, Pull pull, Matrix<D + 1>& total) const {
    if (!soft.bits) return;
    Vec<R> by_x[kEdges] = {}, by_y[kEdges] = {}, plain[kEdges] = {};
    for (int p : soft) {
      const Vec<R> g = pull(p), x = lane_numbers<R>() + R(p % tile.packets_per_row * kLanes<R>);
      const Vec<R> y = splat(R(p / tile.packets_per_row));
      UNROLL for (int e = 0; e < kEdges; ++e) {
        const Vec<R> part = zero_unless(slope_[p][e] != 0, g * slope_[p][e]);
        by_x[e] = fma(part, x, by_x[e]), by_y[e] = fma(part, y, by_y[e]), plain[e] += part;
      }
    }
    for (int e = 0; e < kEdges; ++e) {
      double g[D + 1] = {sum_of_lanes(by_x[e]), sum_of_lanes(by_y[e])}, along = 0;
      g[D] = sum_of_lanes(plain[e]);
      for (int a = 0; a < D; ++a) g[a] += g[D] * double(tile.corner[a]);
      for (int c = 0; c <= D; ++c) along += g[c] * edges_[e][c];
      for (int c = 0; c <= D; ++c) {
        const double part = (g[c] - (c < D ? along * edges_[e][c] : 0)) * scale_[e];
        total.at[e % D][c] += sign(e) * part;
        total.at[D][c] += reach(e) * part;
      }
    }
  }

 private:
  static constexpr double kFlat = 1e-150, kSlack = 1e-3, kFar = 1e9;
  const SampleJob& job_;
  bool valid_;
  double edges_[kEdges][D + 1];  // Each row gives a pixel's distance inside one edge.
  double scale_[kEdges];         // the factors that made those rows from the matrix's
  R start_[kEdges];              // the distances of the tile's corner
  Vec<R> slope_[kPackets][kEdges];

  // An edge's row is `sign` times its axis's row of the matrix, plus `reach` times the last.
  static double sign(int e) { return e < D ? 1 : -1; }
  double reach(int e) const { return e < D ? 0.5 : double(job_.extent[e - D]) - 0.5; }

  static INLINE Vec<R> product(const Vec<R> (&distance)[kEdges], Vec<R> (&between)[D]) {
    const Vec<R> one = splat(R(1));
    auto ramp = [&](int e) INLINE_LAMBDA { return clamp(distance[e] + R(0.5), Vec<R>{}, one); };
    Vec<R> result = one;
    UNROLL for (int a = 0; a < D; ++a) {
      between[a] = max(ramp(a) - (1 - ramp(D + a)), Vec<R>{});
      result *= between[a];
    }
    return result;
  }

  // The derivatives of a packet's coverage by its distances.
  INLINE void find_slopes(int p, const Vec<R> (&distance)[kEdges], const Vec<R> (&between)[D],
                          Vec<R> facing) {
    Vec<R> nearest = distance[0];
    UNROLL for (int e = 1; e < kEdges; ++e) nearest = min(nearest, distance[e]);
    const Ints<R> partly = (at[p] > 0) & (nearest + R(0.5) <= 1);
    if (!any(partly)) return;
    soft.add(p);
    UNROLL for (int e = 0; e < kEdges; ++e) {
      const Ints<R> rising = partly & (distance[e] + R(0.5) <= 1);
      slope_[p][e] = zero_unless(rising, facing * at[p] / between[e % D]);
    }
  }

  // Computes the coverage. Behind the horizon, the inside is where all the distances are negative.
  template <bool kBehindToo>
  void cover(const Tile<D>& tile, bool with_slopes) {
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      Vec<R> x = lane_numbers<R>();
      for (int i = 0; i < tile.packets_per_row; ++i, ++p, x += R(kLanes<R>)) {
        Vec<R> distance[kEdges], between[D], facing = splat(R(1));
        UNROLL for (int e = 0; e < kEdges; ++e) {
          distance[e] = fma(splat(R(edges_[e][0])), x, splat(R(edges_[e][1]) * R(y) + start_[e]));
        }
        if (is_hard) {
          Ints<R> inside = (distance[0] > R(-LABEL_SLACK));
          UNROLL for (int e = 1; e < kEdges; ++e) inside &=
              distance[e] > R(e < D ? -LABEL_SLACK : LABEL_SLACK);
          at[p] = zero_unless(inside, splat(R(1)));
          continue;
        }
        at[p] = product(distance, between);
        if (kBehindToo) {
          Vec<R> mirrored[kEdges];
          UNROLL for (int e = 0; e < kEdges; ++e) mirrored[e] = -distance[e];
          facing = product(mirrored, between) > at[p] ? -facing : facing;
          UNROLL for (int e = 0; e < kEdges; ++e) distance[e] *= facing;
          at[p] = product(distance, between);
        }
        if (with_slopes) find_slopes(p, distance, between, facing);
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
