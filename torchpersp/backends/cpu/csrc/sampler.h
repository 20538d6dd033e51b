// Reads an image at the points of a tile, a lane for each pixel.
//
// Packets are sorted into three kinds. Those outside are `fill`. Those inside, for the linear mode,
// load neighbouring pixels together and need no bounds. The rest go through a Stencil.
#pragma once

#include "stencil.h"

namespace torchpersp {
namespace {

INLINE int64_t image_of(const SampleJob& job, int64_t item) {
  return job.index ? *job.index.item<int64_t>(item) : item;
}

template <class R, int D>
class Sampler {
 public:
  Sampler(const SampleJob& job, int64_t item, Mode mode)
      : job_(job), image_(job.image), number_(image_of(job, item)), mode_(mode) {
    const bool interleaved = image_.channel_stride == 1 && image_.stride[0] == image_.channels;
    if (!std::is_same_v<R, float>) return;
    if (image_.stride[0] == 1) packed_ = 1;
    if (interleaved && (image_.channels == 3 || image_.channels == 4)) packed_ = int(image_.channels);
  }

  void prepare(const Points<R, D>& points) {
    points_ = &points;
    Vec<R> low[D], high[D], near[D], far[D];
    const R reach = job_.padding == Padding::constant ? (mode_ == Mode::cubic ? 2 : 1) : kInfinity<R>;
    int64_t origin_offset = 0;
    UNROLL for (int a = 0; a < D; ++a) {
      low[a] = splat(R(-points.origin[a]));
      high[a] = low[a] + R(image_.size[a] - 1);
      near[a] = low[a] - reach;
      far[a] = high[a] + reach;
      origin_offset += points.origin[a] * image_.stride[a];
    }
    // Bytes are read a word at a time, which must not pass the end of the row.
    if (job_.image.type == Type::u8) high[0] -= R(packed_ == 1 ? 2 : packed_ == 3 ? 1 : 0);
    if (mode_ != Mode::linear) high[0] = low[0];
    Int<R> stride[D];
    UNROLL for (int a = 0; a < D; ++a) stride[a] = Int<R>(image_.stride[a]);
    int insides = 0;
    edge_.count = outside_.count = 0;
    for (int p : points.packets) {
      Vec<R> x[D];
      Ints<R> inside = ~Ints<R>{}, reached = inside;
      UNROLL for (int a = 0; a < D; ++a) {
        x[a] = points.at[p][a];
        inside &= (x[a] >= low[a]) & (x[a] < high[a]);
      }
      if (all(inside)) {
        Ints<R> offset{};
        UNROLL for (int a = 0; a < D; ++a) {
          const Vec<R> whole = floor(x[a]);
          fraction_[p][a] = x[a] - whole;
          offset += to_ints(whole) * stride[a];
        }
        store(offset_[p], offset + Int<R>(origin_offset));
        inside_.number[insides++] = p;
      } else {
        UNROLL for (int a = 0; a < D; ++a) reached &= (x[a] >= near[a]) & (x[a] <= far[a]);
        (any(reached) ? edge_ : outside_).add(p);
      }
    }
    inside_.count = insides;
  }

  void read(int64_t channel, int count, Block<R>& values) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    for (int p : outside_) {
      for (int c = 0; c < count; ++c) values.at[c][p] = splat(fill[c]);
    }
    visit(channel, count,
          [&](auto taps, int p, auto n, const Vec<R>* fraction, const auto& place, auto fetch)
              INLINE_LAMBDA {
                for (int c = 0; c < n; ++c) {
                  Vec<R> pixels[power(taps(), D)];
                  fetch(c, pixels);
                  Vec<R> value = blend<taps(), D>(pixels, fraction);
                  // Cubic weights add up to 1 only to rounding, and `fill` must be exact.
                  if constexpr (taps() > 1 && !std::is_same_v<decltype(place), const Inside&>) {
                    value = place.live ? value : splat(fill[c]);
                  }
                  values.at[c][p] = value;
                }
              });
  }

  void add_slopes_of(int64_t channel, int count, const Block<R>& grad, Slopes<R, D>& slopes) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    for (int p : outside_) {
      for (int c = 0; c < count; ++c) slopes.at[p][D] += grad.at[c][p] * fill[c];
    }
    visit(channel, count,
          [&](auto taps, int p, auto n, const Vec<R>* fraction, const auto& place, auto fetch)
              INLINE_LAMBDA {
                constexpr int kCount = power(taps(), D);
                Vec<R> sums[kCount] = {};
                for (int c = 0; c < n; ++c) {
                  Vec<R> pixels[kCount];
                  fetch(c, pixels);
                  UNROLL for (int t = 0; t < kCount; ++t) {
                    sums[t] = fma(grad.at[c][p], pixels[t], sums[t]);
                  }
                }
                add_slopes<taps(), D>(sums, fraction, place, slopes.at[p]);
              });
  }

 private:
  const SampleJob& job_;
  Layout<D> image_;
  int64_t number_;
  Mode mode_;
  int packed_ = 0;  // the channels that lie between a pixel and its right neighbour; 0 if unusual
  const Points<R, D>* points_ = nullptr;
  PacketList inside_, edge_, outside_;
  Vec<R> fraction_[kPackets][D];
  alignas(kVectorBytes) Int<R> offset_[kPackets][kLanes<R>];

  // For each packet that is not outside, calls
  //   use(taps, packet, channels, fractions, Stencil or Inside, fetch)
  // where fetch(c, pixels) gives the taps of channel c.
  template <class Use>
  void visit(int64_t channel, int count, Use use) const {
    with_pixel_type<R>(job_.image.type, [&](auto pixel) {
      const auto* base = job_.image.item<decltype(pixel)>(number_) + channel * image_.channel_stride;
      if constexpr (std::is_same_v<R, float>) {
        if (packed_ == 1) visit_inside<1>(base, count, use);
        if (packed_ == 3) visit_inside<3>(base, Constant<3>{}, use);
        if (packed_ == 4) visit_inside<4>(base, Constant<4>{}, use);
      }
      if (packed_ == 0) visit_inside<0>(base, count, use);
      with_taps<D>(mode_, [&](auto taps) { visit_edge<taps()>(base, channel, count, use); });
    });
  }

  template <int Packed, class P, class Count, class Use>
  __attribute__((noinline)) void visit_inside(const P* base, Count count, Use use) const {
    constexpr int kRows = 1 << (D - 1);
    const int64_t channel_stride = image_.channel_stride, step = image_.stride[0];
    const P* rows[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) {
      rows[r] = base + (r & 1) * image_.stride[1] + (r >> 1) * image_.stride[D - 1];
    }
    for (int p : inside_) {
      const Int<R>* offsets = offset_[p];
      Vec<R> both[kRows][Packed > 1 ? 2 * Packed : 2];  // left pixel's channels, then right's
      if constexpr (Packed > 1) {
        UNROLL for (int r = 0; r < kRows; ++r) gather_adjacent(rows[r], offsets, both[r]);
      }
      use(Constant<2>{}, p, count, fraction_[p], Inside{}, [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
        UNROLL for (int r = 0; r < kRows; ++r) {
          if constexpr (Packed == 0) {
            both[r][0] = gather<R>(rows[r] + c * channel_stride, offsets);
            both[r][1] = gather<R>(rows[r] + c * channel_stride + step, offsets);
          } else if constexpr (Packed == 1) {
            gather_adjacent(rows[r] + c * channel_stride, offsets, both[r]);
          }
          pixels[2 * r] = both[r][Packed > 1 ? c : 0];
          pixels[2 * r + 1] = both[r][Packed > 1 ? Packed + c : 1];
        }
      });
    }
  }

  template <int Taps, class P, class Use>
  __attribute__((noinline)) void visit_edge(const P* base, int64_t channel, int count, Use use) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    for (int p : edge_) {
      const Stencil<R, D, Taps> stencil(*points_, p, image_, job_.padding);
      use(Constant<Taps>{}, p, count, stencil.fraction, stencil,
          [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
            _Pragma("GCC unroll 1") for (int t = 0; t < stencil.kCount; ++t) {
              const Vec<R> pixel = gather<R>(base + c * image_.channel_stride, stencil.offset[t]);
              pixels[t] = stencil.present[t] ? pixel : splat(fill[c]);
            }
          });
    }
  }
};

}  // namespace
}  // namespace torchpersp
