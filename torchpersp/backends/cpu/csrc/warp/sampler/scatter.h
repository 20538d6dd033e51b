// Adds a tile's gradient to the pixels that it was read from.
#pragma once

#include "warp/sampler/sorter.h"

namespace torchpersp {
namespace {

// The part of one image's gradient that a task owns: some channels, in the slices [low, high) of
// the last axis. The array is dense, with the channels either first or last.
template <class R, int D>
class Band {
 public:
  const int64_t low, high;

  Band(const SampleJob& job, int64_t number, int64_t channel, int64_t count, int64_t low,
       int64_t high)
      : low(low),
        high(high),
        job_(job),
        image_(job.grad_image),
        base_(job.grad_image.item<R>(number) + channel * image_.channel_stride),
        count_(count) {}

  void clear() const {
    int64_t slice = 1;
    for (int a = 0; a < D - 1; ++a) slice *= image_.size[a];
    const int64_t first = low * slice, pixels = (high - low) * slice;
    if (image_.channel_stride != 1) {
      for (int64_t c = 0; c < count_; ++c) {
        std::memset(base_ + c * image_.channel_stride + first, 0, pixels * sizeof(R));
      }
    } else if (count_ == image_.channels) {
      std::memset(base_ + first * count_, 0, pixels * count_ * sizeof(R));
    } else {
      for (int64_t i = first; i < first + pixels; ++i) {
        std::memset(base_ + i * image_.channels, 0, count_ * sizeof(R));
      }
    }
  }

  void add(const Points<R, D>& points, const Block<R>& grad) {
    sorted_.sort(points, image_, job_.mode, job_.padding,
                 job_.mode == Mode::bilinear ? 0 : sorted_.kNoneInside);
    const bool whole = low == 0 && high == image_.size[D - 1];
    if (sorted_.inside.bits) {
      if (image_.stride[0] == 1) {
        whole ? add_inside<true, true>(grad) : add_inside<true, false>(grad);
      } else {
        add_inside<false, false>(grad);
      }
    }
    with_taps<D>(job_.mode, [&](auto taps) { add_edge<taps()>(points, grad); });
  }

 private:
  static constexpr int kRows = 1 << (D - 1);
  const SampleJob& job_;
  Layout<D> image_;
  R* base_;
  int64_t count_;
  Sorter<R, D> sorted_;

  // Adds the packets that lie inside. Neighbours overlap by a pixel, and a load that overlaps a
  // recent store stalls. So this takes the first lane of every packet, then the second, and so on.
  template <bool Adjacent, bool Whole>
  void add_inside(const Block<R>& grad) const {
    const int64_t step = image_.stride[0], begin = low * image_.stride[D - 1];
    const std::uint64_t length = (high - low) * image_.stride[D - 1];
    int64_t rows[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) {
      rows[r] = (r & 1) * image_.stride[1] + (r >> 1) * image_.stride[D - 1];
    }
    for (int64_t c = 0; c < count_; ++c) {
      R* plane = base_ + c * image_.channel_stride;
      struct {
        Int<R> offset[kLanes<R>];
        R parts[kRows][kLanes<R>][2];
      } packets[kPackets], *end = packets;
      for (int p : sorted_.inside) {
        std::memcpy(end->offset, sorted_.offset[p], sizeof end->offset);
        const Vec<R>* fraction = sorted_.fraction[p];
        prefetch(address_of(plane + rows[kRows - 1] + end->offset[p / 4 % kLanes<R>]));
        UNROLL for (int r = 0; r < kRows; ++r) {
          Vec<R> part = grad.at[c][p];
          UNROLL for (int a = 1; a < D; ++a) part *=
              r >> (a - 1) & 1 ? fraction[a] : 1 - fraction[a];
          store_interleaved(end->parts[r][0], part * (1 - fraction[0]), part * fraction[0]);
        }
        ++end;
      }
      for (int l = 0; l < kLanes<R>; ++l) {
        for (const auto* packet = packets; packet != end; ++packet) {
          const int64_t offset = packet->offset[l];
          UNROLL for (int r = 0; r < kRows; ++r) {
            if (!Whole && std::uint64_t(offset + rows[r] - begin) >= length) continue;
            R* pixel = plane + rows[r] + offset;
            if (Adjacent) {
              add_pair(pixel, packet->parts[r][l]);
            } else {
              pixel[0] += packet->parts[r][l][0];
              pixel[step] += packet->parts[r][l][1];
            }
          }
        }
      }
    }
  }

  template <int Taps>
  void add_edge(const Points<R, D>& points, const Block<R>& grad) const {
    for (int p : sorted_.edge) {
      const Stencil<R, D, Taps> stencil(points, p, image_, job_.padding);
      for (int t = 0; t < stencil.kCount; ++t) {
        const Ints<R> slice = stencil.index[D - 1][stencil.place(t, D - 1)];
        const int owned =
            lane_bits(stencil.present[t] & (slice >= Int<R>(low)) & (slice < Int<R>(high)));
        const Vec<R> weight = stencil.weight(t);
        for (int rest = owned; rest; rest &= rest - 1) {
          const int l = __builtin_ctz(rest);
          R* pixel = base_ + stencil.offset[t][l];
          for (int64_t c = 0; c < count_; ++c) {
            pixel[c * image_.channel_stride] += weight[l] * grad.at[c][p][l];
          }
        }
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
