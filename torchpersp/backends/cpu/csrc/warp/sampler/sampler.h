// Reads an image at the points of a tile, with a lane for each pixel.
//
// A pixel that is NaN or infinite spoils only the values that give it weight, and a value next to
// one has no derivative by its position. The fast paths ignore that. Packets that come out of them
// not finite are done again, with a Stencil.
#pragma once

#include "warp/sampler/lookahead.h"
#include "warp/sampler/sorter.h"
#include "warp/sampler/taps.h"

namespace torchpersp {
namespace {

INLINE int64_t image_of(const SampleJob& job, int64_t item) {
  return job.index ? *job.index.item<int64_t>(item) : item;
}

template <class R, int D>
class Sampler {
 public:
  Lookahead<R, D> ahead;
  Sorter<R, D> sorted;
  // the stride from a pixel to its right neighbour, if all the values between are wanted; else 0
  const int packed;

  // `image` is the job's, or a coarser level of it.
  Sampler(const SampleJob& job, const Array& image, int64_t item)
      : packed(packing_of(image)),
        job_(job),
        image_(image),
        type_(image.type),
        base_(static_cast<const char*>(image.data) +
              image_of(job, item) * image.stride[0] * size_of(type_)),
        readers_(type_, packed) {}

  // Sorts the packets. Unless `quick`, every packet that sees anything counts as on the edge.
  void prepare(const Points<R, D>& points, bool quick = true) {
    points_ = &points;
    sorted.sort(points, image_, job_.mode, job_.padding, quick ? spare() : sorted.kNoneInside);
  }

  void read(int64_t channel, int count, Planes<R> values) {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    for (int p : sorted.outside) {
      for (int c = 0; c < count; ++c) values.set(c, p, splat(fill[c]));
    }
    auto use = [values, fill](auto taps, int p, int first, auto n, const auto& place, auto fetch,
                              Vec<R>& total) INLINE_LAMBDA {
      for (int c = 0; c < n; ++c) {
        Vec<R> pixels[power(taps(), D)];
        fetch(c, pixels);
        Vec<R> value = blend<taps(), D>(pixels, place.fraction);
        if constexpr (std::decay_t<decltype(place)>::kCareful) mend<taps()>(pixels, place, value);
        values.set(first + c, p, place.or_fill(value, fill + first + c));
        total += value;
      }
    };
    if (!all(is_finite(visit_inside(channel, count, use)))) {
      PacketSet spoiled;
      for (int p : sorted.inside) {
        for (int c = 0; c < count; ++c) spoiled.add(p, !all(is_finite(values.get(c, p))));
      }
      sorted.move_to_edge(spoiled);
    }
    visit_edge(channel, count, use);
  }

  // Sets planes[0] to the values, and planes[1 + a] to their derivatives along axis a.
  void read_with_slopes(int64_t channel, int count, Block<R> (&planes)[D + 1]) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    for (int p : sorted.outside) {
      for (int c = 0; c < count; ++c) {
        UNROLL for (int n = 0; n <= D; ++n) planes[n].at[c][p] = n ? Vec<R>{} : splat(fill[c]);
      }
    }
    auto use = [&planes, fill](auto taps, int p, int first, auto n, const auto& place, auto fetch,
                               Vec<R>&) INLINE_LAMBDA {
      for (int c = 0; c < n; ++c) {
        Vec<R> pixels[power(taps(), D)], slopes[D];
        fetch(c, pixels);
        Vec<R> value = blend<taps(), D>(pixels, place.fraction);
        set_slopes<taps(), D>(pixels, place, slopes);
        if (const Ints<R> finite = is_finite(value); mend<taps()>(pixels, place, value)) {
          UNROLL for (Vec<R>& slope : slopes) slope = zero_unless(finite, slope);
        }
        planes[0].at[first + c][p] = place.or_fill(value, fill + first + c);
        UNROLL for (int a = 0; a < D; ++a) planes[1 + a].at[first + c][p] = slopes[a];
      }
    };
    visit_inside(channel, count, use);
    visit_edge(channel, count, use);
  }

  // Calls use(packet, first channel, taps of the packed channels) with `rows` rows of four taps, as
  // TapReaders::wide gives them.
  template <class Use>
  INLINE void for_each_wide(int64_t channel, int count, int rows, PacketSet packets,
                            const Int<R> (*offsets)[kLanes<R>], Use use) const {
    const int64_t size = size_of(type_), down = image_.stride[1];
    Vec<R> taps[kChannels][16];
    for (int first = 0; first < count; first += packed) {
      const char* base = plane(channel + first);
      const auto next_image = address_of(base) + (rows - 2) * down * size + ahead.image_step;
      const auto next_other = ahead.other_start + first * ahead.other_channel_step;
      for (int p : packets) {
        prefetch(next_image + offsets[p][ahead.lane[p]] * size);
        prefetch(next_other + ahead.other_offset[p]);
        readers_.wide(base, down, rows, offsets[p], taps[0]);
        use(p, first, taps);
      }
    }
  }

  // Adds some channels' part of the positions' gradient. If that is not finite, the caller starts
  // again without `quick`.
  void add_slopes_of(int64_t channel, int count, Planes<R> grad, Slopes<R, D>& slopes) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    const bool with_values = job_.antialias;
    for (int p : with_values&& job_.padding == Padding::constant ? sorted.outside : PacketSet{}) {
      for (int c = 0; c < count; ++c) slopes.at[p][D] += grad.get(c, p) * fill[c];
    }
    auto use = [grad, &slopes, with_values](auto taps, int p, int first, auto n, const auto& place,
                                            auto fetch, Vec<R>&) INLINE_LAMBDA {
      constexpr int kCount = power(taps(), D);
      Vec<R> sums[kCount] = {};
      for (int c = 0; c < n; ++c) {
        Vec<R> g = grad.get(first + c, p), pixels[kCount];
        fetch(c, pixels);
        if constexpr (std::decay_t<decltype(place)>::kCareful) {
          leave_out_missing<taps()>(pixels, place, g, slopes.at[p][D]);
        }
        UNROLL for (int t = 0; t < kCount; ++t) sums[t] =
            c ? fma(g, pixels[t], sums[t]) : g * pixels[t];
      }
      add_slopes<taps(), D>(sums, place, slopes.at[p]);
      if (with_values) slopes.at[p][D] += blend<taps(), D>(sums, place.fraction);
    };
    visit_inside(channel, count, use);
    visit_edge(channel, count, use);
  }

 private:
  static constexpr bool kFloat = std::is_same_v<R, float>;
  const SampleJob& job_;
  Layout<D> image_;
  Type type_;
  const char* base_;
  TapReaders<R> readers_;
  const Points<R, D>* points_ = nullptr;

  static int packing_of(const Array& array) {
    const Layout<D> image(array);
    const bool interleaved = image.channel_stride == 1 && image.stride[0] == image.channels;
    if (!kFloat) return 0;
    if (interleaved && (image.channels == 3 || image.channels == 4)) return int(image.channels);
    return image.stride[0] == 1;
  }

  // The pixels that a fast load reads past its taps, which must not pass the end of the row.
  int spare() const {
    if (job_.mode == Mode::bicubic) return packed ? 0 : sorted.kNoneInside;
    const bool has_path = kFloat ? packed == 1 || !is_short() : type_ == Type::f64;
    if (job_.mode == Mode::nearest || !has_path) return sorted.kNoneInside;
    return packed == 3 ? 1 : packed == 1 && type_ == Type::u8 ? 2 : 0;
  }
  bool is_short() const { return type_ == Type::u16 || type_ == Type::i16; }

  const char* plane(int64_t channel) const {
    return base_ + channel * image_.channel_stride * size_of(type_);
  }

  // Corrects a blend that is not finite, and returns whether there was one.
  template <int Taps, int N, class Place>
  static INLINE bool mend(const Vec<R> (&pixels)[N], const Place& place, Vec<R>& value) {
    if (__builtin_expect(all(is_finite(value)), 1)) return false;
    Vec<R> copy[N];  // Passing a copy lets the usual case keep its taps in registers.
    std::memcpy(copy, pixels, sizeof copy);
    value = blend_past_missing<R, Taps, D>(copy, place.fraction, value);
    return true;
  }

  // Drops the slopes of a value with a tap that is not finite. If the value itself is finite, it
  // still counts in `product`, the sum of gradient times value.
  template <int Taps, int N, class Place>
  static INLINE void leave_out_missing(Vec<R> (&pixels)[N], const Place& place, Vec<R>& g,
                                       Vec<R>& product) {
    Vec<R> total = pixels[0];
    UNROLL for (int t = 1; t < N; ++t) total += pixels[t];
    const Ints<R> whole = is_finite(total);
    if (Vec<R> value = total; mend<Taps>(pixels, place, value)) {
      product += zero_unless(~whole & is_finite(value), g * value);
      g = zero_unless(whole, g);
      UNROLL for (Vec<R>& pixel : pixels) pixel = zero_unless(whole, pixel);
    }
  }

  // For each packet of its kind, and for some of the channels at a time, each `visit` calls
  //   use(taps, packet, first channel, number of channels, Stencil or Inside, fetch, total)
  // where fetch(c, pixels) gives the taps of channel first + c. This one returns the total.
  template <class Use>
  Vec<R> visit_inside(int64_t channel, int count, Use use) const {
    Vec<R> total{};
    if (!sorted.inside.bits) return total;
    if constexpr (!kFloat) {
      const auto* base = reinterpret_cast<const double*>(plane(channel));
      for (int c = 0; c < count; ++c) total += visit_linear<0>(base, c, use);
    } else if (job_.mode == Mode::bicubic) {
      if constexpr (D == 2) total = visit_cubic(channel, count, use);
    } else {
      with_pixel_type<R>(type_, [&](auto pixel) {
        using P = decltype(pixel);
        const auto* base = reinterpret_cast<const P*>(plane(channel));
        if constexpr (std::is_same_v<P, float> && D == 2) {
          if (packed == 1 && count == kChannels) return void(total = visit_planes(base, use));
        }
        for (int c = 0; packed == 1 && c < count; ++c) total += visit_linear<1>(base, c, use);
        if constexpr (sizeof(P) != 2 || !std::is_integral_v<P>) {
          for (int c = 0; packed == 0 && c < count; ++c) total += visit_linear<0>(base, c, use);
          if (packed == 3) total = visit_linear<3>(base, 0, use);
          if (packed == 4) total = visit_linear<4>(base, 0, use);
        }
      });
    }
    return total;
  }

  // The fast path for a whole group of float planes, as feature maps have. One packet's offsets
  // serve all the planes.
  template <class Use>
  __attribute__((noinline)) Vec<R> visit_planes(const float* base, Use use) const {
    const int64_t down = image_.stride[1], plane_step = image_.channel_stride;
    Vec<R> total{};
    for (int p : sorted.inside) {
      Int<R> offsets[kLanes<R>];
      UNROLL for (int l = 0; l < kLanes<R>; ++l) offsets[l] = sorted.offset[p][l];
      const auto next_image =
          ahead.image_step + (down + sorted.offset[p][ahead.lane[p]]) * sizeof(float);
      const auto next_other = ahead.other_start + ahead.other_offset[p];
      auto fetch = [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
        const float* plane = base + c * plane_step;
        prefetch(address_of(plane) + next_image),
            prefetch(next_other + c * ahead.other_channel_step);
        Vec<R> top[2], bottom[2];
        gather_adjacent(plane, offsets, top), gather_adjacent(plane + down, offsets, bottom);
        pixels[0] = top[0], pixels[1] = top[1], pixels[2] = bottom[0], pixels[3] = bottom[1];
      };
      const Vec<R> fraction[] = {sorted.fraction[p][0], sorted.fraction[p][1]};
      use(Constant<2>{}, p, 0, Constant<kChannels>{}, Inside<R>{fraction}, fetch, total);
    }
    return total;
  }

  template <int Packed, class P, class Use>
  __attribute__((noinline)) Vec<R> visit_linear(const P* base, int first, Use use) const {
    constexpr int kRows = 1 << (D - 1), kTogether = Packed ? Packed : 1;
    // A packet takes this many vectors.
    constexpr int kParts = ceil_div(kTogether * sizeof(P), sizeof(R));
    const int64_t step = image_.stride[0];
    const P* rows[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) {
      rows[r] = base + first * image_.channel_stride + (r & 1) * image_.stride[1] +
                (r >> 1) * image_.stride[D - 1];
    }
    const auto next_image = address_of(rows[kRows - 1]) + ahead.image_step;
    const auto next_other = ahead.other_start + first * ahead.other_channel_step;
    Vec<R> total{};
    for (int p : sorted.inside) {
      const Int<R>* offsets = sorted.offset[p];
      UNROLL for (int part = 0; part < kParts; ++part) {
        const int lane = kParts == 1 ? ahead.lane[p] : (ahead.lane[p] + 3 * part) % kLanes<R>;
        prefetch(next_image + offsets[lane] * sizeof(P));
        prefetch(next_other + ahead.other_offset[p] + part * kVectorBytes);
      }
      Vec<R> both[kRows][2 * kTogether];  // the left pixel's channels, then the right one's
      UNROLL for (int r = 0; r < kRows; ++r) {
        if constexpr (Packed == 0) {
          both[r][0] = gather<R>(rows[r], offsets);
          both[r][1] = gather<R>(rows[r] + step, offsets);
        } else {
          gather_adjacent(rows[r], offsets, both[r]);
        }
      }
      auto fetch = [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
        UNROLL for (int t = 0; t < 2 * kRows; ++t) pixels[t] = both[t / 2][t % 2 * kTogether + c];
      };
      use(Constant<2>{}, p, first, Constant<kTogether>{}, Inside<R>{sorted.fraction[p]}, fetch,
          total);
    }
    return std::is_integral_v<P> ? Vec<R>{} : total;
  }

  template <class Use>
  __attribute__((noinline)) Vec<R> visit_cubic(int64_t channel, int count, Use use) const {
    Vec<R> total{};
    for_each_wide(channel, count, 4, sorted.inside, sorted.offset,
                  [&](int p, int first, const auto& taps) INLINE_LAMBDA {
                    const Vec<R> fraction[] = {sorted.fraction[p][0], sorted.fraction[p][1]};
                    auto fetch = [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
                      UNROLL for (int t = 0; t < 16; ++t) pixels[t] = taps[c][t];
                    };
                    use(Constant<4>{}, p, first, packed, Inside<R>{fraction}, fetch, total);
                  });
    return total;
  }

  template <class Use>
  void visit_edge(int64_t channel, int count, Use use) const {
    if (!sorted.edge.bits) return;
    if constexpr (kFloat) {
      if (job_.mode == Mode::bilinear && image_.size[0] > 1) {
        if (type_ == Type::f32 && packed == 1)
          return visit_stencils<2, Load::pairs>(channel, count, use);
        if (type_ == Type::u8 && packed >= 3)
          return visit_stencils<2, Load::pixels>(channel, count, use);
      }
    }
    with_taps<D>(job_.mode,
                 [&](auto taps) { visit_stencils<taps(), Load::values>(channel, count, use); });
  }

  // What one load fetches: a value, the two adjacent floats of a row, or all the bytes of a pixel.
  enum class Load { values, pairs, pixels };

  template <int Taps, Load By, class Use>
  __attribute__((noinline)) void visit_stencils(int64_t channel, int count, Use use) const {
    const R* fill = static_cast<const R*>(job_.fill.data) + channel;
    // With another padding the fill may be NaN.
    const bool shows_fill = job_.padding == Padding::constant;
    const char* base = plane(channel);
    const int64_t plane_step = image_.channel_stride * size_of(type_);
    for (int p : sorted.edge) {
      Stencil<R, D, Taps> stencil(*points_, p, image_, job_.padding);
      const Ints<R> at_end = stencil.index[0][0] == Int<R>(image_.size[0] - 1);
      const Ints<R> at_start = stencil.index[0][Taps - 1] == 0;
      for (int t = 0; By == Load::pairs && t < stencil.kCount; t += 2) {
        store(stencil.offset[t], load<Ints<R>>(stencil.offset[t]) + at_end);  // A true mask is -1.
      }
      Words words[stencil.kCount];
      if constexpr (By == Load::pixels) {
        UNROLL for (int t = 0; t < stencil.kCount; ++t) {
          // A word has one byte more than a pixel of three, so all but a row's first pixel are
          // loaded from a byte earlier.
          const Ints32 back = (stencil.index[0][t % 2] > 0) & -(packed == 3);
          store(stencil.offset[t], load<Ints32>(stencil.offset[t]) + back);
          words[t] = load_words(base, stencil.offset[t]);
          words[t] = back ? words[t] >> 8 : words[t];
        }
      }
      auto fetch = [&](int c, Vec<R>* pixels) INLINE_LAMBDA {
        if constexpr (By == Load::pixels) {
          UNROLL for (int t = 0; t < stencil.kCount; ++t) pixels[t] =
              unpack<Byte>(words[t] >> 8 * c, 0);
        } else if constexpr (By == Load::pairs) {
          UNROLL for (int t = 0; t < stencil.kCount; t += 2) {
            Vec<R> pair[2];
            gather_adjacent(reinterpret_cast<const float*>(base + c * plane_step),
                            stencil.offset[t], pair);
            pixels[t] = at_end ? pair[1] : pair[0], pixels[t + 1] = at_start ? pair[0] : pair[1];
          }
        } else {
          readers_.scattered(base + c * plane_step, stencil.offset[0], stencil.kCount, pixels);
        }
        const Vec<R> outside = splat(shows_fill ? fill[c] : 0);
        UNROLL for (int t = 0; t < stencil.kCount; ++t) pixels[t] =
            stencil.present[t] ? pixels[t] : outside;
      };
      Vec<R> unused{};
      use(Constant<Taps>{}, p, 0, count, stencil, fetch, unused);
    }
  }
};

}  // namespace
}  // namespace torchpersp
