// Feature maps that are read many times over, as in a plane sweep. They are first copied to reals
// with the channels last, in *chunks* of one vector. Then each lane is a channel, and no load is a
// gather.
#pragma once

#include "warp/sampler/stencil.h"

namespace torchpersp {
namespace {

template <class R>
class Features {
 public:
  const int64_t chunks;    // the chunks in a pixel, of which the last is padded with zeros
  const Layout<2> layout;  // one image's layout, counted in chunks

  // Allocates zeros for images shaped like those in the last three axes of an array, if `wanted`.
  Features(const Array& like, bool wanted)
      : chunks(ceil_div(like.size[max(like.rank - 3, 0)], kLanes<R>)),
        layout(dense(like, chunks)),
        count_(wanted ? like.size[0] * (like.rank == 5 ? like.size[1] : 1) : 0),
        data_(count_ * layout.size[1] * layout.stride[1]) {}

  Vec<R>* pixel(int64_t image, int64_t x = 0, int64_t y = 0) const {
    return &data_[(image * layout.size[1] + y) * layout.stride[1] + x * chunks];
  }

  void read(const Array& array, Threads threads) const { copy<true>(array, threads); }
  void write(const Array& array, Threads threads) const { copy<false>(array, threads); }

 private:
  int64_t count_;
  Scratch<Vec<R>> data_;

  static Array dense(const Array& like, int64_t chunks) {
    const int64_t height = like.size[max(like.rank - 2, 0)],
                  width = like.size[max(like.rank - 1, 0)];
    return {nullptr, like.type, 4, {1, chunks, height, width}, {0, 1, width * chunks, chunks}};
  }

  // The image of that number, counting through the first one or two axes.
  static Array image_in(const Array& array, int64_t number) {
    const int lead = array.rank - 3;
    const int64_t offset = lead == 1 ? number * array.stride[0]
                                     : number / array.size[1] * array.stride[0] +
                                           number % array.size[1] * array.stride[1];
    Array one{static_cast<char*>(array.data) + offset * size_of(array.type), array.type, 4, {1}};
    for (int a = 0; a < 3; ++a)
      one.size[1 + a] = array.size[lead + a], one.stride[1 + a] = array.stride[lead + a];
    return one;
  }

  template <bool kReads>
  void copy(const Array& array, Threads threads) const {
    if (count_ == 0) return;
    const Tiling<R, 2> tiling(image_in(array, 0), false);
    const int64_t work = 8 * count_ * layout.size[1] * layout.stride[1];
    run_tasks(threads, count_ * tiling.tiles, work, [&](int64_t task) {
      const Array image = image_in(array, task / tiling.tiles);
      const Tile<2> tile = tiling.tile(0, task % tiling.tiles);
      Vec<R>* corner = pixel(task / tiling.tiles, tile.corner[0], tile.corner[1]);
      for (int64_t c = 0; c < chunks; ++c) copy_chunk<kReads>(image, tile, c, corner + c);
    });
  }

  template <bool kReads>
  void copy_chunk(const Array& image, const Tile<2>& tile, int64_t chunk, Vec<R>* corner) const {
    const int count = int(min<int64_t>(kLanes<R>, image.size[1] - chunk * kLanes<R>));
    Block<R> blocks[ceil_div(kLanes<R>, kChannels)];
    auto for_each_block = [&](auto move) {
      for_each_channel_group(
          count, [&](int64_t c, int n) { move(blocks[c / kChannels], chunk * kLanes<R> + c, n); });
    };
    if (kReads) for_each_block([&](Block<R>& b, int64_t c, int n) { b.read(image, tile, c, n); });
    for (int p = 0; p < tile.packets(); ++p) {
      const int x = p % tile.packets_per_row * kLanes<R>, pixels = min(kLanes<R>, tile.width - x);
      Vec<R>* first = corner + p / tile.packets_per_row * layout.stride[1] + x * chunks;
      Vec<R> square[kLanes<R>];
      UNROLL for (int n = 0; n < kLanes<R>; ++n) {
        if (kReads) square[n] = n < count ? blocks[n / kChannels].at[n % kChannels][p] : Vec<R>{};
        if (!kReads) square[n] = n < pixels ? first[n * chunks] : Vec<R>{};
      }
      transpose(square);
      UNROLL for (int n = 0; n < kLanes<R>; ++n) {
        if (kReads && n < pixels) first[n * chunks] = square[n];
        if (!kReads) blocks[n / kChannels].at[n % kChannels][p] = square[n];
      }
    }
    if (!kReads) for_each_block([&](Block<R>& b, int64_t c, int n) { b.write(image, tile, c, n); });
  }
};

// The four bilinear taps of a packet's pixels in such an image, which is zero outside.
template <class R>
struct FeatureTaps {
  // The four taps of one pixel, and their weights.
  struct Four {
    const Vec<R>* tap[4];
    Vec<R> weight[4];

    INLINE Vec<R> value(int64_t c) const {
      return fma(weight[0], tap[0][c], weight[1] * tap[1][c]) +
             fma(weight[2], tap[2][c], weight[3] * tap[3][c]);
    }
  };

  Stencil<R, 2, 2> stencil;
  R weight[4][kLanes<R>];
  // This is negative for a tap of no weight, which is not read since it may hold NaN.
  Int<R> offset[4][kLanes<R>];

  INLINE FeatureTaps(const Vec<R> (&at)[2], const Layout<2>& layout)
      : stencil(at, {}, layout, Padding::constant) {
    UNROLL for (int t = 0; t < 4; ++t) {
      const Vec<R> own = zero_unless(stencil.present[t], stencil.weight(t));
      store(weight[t], own), store(offset[t], load<Ints<R>>(stencil.offset[t]) | (own == 0));
    }
  }

  // The taps of one lane. `zeros` is a pixel that stands in for the taps that have no weight.
  INLINE Four of(int lane, const Vec<R>* image, const Vec<R>* zeros) const {
    Four four;
    UNROLL for (int t = 0; t < 4; ++t) {
      four.tap[t] = offset[t][lane] < 0 ? zeros : image + offset[t][lane];
      four.weight[t] = splat(weight[t][lane]);
    }
    return four;
  }
};

}  // namespace
}  // namespace torchpersp
