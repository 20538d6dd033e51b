// The map of a mesh that lies in the image, and whose bilinear cells cut the output into equal
// rectangles. A *patch* is the part of a tile that lies in one cell.
#pragma once

#include "warp/maps/points.h"

namespace torchpersp {
namespace {

// The pixels [begin, end) of a tile, along one axis, whose centres lie in one cell.
struct Span {
  int begin, end;
  int64_t cell;
  double lead;  // how far into the cell the first one lies, in the units of `Axis`
};

// One axis of the output. A cell is 2 * pixels units long and a pixel 2 * cells, so all is whole.
struct Axis {
  int64_t pixels, cells;

  double cell_length() const { return double(2 * pixels); }
  double pixel_length() const { return double(2 * cells); }

  Span span_at(int64_t corner, int begin, int length) const {
    const int64_t centre = (2 * (corner + begin) + 1) * cells, cell = centre / (2 * pixels);
    const int64_t lead = centre - 2 * pixels * cell;
    const int64_t count = ceil_div(2 * pixels - lead, 2 * cells);
    return {begin, int(min<int64_t>(begin + count, length)), cell, double(lead)};
  }

  // Cuts a range of pixels into spans, and returns their number.
  int cut(int64_t corner, int length, Span* spans) const {
    int count = 0;
    for (int begin = 0; begin < length; begin = spans[count++].end)
      spans[count] = span_at(corner, begin, length);
    return count;
  }
};

template <class R>
class MeshMap : public AnyMap<2> {
 public:
  MeshMap(const SampleJob& job, int64_t item)
      : job_(job),
        first_(item * job.mapping.stride[0]),
        x_{job.size[0], job.mapping.size[2] - 1},
        y_{job.size[1], job.mapping.size[1] - 1} {}

  bool is_steep(const Array&) const {
    auto along_row = [&](int a) {
      return std::abs(vertex(y_.cells / 2, x_.cells, a) - vertex(y_.cells / 2, 0, a));
    };
    return 2 * along_row(1) > along_row(0);
  }

  void find_origin(const Tile<2>& tile, int64_t (&origin)[2]) const {
    const Span band = y_.span_at(tile.corner[1], tile.rows / 2, tile.rows);
    const Span span = x_.span_at(tile.corner[0], tile.width / 2, tile.width);
    for (int a = 0; a < 2; ++a) origin[a] = origin_near(patch(band, span, a).start, job_.extent[a]);
  }

  void locate(const Tile<2>& tile, Points<R, 2>& points) {
    spans_count_ = x_.cut(tile.corner[0], tile.width, spans_);
    bands_count_ = y_.cut(tile.corner[1], tile.rows, bands_);
    for (int a = 0; a < 2; ++a) {
      const double origin = double(points.origin[a]);
      fill(tile, &points.at[0][a], 2, [&](const Span& band, const Span& span) INLINE_LAMBDA {
        Patch whole = patch(band, span, a);
        return whole.start -= origin, whole;
      });
    }
  }

  // Finds the footprints' sides. A patch's derivative along either axis is a patch too.
  void find_sides(const Tile<2>& tile, const Points<R, 2>&, Sides<R, 2>& sides) const {
    for (int n = 0; n < 4; ++n) {
      fill(tile, &sides.at[0][n / 2][n % 2], 4, [&](const Span& band, const Span& span) {
        const Patch f = patch(band, span, n % 2);
        return n < 2 ? Patch{f.across, 0, f.twist, 0} : Patch{f.down, f.twist, 0, 0};
      });
    }
  }

  // The adjoint of `fill`: a band's rows are added up first, and then each span's lanes.
  void pull(const Tile<2>& tile, const Points<R, 2>&, const Slopes<R, 2>& slopes,
            const Sides<R, 2>* of_sides, MapSums<R, 2>& total) const {
    for (const Span* band = bands_; band != bands_ + bands_count_; ++band) {
      Terms<Vec<R>> columns[kPerRow][2];
      for (int i = 0; i < tile.packets_per_row; ++i) {
        Terms<Vec<R>> g[2] = {};
        Vec<R> dy{};
        for (int y = band->begin; y < band->end; ++y, dy += 1) {
          const int p = y * tile.packets_per_row + i;
          UNROLL for (int a = 0; a < 2; ++a) {
            g[a].start += slopes.at[p][a], g[a].down = fma(dy, slopes.at[p][a], g[a].down);
            if (!of_sides) continue;
            g[a].across += of_sides->at[p][0][a], g[a].down += of_sides->at[p][1][a];
            g[a].twist = fma(dy, of_sides->at[p][0][a], g[a].twist);
          }
        }
        columns[i][0] = g[0], columns[i][1] = g[1];
      }
      for (const Span* span = spans_; span != spans_ + spans_count_; ++span) {
        CellGradient<R> cell{band->cell * (x_.cells + 1) + span->cell, {}};
        for (int a = 0; a < 2; ++a) {
          Terms<Vec<R>> g = {};
          for (int i = span->begin / kLanes<R>; i * kLanes<R> < span->end; ++i) {
            const Vec<R> dx = lane_numbers<R>() + R(i * kLanes<R> - span->begin);
            const Ints<R> own = (dx >= 0) & (dx < R(span->end - span->begin));
            const Terms<Vec<R>>& column = columns[i][a];
            g.start += zero_unless(own, column.start), g.down += zero_unless(own, column.down);
            g.across += zero_unless(own, fma(dx, column.start, column.across));
            g.twist += zero_unless(own, fma(dx, column.down, column.twist));
          }
          pull_to_corners(*band, *span, a, g, cell);
        }
        total.cells.push_back(cell);
      }
    }
  }

 private:
  static constexpr int kPerRow = kTileWidth / kLanes<R>;

  // One coordinate over a patch is start + dx * across + dy * down + dx * dy * twist, where dx and
  // dy count from the patch's first pixel.
  template <class T>
  struct Terms {
    T start, across, down, twist;
  };
  using Patch = Terms<double>;

  const SampleJob& job_;
  int64_t first_;
  Axis x_, y_;
  Span spans_[kTileWidth], bands_[kPackets];  // those of the tile last located, along x and along y
  int spans_count_ = 0, bands_count_ = 0;

  INLINE double vertex(int64_t row, int64_t column, int a) const {
    const Array& mesh = job_.mapping;
    return real_at(mesh,
                   first_ + row * mesh.stride[1] + column * mesh.stride[2] + a * mesh.stride[3]);
  }

  // The terms of one patch. Dividing last keeps whole positions whole. A vertex that is not finite
  // spoils every pixel.
  INLINE Patch patch(const Span& band, const Span& span, int a) const {
    const double corner = vertex(band.cell, span.cell, a);
    const double below = vertex(band.cell + 1, span.cell, a);
    const double right = vertex(band.cell, span.cell + 1, a) - corner;
    const double twist = (vertex(band.cell + 1, span.cell + 1, a) - below) - right;
    const double width = x_.cell_length(), height = y_.cell_length(), area = width * height;
    const double along_x = right * height + twist * band.lead;
    const double along_y = (below - corner) * width + twist * span.lead;
    return {corner + (along_x * span.lead + (below - corner) * width * band.lead) / area,
            along_x * x_.pixel_length() / area, along_y * y_.pixel_length() / area,
            twist * x_.pixel_length() * y_.pixel_length() / area};
  }

  // The adjoint of `patch`. At (u, v) in a cell the corners have the weights (1 - u)(1 - v),
  // u (1 - v), (1 - u) v and u v, so their gradients follow from the sums of 1, u, v and u v.
  INLINE void pull_to_corners(const Span& band, const Span& span, int a, const Terms<Vec<R>>& lanes,
                              CellGradient<R>& cell) const {
    const Patch g{sum_of_lanes(lanes.start), sum_of_lanes(lanes.across), sum_of_lanes(lanes.down),
                  sum_of_lanes(lanes.twist)};
    auto times_u = [&](double plain, double by_dx) {
      return (span.lead * plain + x_.pixel_length() * by_dx) / x_.cell_length();
    };
    auto times_v = [&](double plain, double by_dy) {
      return (band.lead * plain + y_.pixel_length() * by_dy) / y_.cell_length();
    };
    const double u = times_u(g.start, g.across), v = times_v(g.start, g.down);
    const double both = times_v(u, times_u(g.down, g.twist));
    cell.corner[0][a] = R(g.start - u - v + both), cell.corner[1][a] = R(u - both);
    cell.corner[2][a] = R(v - both), cell.corner[3][a] = R(both);
  }

  // Evaluates patch_of(band, span) over the tile, to packets that lie `pitch` apart.
  template <class PatchOf>
  INLINE void fill(const Tile<2>& tile, Vec<R>* to, int pitch, PatchOf patch_of) const {
    Vec<R> start[kPerRow] = {}, down[kPerRow] = {};
    for (const Span* band = bands_; band != bands_ + bands_count_; ++band) {
      for (const Span* span = spans_; span != spans_ + spans_count_; ++span) {
        const Patch f = patch_of(*band, *span);
        // Spare lanes repeat this pixel.
        const Vec<R> last = splat(R(span->end - 1 - span->begin));
        for (int i = span->begin / kLanes<R>; i * kLanes<R> < span->end; ++i) {
          const Vec<R> dx = min(lane_numbers<R>() + R(i * kLanes<R> - span->begin), last);
          start[i] = dx >= 0 ? fma(dx, splat(R(f.across)), splat(R(f.start))) : start[i];
          down[i] = dx >= 0 ? fma(dx, splat(R(f.twist)), splat(R(f.down))) : down[i];
        }
      }
      Vec<R> dy{};
      for (int y = band->begin; y < band->end; ++y, dy += 1) {
        for (int i = 0; i < tile.packets_per_row; ++i, to += pitch)
          *to = fma(dy, down[i], start[i]);
      }
    }
  }
};

// Adds to the sums of a mesh's vertices, of which a row has `per_row`.
template <class R>
void add_cells(const std::vector<CellGradient<R>>& cells, int64_t per_row, double* sums) {
  for (const CellGradient<R>& cell : cells) {
    for (int n = 0; n < 8; ++n)
      sums[2 * (cell.first + n / 4 * per_row) + n % 4] += cell.corner[n / 2][n % 2];
  }
}

}  // namespace
}  // namespace torchpersp
