// The map of a stored grid. Each pixel has its position there; to antialias, its sides follow that.
#pragma once

#include "warp/maps/points.h"

namespace torchpersp {
namespace {

template <class R, int D>
class GridMap : public AnyMap<D> {
 public:
  explicit GridMap(const SampleJob& job) : job_(job) {}

  void find_origin(const Tile<D>& tile, int64_t (&origin)[D]) const {
    const Array& grid = job_.mapping;
    const R* middle = row_of(grid, tile, tile.rows / 2, 0) + tile.width / 2 * grid.stride[D];
    for (int a = 0; a < D; ++a)
      origin[a] = origin_near(middle[a * grid.stride[D + 1]], job_.extent[a]);
  }

  // The origin is zero, since subtracting one from stored numbers would add no digits.
  void locate(const Tile<D>& tile, Points<R, D>& points) const {
    for (int64_t& coordinate : points.origin) coordinate = 0;
    read(tile, 0, points.at[0], D);
  }

  void find_sides(const Tile<D>& tile, const Points<R, D>&, Sides<R, D>& sides) const {
    for (int b = 0; b < D; ++b) read(tile, 1 + b, sides.at[0][b], D * D);
  }

  void pull(const Tile<D>& tile, const Points<R, D>&, const Slopes<R, D>& slopes,
            const Sides<R, D>* of_sides, MapSums<R, D>&) const {
    const Vec<R> none[D] = {};
    write(tile, 0, slopes.at[0], D + 1);
    for (int b = 0; job_.antialias && b < D; ++b) {
      of_sides ? write(tile, 1 + b, of_sides->at[0][b], D * D) : write(tile, 1 + b, none, 0);
    }
  }

 private:
  const SampleJob& job_;

  // The address of vector `number` of the first pixel in one row of a tile.
  static R* row_of(const Array& grid, const Tile<D>& tile, int y, int number) {
    R* row = grid.item<R>(tile.item) + y * grid.stride[D - 1] + number * D * grid.stride[D + 1];
    for (int a = 0; a < D; ++a) row += tile.corner[a] * grid.stride[D - a];
    return row;
  }

  // Reads one vector of each pixel, to packets that lie `pitch` apart. Spare lanes repeat the last.
  void read(const Tile<D>& tile, int number, Vec<R>* to, int pitch) const {
    const Array& grid = job_.mapping;
    for (int y = 0; y < tile.rows; ++y) {
      R planes[D][kTileWidth];
      const R* row = row_of(grid, tile, y, number);
      read_row<kTileWidth>(row, D, grid.stride[D + 1], grid.stride[D], tile.width, planes[0]);
      for (int a = 0; a < D; ++a) {
        for (int x = tile.width; x % kLanes<R>; ++x) planes[a][x] = planes[a][x - 1];
      }
      for (int x = 0; x < tile.width; x += kLanes<R>, to += pitch) {
        prefetch(address_of(row) +
                 // This prefetches the next tile's.
                 (x + tile.width) * grid.stride[D] * sizeof(R));
        for (int a = 0; a < D; ++a) to[a] = load<Vec<R>>(&planes[a][x]);
      }
    }
  }

  // Writes one vector of each pixel to the grid's gradient, which is dense.
  void write(const Tile<D>& tile, int number, const Vec<R>* from, int pitch) const {
    const int64_t step = job_.grad_mapping.stride[D];
    for (int y = 0; y < tile.rows; ++y) {
      R* pixel = row_of(job_.grad_mapping, tile, y, number);
      for (int x = 0; x < tile.width; x += kLanes<R>, from += pitch, pixel += kLanes<R> * step) {
        prefetch(address_of(pixel) + tile.width * step * sizeof(R));
        if (step == 2 && x + kLanes<R> <= tile.width) {
          store_interleaved(pixel, from[0], from[1]);
          continue;
        }
        for (int l = 0; l < min(kLanes<R>, tile.width - x); ++l) {
          for (int a = 0; a < D; ++a) pixel[l * step + a] = from[a][l];
        }
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
