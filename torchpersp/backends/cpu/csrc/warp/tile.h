// How an output is cut up. A *packet* is one SIMD vector of pixels along a row. A *tile* is a
// rectangle of packets in one slice. It is small enough that all that is known of it stays in the
// L1 cache, and square enough that a rotated one reads whole cache lines. A *task* is a few tiles.
#pragma once

#include "core/matrix.h"
#include "core/pixel.h"

namespace torchpersp {

// A few channels of a tile in the caller's array, to be moved to or from a Block. The loops for
// every type and stride are long to compile, so window.cpp has them once for all the kernels.
struct Window {
  char* corner;
  Type type;
  int64_t channel_stride, row_stride, stride;
  int channels, rows, width;
  int pitch;  // the stride of the block's rows

  template <InstructionSet, class R>
  void read(R* block) const;
  template <InstructionSet, class R>
  void write(const R* block) const;
};

namespace {

constexpr int kPackets = 64;    // A tile has at most this many packets,
constexpr int kTileWidth = 64;  // and is at most this many pixels wide.
constexpr int kTilesPerTask = 16;
constexpr int kChannels = 4;  // This many channels are handled together.

// What "nearest" adds to a position, so that a tie goes to the later pixel despite rounding.
INLINE double nudge_of(int64_t side) { return side / (TIE_SCALE + TIE_CAP * side); }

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
  int64_t offset(const Array& array, int64_t channel) const {
    int64_t sum = item * array.stride[0] + channel * array.stride[1];
    for (int a = 0; a < D; ++a) sum += corner[a] * array.stride[D + 1 - a];
    return sum;
  }
  template <class T>
  T* start(const Array& array, int64_t channel) const {
    return static_cast<T*>(array.data) + offset(array, channel);
  }
};

// The tiles of one item.
template <class R, int D>
struct Tiling {
  Layout<D> out;
  int width, rows;
  int stack;  // This many tiles are taken downwards before the next ones to the right.
  int64_t across, down, tiles;

  // Wide tiles stream best; but if rows of the output cross those of the image, squarer ones do.
  // Those are also stacked, so that the image too is read along its rows for a while.
  Tiling(const Array& array, bool steep) : out(array), stack(steep ? 8 : 1) {
    const int widest = steep ? kTileWidth / 2 : kTileWidth;
    width = int(min<int64_t>(ceil_div(out.size[0], kLanes<R>) * kLanes<R>, widest));
    rows = kPackets / (width / kLanes<R>);
    across = ceil_div(out.size[0], width);
    down = ceil_div(out.size[1], rows);
    tiles = across * down * (D == 3 ? out.size[D - 1] : 1);
  }

  Tile<D> tile(int64_t item, int64_t number) const {
    Tile<D> t;
    t.item = item;
    const int64_t own = number % (across * down), top = own / (across * stack) * stack;
    const int64_t high = min<int64_t>(stack, down - top), rest = own - top * across;
    t.corner[0] = rest / high * width;
    t.corner[1] = (top + rest % high) * rows;
    if (D == 3) t.corner[D - 1] = number / across / down;
    return measured(t);
  }

  // The next tile. After an item's last tile comes its first.
  Tile<D> after(Tile<D> t) const {
    if (stack > 1) {
      const int64_t top = t.corner[1] - t.corner[1] % (stack * rows);
      t.corner[1] += rows;
      if (t.corner[1] < min<int64_t>(top + stack * rows, out.size[1])) return measured(t);
      t.corner[1] = top;
    }
    for (int a = 0; a < D; ++a) {
      t.corner[a] += a == 0 ? width : a == 1 ? stack * rows : 1;
      if (t.corner[a] < out.size[a]) break;
      t.corner[a] = 0;
    }
    return measured(t);
  }

  Tile<D> measured(Tile<D> t) const {
    t.width = int(min<int64_t>(width, out.size[0] - t.corner[0]));
    t.rows = int(min<int64_t>(rows, out.size[1] - t.corner[1]));
    t.packets_per_row = int(ceil_div(t.width, kLanes<R>));
    return t;
  }

  // Calls run(tile, the tile after it) for the tiles of one of the item's tasks.
  template <class Run>
  void for_each_tile(int64_t item, int64_t task, Run run) const {
    Tile<D> current = tile(item, task * kTilesPerTask);
    for (int64_t n = task * kTilesPerTask; n < min((task + 1) * kTilesPerTask, tiles); ++n) {
      const Tile<D> next = after(current);
      run(current, next);
      current = next;
    }
  }
};

// The number of tasks for each item, which is enough for either shape of tile.
template <class R, int D>
int64_t tasks_per_item(const Array& out) {
  return ceil_div(max(Tiling<R, D>(out, false).tiles, Tiling<R, D>(out, true).tiles),
                  kTilesPerTask);
}

// The rough cost of a pass over the output, in nanoseconds.
INLINE int64_t work_of(const SampleJob& job, const Array& out) {
  int64_t work = out.size[0] * (out.size[1] + 1) * (job.antialias ? 8 : 1);
  for (int axis = 2; axis < out.rank; ++axis) work *= out.size[axis];
  return work;
}

// Where a few channels of a tile's packets lie, in a Block or in the caller's array. Steps are
// bytes.
template <class R>
struct Planes {
  char* base;
  int64_t channel_step;
  const int64_t* offset;

  INLINE Vec<R> get(int c, int p) const {
    return load<Vec<R>>(base + c * channel_step + offset[p]);
  }
  INLINE void set(int c, int p, Vec<R> x) const { store(base + c * channel_step + offset[p], x); }
};

constexpr struct InOrder {
  int64_t offset[kPackets] = {};
  constexpr InOrder() {
    for (int p = 0; p < kPackets; ++p) offset[p] = p * kVectorBytes;
  }
} kInOrder;

// Whether a tile's packets lie in the array just as the kernels want them.
template <class R, int D>
bool is_plain(const Array& array, const Tile<D>& tile) {
  return array.type == (sizeof(R) == 4 ? Type::f32 : Type::f64) && array.stride[D + 1] == 1 &&
         tile.width % kLanes<R> == 0;
}

// A few channels of a tile, as reals.
template <class R>
struct Block {
  static constexpr int kPitch = kPackets * kLanes<R>;
  Vec<R> at[kChannels][kPackets];

  Planes<R> planes() { return {reinterpret_cast<char*>(at), sizeof at[0], kInOrder.offset}; }

  // Reads some channels of a tile. Lanes past the tile's width are zero.
  template <int D>
  void read(const Array& array, const Tile<D>& tile, int64_t channel, int count) {
    for (int c = 0; c < count; ++c) {
      for (int y = 1; y <= tile.rows; ++y) at[c][y * tile.packets_per_row - 1] = Vec<R>{};
    }
    window(array, tile, channel, count).template read<kThisSet>(reinterpret_cast<R*>(at));
  }

  template <int D>
  void write(const Array& array, const Tile<D>& tile, int64_t channel, int count) const {
    window(array, tile, channel, count).template write<kThisSet>(reinterpret_cast<const R*>(at));
  }

 private:
  template <int D>
  static Window window(const Array& array, const Tile<D>& tile, int64_t channel, int count) {
    char* corner =
        static_cast<char*>(array.data) + tile.offset(array, channel) * size_of(array.type);
    const int pitch = tile.packets_per_row * kLanes<R>;
    return {corner,          array.type,          array.stride[1],
            array.stride[D], array.stride[D + 1], count,
            tile.rows,       tile.width,          pitch};
  }
};

// Calls run(first channel, number of channels).
template <class Run>
INLINE void for_each_channel_group(int64_t channels, Run run) {
  for (int64_t c = 0; c < channels; c += kChannels)
    run(c, int(min<int64_t>(kChannels, channels - c)));
}

}  // namespace
}  // namespace torchpersp
