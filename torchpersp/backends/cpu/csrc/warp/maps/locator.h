// Where in the image each pixel of a tile looks, by whichever map the job has.
//
// The map is chosen at run time, once for each tile, so no sampler is compiled once for each. A map
// has the shortcuts of `AnyMap`, and four functions of a tile:
//   find_origin  gives a pixel of the image near the tile's positions;
//   locate       gives those positions;
//   find_sides   gives the Jacobian of the tile last located, for antialiasing;
//   pull         takes gradients by those positions and sides back to the map's own numbers.
#pragma once

#include "warp/maps/grid.h"
#include "warp/maps/matrix.h"
#include "warp/maps/mesh.h"
#include "warp/maps/reach.h"

namespace torchpersp {
namespace {

template <class R, int D>
class Locator {
  // This comes first because the type that it returns is deduced.
  template <class Self, class Run>
  static INLINE auto with_map(Self& self, Run run) {
    if (self.job_.map == Map::matrix) return run(self.by_matrix);
    if constexpr (D == 2) {
      if (self.job_.map == Map::mesh) return run(self.by_mesh_);
    }
    return run(self.by_grid_);
  }

 public:
  Points<R, D> points;
  int64_t middle[D];          // a pixel of the image near the positions
  MatrixMap<R, D> by_matrix;  // Some consumers have a fast path for a matrix.

  Locator(const SampleJob& job, int64_t item)
      : by_matrix(job, item), job_(job), by_grid_(job), by_mesh_(job, item) {
    if (job.widths) width_ = *job.widths.item<int64_t>(item);
    if (!is_set(job.valid, item)) width_ = 0;
  }

  bool sees_nothing(const Tile<D>& tile) const {
    return tile.corner[0] >= width_ ||
           with_map(*this, [&](auto& map) { return map.sees_nothing(tile); });
  }
  bool may_reach(const Tile<D>& tile, double low, double high) const {
    return with_map(*this, [&](auto& map) { return map.may_reach(tile, low, high); });
  }
  bool is_nan() const {
    return with_map(*this, [](auto& map) { return map.is_nan(); });
  }
  bool is_whole_shift() const {
    return with_map(*this, [](auto& map) { return map.is_whole_shift(); });
  }
  Tiling<R, D> tiling(const Array& out) const {
    const bool steep = with_map(*this, [&](auto& map) { return map.is_steep(out); });
    return Tiling<R, D>(out, steep && !job_.wide_tiles);
  }
  void find_origin(const Tile<D>& tile, int64_t (&origin)[D]) const {
    with_map(*this, [&](auto& map) { map.find_origin(tile, origin); });
  }

  void locate(const Tile<D>& tile) {
    find_origin(tile, middle);
    for (int a = 0; a < D; ++a) points.origin[a] = middle[a];
    points.packets = {~std::uint64_t(0) >> (kPackets - tile.packets())};
    with_map(*this, [&](auto& map) { map.locate(tile, points); });
    if (tile.corner[0] + tile.width > width_ || job_.padding == Padding::outline) hide(tile);
    for (int p : points.packets.without({job_.wanted})) {
      UNROLL for (Vec<R>& at : points.at[p]) at = splat(kNaN<R>);
    }
  }

  // Finds the footprints' sides. They are zero where they, or the positions, are not finite.
  void find_sides(const Tile<D>& tile, Sides<R, D>& sides) const {
    with_map(*this, [&](auto& map) { map.find_sides(tile, points, sides); });
    for (int p : points.packets) {
      Ints<R> live = ~Ints<R>{};
      UNROLL for (const Vec<R>& at : points.at[p]) live &= is_finite(at);
      UNROLL for (auto& side : sides.at[p]) {
        UNROLL for (Vec<R>& x : side) x = zero_unless(live & is_finite(x), x);
      }
    }
  }

  // Bounds what a tile reads. A matrix needs only the corners; with another map this locates the
  // tile.
  Reach<D> reach(const Tile<D>& tile) {
    const int64_t size[] = {tile.width, tile.rows, 1};
    if (job_.map == Map::matrix) return Reach<D>(by_matrix.matrix, tile.corner, size);
    Sides<R, D> sides;
    locate(tile), find_sides(tile, sides);
    return Reach<D>(points, sides);
  }

  // Adds to the map's gradient, for the tile last located. `of_sides` is null if they have no
  // gradient.
  void pull(const Tile<D>& tile, const Slopes<R, D>& slopes, const Sides<R, D>* of_sides,
            MapSums<R, D>& total) const {
    with_map(*this, [&](auto& map) { map.pull(tile, points, slopes, of_sides, total); });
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

 private:
  const SampleJob& job_;
  GridMap<R, D> by_grid_;
  MeshMap<R> by_mesh_;
  int64_t width_ = INT64_MAX;  // From this column on, the item shows nothing.

  // Sets to NaN the positions past the item's width, and those that the padding leaves out.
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
};

// Sets the gradient of the job's matrices or meshes, from each item's tasks in their order.
template <class R, int D>
void add_up(const SampleJob& job, const Scratch<MapSums<R, D>>& partial, int64_t per_item) {
  const Array& out = job.grad_mapping;
  for (int64_t item = 0; job.map != Map::grid && item < out.size[0]; ++item) {
    Matrix<D + 1> matrix = {};
    Scratch<double> vertices(job.map == Map::mesh ? out.size[1] * out.size[2] * 2 : 0);
    for (int64_t task = item * per_item; task < (item + 1) * per_item; ++task) {
      matrix = plus(matrix, partial[task].matrix);
      if (job.map == Map::mesh) add_cells(partial[task].cells, out.size[2], &vertices[0]);
    }
    if (job.map == Map::matrix) store_matrix(out, item, matrix);
    if (job.map == Map::mesh) store_reals(out, item, out.size[1] * out.size[2] * 2, &vertices[0]);
  }
}

}  // namespace
}  // namespace torchpersp
