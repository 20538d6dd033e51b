// The map of a homography. Each tile gets its own *local* matrix, made in double, from offsets in
// the tile to offsets from the positions' origin.
#pragma once

#include "warp/maps/points.h"

namespace torchpersp {
namespace {

// The gradient of a tile's local matrix, lane by lane. For each row's product with a pixel it has
// three sums of that product's gradient: times the packet's first column, times its row, and plain.
template <class R, int D>
struct LaneSums {
  Vec<R> by_column[D + 1] = {}, by_row[D + 1] = {}, plain[D + 1] = {};

  INLINE void add(const Vec<R> (&g)[D + 1], R column, R row) {
    UNROLL for (int r = 0; r <= D; ++r) {
      by_column[r] = fma(g[r], splat(column), by_column[r]);
      by_row[r] = fma(g[r], splat(row), by_row[r]);
      plain[r] += g[r];
    }
  }
};

template <class R, int D>
class MatrixMap {
 public:
  const Matrix<D + 1> matrix;
  Vec<R> over_w[kPackets];  // one over each pixel's denominator

  MatrixMap(const SampleJob& job, int64_t item)
      : matrix(job.map == Map::matrix ? load_matrix<D + 1>(job.mapping, item) : Matrix<D + 1>{}),
        job_(job) {}

  bool sees_nothing(const Tile<D>& tile) const {
    // A corner gets a bit for each edge that it is beyond, and one for its side of the horizon.
    constexpr int kFront = 1 << 2 * D, kBehind = 2 * kFront, kBeyond = kFront - 1;
    constexpr double kPastTaps = 2.5;
    const bool bounded = job_.padding == Padding::constant && !job_.antialias;
    int shared = -1;
    for (int corner = 0; corner < 4 && shared & (kBeyond | kBehind); ++corner) {
      const double x = (corner & 1) * (tile.width - 1), y = (corner >> 1) * (tile.rows - 1);
      const double w = row_at(D, tile, x, y);
      int own = (w > 0) * kFront | (w < 0) * kBehind;
      for (int a = 0; bounded && a < D; ++a) {
        const double at = row_at(a, tile, x, y) / w;
        own |= ((at < -kPastTaps) | (at > double(job_.extent[a] - 1) + kPastTaps) << 1) << 2 * a;
      }
      shared &= own;
    }
    return (shared & kBehind && job_.clip) || (shared & (kFront | kBehind) && shared & kBeyond);
  }

  bool is_nan() const {
    bool found = false;
    for (int e = 0; e < (D + 1) * (D + 1); ++e) {
      found |= std::isnan(matrix.at[e / (D + 1)][e % (D + 1)]);
    }
    return found;
  }

  bool is_whole_shift() const {
    const double w = matrix.at[D][D];
    for (int r = 0; r <= D; ++r) {
      for (int c = 0; c < D; ++c) {
        if (matrix.at[r][c] != (r == c ? w : 0)) return false;
      }
      if (matrix.at[r][D] / w != std::floor(matrix.at[r][D] / w)) return false;
    }
    return true;
  }

  bool is_steep(const Array& out) const {
    const Tile<D> first = {};
    const double x = double(out.size[D + 1] / 2), y = double(out.size[D] / 2);
    auto along_row = [&](int a) {
      return std::abs(matrix.at[a][0] * row_at(D, first, x, y) -
                      matrix.at[D][0] * row_at(a, first, x, y));
    };
    return 2 * along_row(1) > along_row(0);
  }

  bool may_reach(const Tile<D>& tile, double low, double high) const {
    int below = 0, above = 0, in_front = 0;
    for (int corner = 0; corner < 4; ++corner) {
      const double x = (corner & 1) * tile.width, y = (corner >> 1) * tile.rows;
      const double w = row_at(D, tile, x, y), position = row_at(D - 1, tile, x, y) / w;
      const double limit = double(job_.extent[D - 1] - 1);
      below += clamp(position, 0.0, limit) < low && position == position;
      above += clamp(position, 0.0, limit) > high;
      in_front += w > 0;
    }
    return in_front % 4 != 0 || (below < 4 && above < 4);
  }

  void find_origin(const Tile<D>& tile, int64_t (&origin)[D]) const {
    const double x = tile.width / 2, y = tile.rows / 2, over = 1 / row_at(D, tile, x, y);
    for (int a = 0; a < D; ++a)
      origin[a] = origin_near(row_at(a, tile, x, y) * over, job_.extent[a]);
  }

  void locate(const Tile<D>& tile, Points<R, D>& points) {
    const auto& m = matrix.at;
    const double half_x = tile.width / 2, half_y = tile.rows / 2,
                 w = row_at(D, tile, half_x, half_y);
    // Denominators of about 1 keep any scale of matrix in float's range, and an affine map exact.
    scale_ = 1 / (std::abs(w) + std::abs(m[D][0]) * half_x + std::abs(m[D][1]) * half_y);
    for (int r = 0; r <= D; ++r) {
      const double origin = r < D ? double(points.origin[r]) : 0;
      for (int c = 0; c < D; ++c) local_[r][c] = R((m[r][c] - origin * m[D][c]) * scale_);
      local_[r][D] = R((row_at(r, tile, 0, 0) - origin * row_at(D, tile, 0, 0)) * scale_);
    }
    const R least_w = job_.clip ? 0 : -kInfinity<R>;
    Vec<R> across[D + 1];
    UNROLL for (int r = 0; r <= D; ++r) across[r] = splat(local_[r][0]);
    const int per_row = tile.packets_per_row;
    const Vec<R> last = splat(R(tile.width - 1));
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      Vec<R> start[D + 1], columns = lane_numbers<R>();
      UNROLL for (int r = 0; r <= D; ++r) start[r] = splat(local_[r][1] * R(y) + local_[r][D]);
      for (int i = 0; i < per_row; ++i, ++p, columns += R(kLanes<R>)) {
        const Vec<R> xs = min(columns, last);  // Spare lanes repeat the last pixel.
        const Vec<R> ws = fma(across[D], xs, start[D]);
        // A value of all ones is a NaN.
        const Vec<R> over = Vec<R>(Ints<R>(1 / ws) | (ws <= least_w));
        over_w[p] = over;
        UNROLL for (int a = 0; a < D; ++a) points.at[p][a] = fma(across[a], xs, start[a]) * over;
      }
    }
  }

  // A position is a quotient x = top / w, so a side is (the slope of top - x * that of w) / w.
  void find_sides(const Tile<D>&, const Points<R, D>& points, Sides<R, D>& sides) const {
    for (int p : points.packets) {
      UNROLL for (int b = 0; b < D; ++b) {
        UNROLL for (int a = 0; a < D; ++a) sides.at[p][b][a] = side(points, p, b, a);
      }
    }
  }

  void pull(const Tile<D>& tile, const Points<R, D>& points, const Slopes<R, D>& slopes,
            const Sides<R, D>* of_sides, MapSums<R, D>& total) const {
    LaneSums<R, D> sums;
    Vec<R> of_local[D + 1][D] = {};
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      Vec<R> column{}, in_row[D + 1] = {}, g[D + 1];
      for (int i = 0; i < tile.packets_per_row; ++i, ++p, column += R(kLanes<R>)) {
        UNROLL for (int a = 0; a < D; ++a) g[a] = slopes.at[p][a];
        g[D] = Vec<R>{};
        if (of_sides) pull_from_sides(points, p, of_sides->at[p], g, of_local);
        pull_to_rows(points, p, g);
        UNROLL for (int r = 0; r <= D; ++r) {
          sums.by_column[r] = fma(g[r], column, sums.by_column[r]);
          in_row[r] += g[r];
        }
      }
      UNROLL for (int r = 0; r <= D; ++r) {
        sums.by_row[r] = fma(in_row[r], splat(R(y)), sums.by_row[r]);
        sums.plain[r] += in_row[r];
      }
    }
    Matrix<D + 1> direct = {};
    for (int r = 0; of_sides && r <= D; ++r) {
      for (int b = 0; b < D; ++b) direct.at[r][b] = sum_of_lanes(of_local[r][b]);
    }
    add_gradient(tile, points, sums, total.matrix, direct);
  }

  // Turns the gradients of a packet's positions and denominators into those of each row's product
  // with the pixels. A position is top / w, so top gets its gradient over w, and w gets minus that
  // times the position.
  INLINE void pull_to_rows(const Points<R, D>& points, int p, Vec<R> (&g)[D + 1]) const {
    UNROLL for (int a = 0; a < D; ++a) {
      const Ints<R> sloped = g[a] != 0;  // Elsewhere the position may be infinite.
      g[a] = zero_unless(sloped, g[a] * over_w[p]);
      g[D] -= zero_unless(sloped, g[a] * points.at[p][a]);
    }
  }

  // Adds the tile's part of the matrix's gradient. `g` starts as any part that reaches the local
  // matrix other than through the positions.
  INLINE void add_gradient(const Tile<D>& tile, const Points<R, D>& points,
                           const LaneSums<R, D>& sums, Matrix<D + 1>& total,
                           Matrix<D + 1> g = {}) const {
    for (int r = 0; r <= D; ++r) {
      g.at[r][0] += sum_of_lanes(fma(sums.plain[r], lane_numbers<R>(), sums.by_column[r]));
      g.at[r][1] += sum_of_lanes(sums.by_row[r]);
      g.at[r][D] += sum_of_lanes(sums.plain[r]);
      for (int c = 0; c < D; ++c) g.at[r][c] += g.at[r][D] * double(tile.corner[c]);
    }
    for (int c = 0; c <= D; ++c) {
      for (int a = 0; a < D; ++a) g.at[D][c] -= double(points.origin[a]) * g.at[a][c];
      for (int r = 0; r <= D; ++r) total.at[r][c] += g.at[r][c] == 0 ? 0 : g.at[r][c] * scale_;
    }
  }

 private:
  const SampleJob& job_;
  R local_[D + 1][D + 1];
  double scale_ = 1;  // the factor from the item's matrix to the local one

  INLINE double row_at(int r, const Tile<D>& tile, double x, double y) const {
    double sum = matrix.at[r][D];
    for (int c = 0; c < D; ++c) sum += matrix.at[r][c] * double(tile.corner[c]);
    return sum + matrix.at[r][0] * x + matrix.at[r][1] * y;
  }

  INLINE Vec<R> side(const Points<R, D>& points, int p, int b, int a) const {
    return (local_[a][b] - points.at[p][a] * local_[D][b]) * over_w[p];
  }

  // The adjoint of `side`, which depends on the local matrix, the position and the denominator.
  INLINE void pull_from_sides(const Points<R, D>& points, int p, const Vec<R> (&of_sides)[D][D],
                              Vec<R> (&g)[D + 1], Vec<R> (&of_local)[D + 1][D]) const {
    UNROLL for (int b = 0; b < D; ++b) {
      UNROLL for (int a = 0; a < D; ++a) {
        const Vec<R> value = side(points, p, b, a);
        const Ints<R> sloped = (of_sides[b][a] != 0) & is_finite(value);
        const Vec<R> top = zero_unless(sloped, of_sides[b][a] * over_w[p]);
        of_local[a][b] += top;
        of_local[D][b] -= zero_unless(sloped, top * points.at[p][a]);
        g[a] -= top * local_[D][b];
        g[D] -= zero_unless(sloped, top * value);
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
