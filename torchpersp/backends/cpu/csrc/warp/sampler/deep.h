// The fast path for channels-last images with many channels, such as feature maps. Each lane is a
// channel, so that no load is a gather. It is bilinear, without antialiasing.
#pragma once

#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

// Whether the image and `other`, its output or that output's gradient, suit these kernels.
template <class R>
bool is_deep(const SampleJob& job, const Array& other) {
  return std::is_same_v<R, float> && job.mode == Mode::bilinear && !job.antialias &&
         job.image.type != Type::u16 && job.image.type != Type::i16 && job.image.size[1] >= 8 &&
         job.image.size[1] % kLanes<R> == 0 && job.image.stride[1] == 1 && other.stride[1] == 1 &&
         other.type == job.image.type;
}

template <class Run>
INLINE void with_deep_type(Type type, Run run) {
  with_pixel_type<float>(type, [&](auto pixel) {
    if constexpr (sizeof pixel != 2 || !std::is_integral_v<decltype(pixel)>) run(pixel);
  });
}

// Calls use(stencil, packet, lane, that pixel of `other`) for each pixel of a tile, and then
// finish(stencil, packet) for each packet.
template <class P, class R, int D, class Use, class Finish>
INLINE void for_each_pixel(const Points<R, D>& points, const Tile<D>& tile, const Layout<D>& image,
                           Padding padding, const Array& other, Use use, Finish finish) {
  P* corner = tile.template start<P>(other, 0);
  for (int y = 0, p = 0; y < tile.rows; ++y) {
    for (int x = 0; x < tile.width; x += kLanes<R>, ++p) {
      const Stencil<R, D, 2> stencil(points, p, image, padding);
      for (int l = 0; l < min(kLanes<R>, tile.width - x); ++l) {
        use(stencil, l, corner + y * other.stride[D] + (x + l) * other.stride[D + 1]);
      }
      finish(stencil, p);
    }
  }
}

template <class R, int D>
class DeepSampler {
 public:
  explicit DeepSampler(const SampleJob& job)
      : job_(job), image_(job.image), fill_(image_.channels) {
    with_deep_type(job.image.type, [&](auto pixel) {
      using P = decltype(pixel);
      for (int64_t c = 0; c < image_.channels; ++c) {
        store(fill<P>() + c, narrow<P>(static_cast<const R*>(job.fill.data)[c]));
      }
    });
  }

  // Writes a tile. Returns false if a value was NaN; the general path then starts again.
  bool write(const Points<R, D>& points, const Tile<D>& tile) const {
    int spoiled = 0;
    with_deep_type(job_.image.type, [&](auto pixel) {
      using P = decltype(pixel);
      const P* base = job_.image.item<P>(image_of(job_, tile.item));
      const int64_t channels = image_.channels;
      auto use = [&](const Stencil<R, D, 2>& stencil, int l, P* __restrict out) INLINE_LAMBDA {
        const P* taps[kTaps];
        R weights[kTaps];
        UNROLL for (int t = 0; t < kTaps; ++t) {
          taps[t] = tap(base, stencil, t, l);
          weights[t] = stencil.weight(t)[l];
        }
        if (!stencil.live[l]) return (void)std::memcpy(out, fill<P>(), channels * sizeof(P));
        int wild = 0;
        for (int64_t c = 0; c < channels; ++c) {
          R sum = weights[0] * widen(taps[0][c]);
          UNROLL for (int t = 1; t < kTaps; ++t) sum += weights[t] * widen(taps[t][c]);
          out[c] = narrow<P>(sum);
          if (!std::is_integral_v<P>) wild |= sum != sum;
        }
        spoiled |= wild;
      };
      for_each_pixel<P>(points, tile, image_, job_.padding, job_.out, use, [](auto&, int) {});
    });
    return !spoiled;
  }

  void add_slopes_of(const Points<R, D>& points, const Tile<D>& tile, Slopes<R, D>& slopes) const {
    with_deep_type(job_.image.type, [&](auto pixel) {
      using P = decltype(pixel);
      const P* base = job_.image.item<P>(image_of(job_, tile.item));
      Vec<R> sums[kTaps] = {};
      auto use = [&](const Stencil<R, D, 2>& stencil, int l, const P* grad) INLINE_LAMBDA {
        const P* taps[kTaps];
        Vec<R> dots[kTaps] = {};
        UNROLL for (int t = 0; t < kTaps; ++t) taps[t] = tap(base, stencil, t, l);
        for (int64_t c = 0; c < image_.channels; c += kLanes<R>) {
          const Vec<R> g = channels_at(grad + c);
          UNROLL for (int t = 0; t < kTaps; ++t) dots[t] =
              fma(g, channels_at(taps[t] + c), dots[t]);
        }
        UNROLL for (int t = 0; t < kTaps; ++t) sums[t][l] = sum_of_lanes(dots[t]);
      };
      auto finish = [&](const Stencil<R, D, 2>& stencil, int p) INLINE_LAMBDA {
        add_slopes<2, D>(sums, stencil, slopes.at[p]);
        for (Vec<R>& sum : sums) sum = Vec<R>{};
      };
      for_each_pixel<P>(points, tile, image_, job_.padding, job_.grad, use, finish);
    });
  }

  // Adds to the image's gradient, in the slices [low, high) of its last axis.
  void scatter(const Points<R, D>& points, const Tile<D>& tile, int64_t low, int64_t high) const {
    with_deep_type(job_.image.type, [&](auto pixel) {
      using P = decltype(pixel);
      R* base = job_.grad_image.item<R>(image_of(job_, tile.item));
      auto use = [&](const Stencil<R, D, 2>& stencil, int l, const P* grad) INLINE_LAMBDA {
        UNROLL for (int t = 0; t < kTaps; ++t) {
          const int64_t slice = stencil.index[D - 1][stencil.place(t, D - 1)][l];
          if (!stencil.present[t][l] || slice < low || slice >= high) continue;
          const Vec<R> weight = splat(R(stencil.weight(t)[l]));
          R* sum = base + stencil.offset[t][l];
          for (int64_t c = 0; c < image_.channels; c += kLanes<R>) {
            store(sum + c, fma(weight, channels_at(grad + c), load<Vec<R>>(sum + c)));
          }
        }
      };
      for_each_pixel<P>(points, tile, Layout<D>(job_.grad_image), job_.padding, job_.grad, use,
                        [](auto&, int) {});
    });
  }

 private:
  static constexpr int kTaps = 1 << D;
  const SampleJob& job_;
  Layout<D> image_;
  Scratch<R> fill_;  // one pixel of the image's type, which stands in for those outside

  template <class P>
  P* fill() const {
    return reinterpret_cast<P*>(&fill_[0]);
  }
  template <class P>
  INLINE const P* tap(const P* base, const Stencil<R, D, 2>& stencil, int t, int lane) const {
    return stencil.present[t][lane] ? base + stencil.offset[t][lane] : fill<P>();
  }
  template <class P>
  static INLINE Vec<R> channels_at(const P* pixel) {
    R values[kLanes<R>];
    for (int l = 0; l < kLanes<R>; ++l) values[l] = widen(pixel[l]);
    return load<Vec<R>>(values);
  }
};

}  // namespace
}  // namespace torchpersp
