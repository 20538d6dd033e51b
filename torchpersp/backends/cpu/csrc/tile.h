// How an output is cut up. A packet is one vector of pixels along a row. A tile is a rectangle of
// packets in one slice, small enough that all that is known of it stays in the first-level cache,
// and square enough that a rotated one reads whole cache lines. A task is a few tiles.
#pragma once

#include "parallel.h"
#include "pixel.h"

namespace torchpersp {
namespace {

constexpr int kPackets = 64;      // in a tile, at most
constexpr int kTileWidth = 64;    // in pixels, at most
constexpr int kTilesPerTask = 16;
constexpr int kChannels = 4;      // that are handled together

// The shape of an array (item, channel, [z,] y, x), with its axes in the order x, y, z.
template <int D>
struct Layout {
  int64_t size[D], stride[D], channels, channel_stride;

  explicit Layout(const Array& array) : channels(array.size[1]), channel_stride(array.stride[1]) {
    for (int a = 0; a < D; ++a) {
      size[a] = array.size[D + 1 - a];
      stride[a] = array.stride[D + 1 - a];
    }
  }
};

template <int D>
struct Tile {
  int64_t item, corner[D];
  int width, rows, packets_per_row;

  int packets() const { return rows * packets_per_row; }
  template <class T>
  T* start(const Array& array, int64_t channel) const {
    T* pixel = array.item<T>(item) + channel * array.stride[1];
    for (int a = 0; a < D; ++a) pixel += corner[a] * array.stride[D + 1 - a];
    return pixel;
  }
};

template <class R, int D>
struct Tiling {
  Layout<D> out;
  int width, rows;
  int64_t across, down, tiles, tasks_per_item, work;

  explicit Tiling(const Array& array) : out(array) {
    width = int(min<int64_t>(ceil_div(out.size[0], kLanes<R>) * kLanes<R>, kTileWidth));
    rows = kPackets / (width / kLanes<R>);
    across = ceil_div(out.size[0], width);
    down = ceil_div(out.size[1], rows);
    tiles = across * down * (D == 3 ? out.size[D - 1] : 1);
    tasks_per_item = ceil_div(tiles, kTilesPerTask);
    work = array.size[0] * tiles * width * min<int64_t>(rows, out.size[1]) * (out.channels + 1);
  }

  Tile<D> tile(int64_t item, int64_t number) const {
    Tile<D> t;
    t.item = item;
    t.corner[0] = number % across * width;
    t.corner[1] = number / across % down * rows;
    if (D == 3) t.corner[D - 1] = number / across / down;
    t.width = int(min<int64_t>(width, out.size[0] - t.corner[0]));
    t.rows = int(min<int64_t>(rows, out.size[1] - t.corner[1]));
    t.packets_per_row = int(ceil_div(t.width, kLanes<R>));
    return t;
  }

  template <class Run>
  void for_each_tile(int64_t task, Run run) const {
    const int64_t first = task % tasks_per_item * kTilesPerTask;
    for (int64_t n = first; n < min(first + kTilesPerTask, tiles); ++n) {
      run(tile(task / tasks_per_item, n));
    }
  }
};

// A few channels of a tile, as reals.
template <class R>
struct Block {
  static constexpr int kPitch = kPackets * kLanes<R>;
  Vec<R> at[kChannels][kPackets];

  // Lanes past the tile's width are zero.
  template <int D>
  void read(const Array& array, const Tile<D>& tile, int64_t channel, int count) {
    with_pixel_type<R>(array.type, [&](auto pixel) {
      const auto* row = tile.template start<decltype(pixel)>(array, channel);
      for (int y = 0; y < tile.rows; ++y) {
        Vec<R>* packets = &at[0][y * tile.packets_per_row];
        for (int c = 0; c < count; ++c) packets[c * kPackets + tile.packets_per_row - 1] = Vec<R>{};
        read_row<kPitch>(row + y * array.stride[D], count, array.stride[1], array.stride[D + 1],
                         tile.width, reinterpret_cast<R*>(packets));
      }
    });
  }

  template <int D>
  void write(const Array& array, const Tile<D>& tile, int64_t channel, int count) const {
    with_pixel_type<R>(array.type, [&](auto pixel) {
      auto* row = tile.template start<decltype(pixel)>(array, channel);
      for (int y = 0; y < tile.rows; ++y) {
        write_row<kPitch>(row + y * array.stride[D], count, array.stride[1], array.stride[D + 1],
                          tile.width, reinterpret_cast<const R*>(&at[0][y * tile.packets_per_row]));
      }
    });
  }
};

// Calls run(first channel, number of channels).
template <class Run>
INLINE void for_each_channel_group(int64_t channels, Run run) {
  for (int64_t c = 0; c < channels; c += kChannels) run(c, int(min<int64_t>(kChannels, channels - c)));
}

}  // namespace
}  // namespace torchpersp
