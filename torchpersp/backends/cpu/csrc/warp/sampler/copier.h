// Moves pixels without looking at them: the nearest mode, whole shifts, and tiles that show only
// the fill. So it serves labels of any type, and keeps every bit.
#pragma once

#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

template <class R, int D>
class Copier {
 public:
  explicit Copier(const SampleJob& job)
      : job_(job),
        image_(job.image),
        out_(job.out),
        size_(size_of(job.out.type)),
        fill_(image_.channels) {
    const bool together = image_.channel_stride == 1 && out_.channel_stride == 1;
    planes_ = together ? 1 : image_.channels, unit_ = together ? image_.channels * size_ : size_;
    if (job.label) {
      std::memcpy(&fill_[0], job.label.data, image_.channels * size_);
      return;
    }
    with_pixel_type<R>(job.out.type, [&](auto pixel) {
      for (int64_t c = 0; c < image_.channels; ++c) {
        const R value = static_cast<const R*>(job.fill.data)[c];
        store(reinterpret_cast<char*>(&fill_[0]) + c * sizeof pixel,
              narrow<decltype(pixel)>(value));
      }
    });
  }

  void write_fill(const Tile<D>& tile) const {
    const int64_t step = out_.stride[0] * size_, down = out_.stride[1] * size_;
    for (int64_t c = 0; c < planes_; ++c) {
      with_unit([&](auto unit) {
        // Where it can, this writes a row in whole vectors while it prefetches the next tile's.
        const int64_t length = tile.width * step;
        const bool by_vectors =
            step == unit && kVectorBytes % unit == 0 && length % kVectorBytes == 0;
        char pattern[kVectorBytes], *first = corner(tile, c);
        for (int x = 0; by_vectors && x < kVectorBytes; x += unit)
          std::memcpy(pattern + x, fill(c), unit);
        for (int y = 0; y < tile.rows; ++y) {
          char* row = first + y * down;
          for (int64_t x = 0; x < length; x += 64) prefetch(address_of(row) + length + x);
          if (by_vectors) {
            for (int64_t x = 0; x < length; x += kVectorBytes) store(row + x, load<Words>(pattern));
          } else if (step == unit && y > 0) {
            std::memcpy(row, first, length);
          } else {
            for (int x = 0; x < tile.width; ++x) std::memcpy(row + x * step, fill(c), unit);
          }
        }
      });
    }
  }

  // Copies a tile's pixels. `ahead` must be aimed at the next tile.
  void write(const Points<R, D>& points, const Tile<D>& tile, const Lookahead<R, D>& ahead) const {
    Picks picks;
    pick(points, picks);
    if (!picks.some.bits) return write_fill(tile);
    for (int y = 1; tile.width % kLanes<R> && y <= tile.rows; ++y) {
      picks.whole = picks.whole.without({std::uint64_t(1) << (y * tile.packets_per_row - 1)});
    }
    with_unit([&](auto unit) {
      for (int64_t c = 0; c < planes_; ++c) copy(unit, picks, tile, c, ahead);
    });
  }

 private:
  struct Picks {
    alignas(kVectorBytes) Int<R> offset[kPackets][kLanes<R>];  // negative for the fill
    PacketSet whole;  // the packets in which no pixel is the fill, or the last of its row
    PacketSet some;   // the packets in which some pixel is not the fill
  };

  const SampleJob& job_;
  Layout<D> image_, out_;
  int64_t size_;           // the bytes in one value
  int64_t planes_, unit_;  // Adjacent channels move together, as one plane of larger units.
  Scratch<double> fill_;   // room for one pixel of the fill

  const char* fill(int64_t plane) const {
    return reinterpret_cast<char*>(&fill_[0]) + plane * size_;
  }
  char* corner(const Tile<D>& tile, int64_t plane) const {
    return static_cast<char*>(job_.out.data) + tile.offset(job_.out, plane) * size_;
  }

  template <class Run>
  INLINE void with_unit(Run run) const {
    switch (unit_) {
      case 1:
        return run(Constant<1>{});
      case 2:
        return run(Constant<2>{});
      case 3:
        return run(Constant<3>{});
      case 4:
        return run(Constant<4>{});
      case 8:
        return run(Constant<8>{});
      case 12:
        return run(Constant<12>{});
      case 16:
        return run(Constant<16>{});
      default:
        return run(unit_);
    }
  }

  void pick(const Points<R, D>& points, Picks& picks) const {
    // Adding this rounds to the nearest whole number, ties to even, and leaves it in the low bits.
    const Vec<R> rounder = splat(R(1.5) / kEpsilon<R>);
    Unsigned<R> shift[D], stride[D];
    Ints<R> side[D];
    R nudge[D];
    UNROLL for (int a = 0; a < D; ++a) {
      shift[a] = Unsigned<R>(Ints<R>(rounder) - Int<R>(points.origin[a]));
      stride[a] = Unsigned<R>(Ints<R>{} + Int<R>(image_.stride[a]));
      nudge[a] = R(nudge_of(image_.size[a]));
      side[a] = Ints<R>{} + Int<R>(image_.size[a]);
    }
    PacketSet whole, some;
    for (int p : points.packets) {
      Unsigned<R> sum{}, place[D];
      Ints<R> present = ~Ints<R>{};
      UNROLL for (int a = 0; a < D; ++a) {
        Vec<R> at = points.at[p][a] + nudge[a];
        if (sizeof(R) == 4)
          at = floor(at + R(0.5));  // In float the nudge can vanish, and leave a tie.
        place[a] = Unsigned<R>(at + rounder) - shift[a];
        present &= place[a] < Unsigned<R>(side[a]);
        sum += place[a] * stride[a];
      }
      store(picks.offset[p], Ints<R>(sum) | ~present);
      whole.add(p, all(present & (Ints<R>(place[0]) < side[0] - 1)));
      some.add(p, any(present));
    }
    for (int p : job_.padding == Padding::constant ? PacketSet{} : points.packets.without(whole)) {
      const Stencil<R, D, 1> stencil(points, p, image_, job_.padding);
      store(picks.offset[p], load<Ints<R>>(stencil.offset[0]) | ~stencil.present[0]);
      some.add(p);
    }
    picks.whole = whole, picks.some = some;
  }

  template <class Unit>
  __attribute__((noinline)) void copy(Unit unit, const Picks& picks, const Tile<D>& tile,
                                      int64_t plane, const Lookahead<R, D>& ahead) const {
    const int64_t size = size_, step = out_.stride[0] * size;
    const char* from =
        static_cast<const char*>(job_.image.data) +
        (image_of(job_, tile.item) * job_.image.stride[0] + plane * image_.channel_stride) * size;
    const char* outside = fill(plane);
    char* to = corner(tile, plane);
    const auto next_image = address_of(from) + ahead.image_step;
    const auto next_out = ahead.other_start + plane * ahead.other_channel_step;
    // Three values are moved as four. The last lands on the next pixel, which is written next.
    const bool dense = step == unit && (unit % 3 || image_.stride[0] * size == unit);
    const PacketSet quick = dense ? picks.whole : PacketSet{};
    for (int p : quick) {
      const Int<R>* offsets = picks.offset[p];
      char* out = to + ahead.other_offset[p];
      for (int part = 0; part < min(int(unit), 16) * kLanes<R>; part += 64) {
        prefetch(next_image + offsets[(ahead.lane[p] + part / 16) % kLanes<R>] * size);
        prefetch(next_out + ahead.other_offset[p] + part);
      }
      UNROLL for (int l = 0; l < kLanes<R>; ++l) {
        const bool more = (unit == 3 || unit == 12) && l < kLanes<R> - 1;
        std::memcpy(out + l * unit, from + offsets[l] * size, more ? unit / 3 * 4 : unit);
      }
    }
    const int last = tile.width - (tile.packets_per_row - 1) * kLanes<R>;
    for (int p : PacketSet{~std::uint64_t(0) >> (kPackets - tile.packets())}.without(quick)) {
      const int count = last < kLanes<R> && (p + 1) % tile.packets_per_row == 0 ? last : kLanes<R>;
      char* out = to + ahead.other_offset[p];
      for (int l = 0; l < count; ++l) {
        const int64_t offset = picks.offset[p][l];
        const char* choices[] = {from + offset * size, outside};
        std::memcpy(out + l * step, choices[offset < 0], unit);
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
