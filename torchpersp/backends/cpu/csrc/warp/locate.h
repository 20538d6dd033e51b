// Where in the image each pixel of a tile looks, by a matrix or a grid, and the chain rule back.
#pragma once

#include "warp/tile.h"

namespace torchpersp {
namespace {

// Some of a tile's packets, a bit for each. It serves as its own iterator.
struct PacketSet {
  static_assert(kPackets == 64);
  std::uint64_t bits = 0;

  INLINE void add(int p, bool wanted = true) { bits |= std::uint64_t(wanted) << p; }
  PacketSet without(PacketSet other) const { return {bits & ~other.bits}; }
  PacketSet begin() const { return *this; }
  PacketSet end() const { return {}; }
  INLINE int operator*() const { return __builtin_ctzll(bits); }
  INLINE void operator++() { bits &= bits - 1; }
  INLINE bool operator!=(PacketSet other) const { return bits != other.bits; }
};

// Positions in the image. They are relative to a pixel near them, so that float keeps its digits
// for the fraction however large the image is. One that is not finite sees nothing.
template <class R, int D>
struct Points {
  Vec<R> at[kPackets][D];
  int64_t origin[D];
  PacketSet packets;
};

// The gradient of the loss with respect to each position.
template <class R, int D>
struct Slopes {
  Vec<R> at[kPackets][D + 1];  // the last is the loss's share itself: gradient times value
};

// The gradient of a tile's local matrix, lane by lane: that of each row's product with a pixel,
// summed plainly and times the column and the row at which the pixel's packet starts.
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
class Locator {
 public:
  Points<R, D> points;
  R local[D + 1][D + 1];  // the matrix, from the tile's corner to the points' origin
  Vec<R> over_w[kPackets];

  Locator(const SampleJob& job, int64_t item) : job_(job), valid_(is_set(job.valid, item)) {
    if (job.widths) width_ = *job.widths.item<int64_t>(item);
    if (has_matrix()) matrix_ = load_matrix<D + 1>(job.mapping, item);
  }

  bool has_matrix() const { return job_.mapping.rank == 3; }

  const Matrix<D + 1>& matrix() const { return matrix_; }

  // Whether the tile shows nothing, wherever it looks.
  bool hides(const Tile<D>& tile) const { return !valid_ || tile.corner[0] >= width_; }

  // The same, or its corners tell that it looks past the image or behind the horizon.
  bool sees_nothing(const Tile<D>& tile) const {
    if (hides(tile) || !has_matrix()) return hides(tile);
    // A bit for each edge that all the corners are beyond, and for each side of the horizon.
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
      found |= std::isnan(matrix_.at[e / (D + 1)][e % (D + 1)]);
    }
    return found;
  }

  // Whether every pixel looks exactly at another, so that copying is the exact answer.
  bool is_whole_shift() const {
    if (!has_matrix()) return false;
    const double w = matrix_.at[D][D];
    for (int r = 0; r <= D; ++r) {
      for (int c = 0; c < D; ++c) {
        if (matrix_.at[r][c] != (r == c ? w : 0)) return false;
      }
      if (matrix_.at[r][D] / w != std::floor(matrix_.at[r][D] / w)) return false;
    }
    return true;
  }

  Tiling<R, D> tiling(const Array& out) const {
    const Tile<D> first = {};
    const double x = double(out.size[D + 1] / 2), y = double(out.size[D] / 2);
    auto along_row = [&](int a) {
      return std::abs(matrix_.at[a][0] * row_at(D, first, x, y) -
                      matrix_.at[D][0] * row_at(a, first, x, y));
    };
    return Tiling<R, D>(out, !job_.wide_tiles && 2 * along_row(1) > along_row(0));
  }

  // A pixel near where the tile's centre looks. With a grid the matrix is zero, and so is this.
  void find_origin(const Tile<D>& tile, int64_t (&origin)[D]) const {
    const double x = tile.width / 2, y = tile.rows / 2, over = 1 / row_at(D, tile, x, y);
    for (int a = 0; a < D; ++a) {
      origin[a] = int64_t(clamp(row_at(a, tile, x, y) * over, 0.0, double(job_.extent[a]))) & ~1;
    }
  }

  void locate(const Tile<D>& tile) {
    find_origin(tile, points.origin);
    points.packets = {~std::uint64_t(0) >> (kPackets - tile.packets())};
    has_matrix() ? apply_matrix(tile) : read_grid(tile);
    if (tile.corner[0] + tile.width > width_ || job_.padding == Padding::outline) hide(tile);
    for (int p : points.packets.without({job_.wanted})) {
      UNROLL for (Vec<R>& at : points.at[p]) at = splat(kNaN<R>);
    }
  }

  // Which of a packet's positions lie within the image's outline.
  INLINE Ints<R> within_outline(int p) const {
    Ints<R> inside = ~Ints<R>{};
    UNROLL for (int a = 0; a < D; ++a) {
      const R low = R(-points.origin[a]) - R(0.5), high = low + R(job_.extent[a]);
      const Vec<R> at = points.at[p][a];
      const Vec<R> nudged = at + R(nudge_of(job_.extent[a]));
      inside &= job_.mode == Mode::nearest ? (nudged >= low) & (nudged < high)
                                           : (at >= low) & (at <= high);
    }
    return inside;
  }

  // False only if the tile's last coordinate surely stays outside [low, high].
  bool may_reach(const Tile<D>& tile, double low, double high) const {
    if (!has_matrix()) return true;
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

  // From the gradient of a packet's positions to that of each row's product with its pixels. `g_w`
  // is any that reaches the weights directly.
  INLINE void pull_to_rows(int p, const Slopes<R, D>& slopes, Vec<R> g_w,
                           Vec<R> (&g)[D + 1]) const {
    g[D] = g_w;
    UNROLL for (int a = 0; a < D; ++a) {
      const Ints<R> sloped = slopes.at[p][a] != 0;  // elsewhere the position may be infinite
      g[a] = zero_unless(sloped, slopes.at[p][a] * over_w[p]);
      g[D] -= zero_unless(sloped, g[a] * points.at[p][a]);
    }
  }

  // Adds the tile's part of the matrix's gradient. `direct` is any part that reaches `local` other
  // than through the positions.
  void add_matrix_gradient(const Tile<D>& tile, const Slopes<R, D>& slopes, const Vec<R>* g_w,
                           const Matrix<D + 1>& direct, Matrix<D + 1>& total) const {
    LaneSums<R, D> sums;
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      Vec<R> column{}, in_row[D + 1] = {}, g[D + 1];
      for (int i = 0; i < tile.packets_per_row; ++i, ++p, column += R(kLanes<R>)) {
        pull_to_rows(p, slopes, g_w ? g_w[p] : Vec<R>{}, g);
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
    add_matrix_gradient(tile, sums, direct, total);
  }

  INLINE void add_matrix_gradient(const Tile<D>& tile, const LaneSums<R, D>& sums,
                                  const Matrix<D + 1>& direct, Matrix<D + 1>& total) const {
    Matrix<D + 1> g = direct;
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

  void write_grid_gradient(const Tile<D>& tile, const Slopes<R, D>& slopes) const {
    for (int y = 0; y < tile.rows; ++y) {
      R* row = grid_row(job_.grad_mapping, tile, y);
      for (int x = 0; x < tile.width; ++x) {
        const int p = y * tile.packets_per_row + x / kLanes<R>;
        for (int a = 0; a < D; ++a) row[x * D + a] = slopes.at[p][a][x % kLanes<R>];
      }
    }
  }

 private:
  const SampleJob& job_;
  bool valid_;
  Matrix<D + 1> matrix_ = {};
  double scale_ = 1;
  int64_t width_ = INT64_MAX;

  // Makes NaN of the positions past the item's width, and of those that the padding leaves out.
  void hide(const Tile<D>& tile) {
    const R end = R(clamp<int64_t>(width_ - tile.corner[0], 0, kTileWidth));
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      for (int x = 0; x < tile.width; x += kLanes<R>, ++p) {
        Ints<R> shown = lane_numbers<R>() < end - R(x);
        if (job_.padding == Padding::outline) shown &= within_outline(p);
        UNROLL for (Vec<R>& at : points.at[p]) at = Vec<R>(Ints<R>(at) | ~shown);
      }
    }
  }

  INLINE double row_at(int r, const Tile<D>& tile, double x, double y) const {
    double sum = matrix_.at[r][D];
    for (int c = 0; c < D; ++c) sum += matrix_.at[r][c] * double(tile.corner[c]);
    return sum + matrix_.at[r][0] * x + matrix_.at[r][1] * y;
  }

  void apply_matrix(const Tile<D>& tile) {
    const auto& m = matrix_.at;
    const double half_x = tile.width / 2, half_y = tile.rows / 2,
                 w = row_at(D, tile, half_x, half_y);
    // Weights of about 1 keep any scale of matrix in float's range, and an affine map exact.
    scale_ = 1 / (std::abs(w) + std::abs(m[D][0]) * half_x + std::abs(m[D][1]) * half_y);
    for (int r = 0; r <= D; ++r) {
      const double origin = r < D ? double(points.origin[r]) : 0;
      for (int c = 0; c < D; ++c) local[r][c] = R((m[r][c] - origin * m[D][c]) * scale_);
      local[r][D] = R((row_at(r, tile, 0, 0) - origin * row_at(D, tile, 0, 0)) * scale_);
    }
    const R least_w = !valid_ ? kInfinity<R> : job_.clip ? 0 : -kInfinity<R>;
    Vec<R> across[D + 1];
    UNROLL for (int r = 0; r <= D; ++r) across[r] = splat(local[r][0]);
    const int per_row = tile.packets_per_row;
    const Vec<R> last = splat(R(tile.width - 1));
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      Vec<R> start[D + 1], columns = lane_numbers<R>();
      UNROLL for (int r = 0; r <= D; ++r) start[r] = splat(local[r][1] * R(y) + local[r][D]);
      for (int i = 0; i < per_row; ++i, ++p, columns += R(kLanes<R>)) {
        const Vec<R> xs = min(columns, last);  // spare lanes repeat the last pixel
        const Vec<R> ws = fma(across[D], xs, start[D]);
        const Vec<R> over = Vec<R>(Ints<R>(1 / ws) | (ws <= least_w));  // all ones is a NaN
        over_w[p] = over;
        UNROLL for (int a = 0; a < D; ++a) points.at[p][a] = fma(across[a], xs, start[a]) * over;
      }
    }
  }

  static R* grid_row(const Array& grid, const Tile<D>& tile, int y) {
    R* row = grid.item<R>(tile.item) + y * grid.stride[D - 1];
    for (int a = 0; a < D; ++a) row += tile.corner[a] * grid.stride[D - a];
    return row;
  }

  void read_grid(const Tile<D>& tile) {
    const Array& grid = job_.mapping;
    for (int y = 0, p = 0; y < tile.rows; ++y) {
      R planes[D][kTileWidth];
      read_row<kTileWidth>(grid_row(grid, tile, y), D, grid.stride[D + 1], grid.stride[D],
                           tile.width, planes[0]);
      for (int a = 0; a < D; ++a) {
        for (int x = tile.width; x % kLanes<R>; ++x) planes[a][x] = planes[a][x - 1];
      }
      for (int x = 0; x < tile.width; x += kLanes<R>, ++p) {
        for (int a = 0; a < D; ++a) {
          points.at[p][a] = valid_ ? load<Vec<R>>(&planes[a][x]) : splat(kNaN<R>);
        }
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
