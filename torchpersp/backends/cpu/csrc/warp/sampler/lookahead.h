// Prefetching. A tile touches too many short rows for the hardware prefetcher, and a large warp
// would spend half its time waiting. So each packet, while it is worked on, asks for the cache
// lines that its counterpart in the next piece of work will need.
#pragma once

#include "warp/maps/locator.h"

namespace torchpersp {
namespace {

template <class R, int D>
struct Lookahead {
  // These are in bytes. `other` is the output or its gradient, which is addressed by tile.
  int64_t image_step = 0, other_channel_step = 0;
  std::uintptr_t other_start = 0;
  int64_t other_offset[kPackets] = {};
  // Each row prefetches for another lane, which finds the lines of a rotated tile too.
  int lane[kPackets] = {};

  // Call this for each tile, and then `aim` for each group of its channels.
  void enter(const Array& other, const Tile<D>& tile) {
    if (tile.packets_per_row == packets_per_row_) return;
    packets_per_row_ = tile.packets_per_row;
    for (int p = 0, y = 0; p < kPackets; ++y) {
      for (int i = 0; i < packets_per_row_ && p < kPackets; ++i, ++p) {
        const int64_t offset = y * other.stride[D] + i * kLanes<R> * other.stride[D + 1];
        other_offset[p] = offset * size_of(other.type);
        lane[p] = y % kLanes<R>;
      }
    }
  }

  void aim(const SampleJob& job, const Array& other, const Locator<R, D>& locator,
           const Tile<D>& tile, const Tile<D>& next, int64_t channel, int64_t group = kChannels) {
    const bool same_tile = channel + group < other.size[1];
    const int64_t next_channel = same_tile ? channel + group : 0;
    int64_t origin[D], step = (next_channel - channel) * job.image.stride[1];
    int64_t start = tile.item * other.stride[0] + next_channel * other.stride[1];
    if (!same_tile) locator.find_origin(next, origin);
    for (int a = 0; a < D; ++a) {
      if (!same_tile) step += (origin[a] - locator.middle[a]) * job.image.stride[D + 1 - a];
      start += (same_tile ? tile : next).corner[a] * other.stride[D + 1 - a];
    }
    image_step = step * size_of(job.image.type);
    other_start = address_of(other.data) + start * size_of(other.type);
    other_channel_step = other.stride[1] * size_of(other.type);
  }

  // The tile's own place in `other`, for an array that `is_plain`.
  Planes<R> in_place(const Array& other, const Tile<D>& tile, int64_t channel) const {
    return {reinterpret_cast<char*>(tile.template start<R>(other, channel)), other_channel_step,
            other_offset};
  }

 private:
  int packets_per_row_ = 0;
};

}  // namespace
}  // namespace torchpersp
