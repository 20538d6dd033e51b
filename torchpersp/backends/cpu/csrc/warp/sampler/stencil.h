// The pixels that a position draws on (its taps), and how they are blended.
// `Taps` counts them along one axis: 1 for nearest, 2 for linear, 4 for cubic.
#pragma once

#include "warp/maps/locator.h"

namespace torchpersp {
namespace {

constexpr int power(int base, int exponent) {
  return exponent ? base * power(base, exponent - 1) : 1;
}

// Calls `run` with the mode's taps as a constant. Volumes have no cubic mode.
template <int D, class Run>
INLINE auto with_taps(Mode mode, Run run) {
  if (mode == Mode::nearest) return run(Constant<1>{});
  if (mode == Mode::bicubic) return run(Constant<D == 2 ? 4 : 2>{});
  return run(Constant<2>{});
}

// The weight of one tap at fraction t, or its derivative. The cubic is Keys's, with A = -0.75.
template <int Taps, bool Derivative, class V>
INLINE V tap_weight(int tap, V t) {
  const V one = V{} + 1;
  if (Taps == 1) return Derivative ? V{} : one;
  if (Taps == 2) return Derivative ? (tap ? one : -one) : (tap ? t : 1 - t);
  const V s = tap < 2 ? t : 1 - t;
  const bool outer = tap == 0 || tap == 3;
  if (!Derivative) return outer ? -0.75f * s * (1 - s) * (1 - s) : (1.25f * s - 2.25f) * s * s + 1;
  const V slope = outer ? -0.75f * (1 - s) * (1 - 3 * s) : (3.75f * s - 4.5f) * s;
  return tap < 2 ? slope : -slope;
}

// Blends the taps of `Axes` axes, x fastest; with `Along` >= 0, the derivative along that axis.
template <int Taps, int Axes, int Along = -1, class V>
INLINE V blend(const V* taps, const V* fraction) {
  if constexpr (Axes == 0) {
    return taps[0];
  } else {
    constexpr bool kDerivative = Along == Axes - 1;
    const V t = fraction[Axes - 1];
    V line[Taps];
    UNROLL for (int i = 0; i < Taps; ++i) {
      line[i] = blend<Taps, Axes - 1, Along>(taps + i * power(Taps, Axes - 1), fraction);
    }
    if constexpr (Taps == 2) {
      return kDerivative ? line[1] - line[0] : fma(t, line[1] - line[0], line[0]);
    } else if constexpr (Taps == 1) {
      return kDerivative ? V{} : line[0];
    } else {
      V sum{};
      UNROLL for (int i = 0; i < Taps; ++i) {
        sum = fma(tap_weight<Taps, kDerivative>(i, t), line[i], sum);
      }
      return sum;
    }
  }
}

// The sum over the taps that have weight, for the lanes where the `plain` blend is not finite.
template <class R, int Taps, int D>
__attribute__((noinline)) Vec<R> blend_past_missing(const Vec<R>* taps, const Vec<R>* fraction,
                                                    Vec<R> plain) {
  constexpr int kCount = power(Taps, D);
  Vec<R> clean[kCount], wild{};
  for (int t = 0; t < kCount; ++t) {
    Vec<R> weight = splat(R(1));
    for (int a = 0; a < D; ++a)
      weight *= tap_weight<Taps, false>(t / power(Taps, a) % Taps, fraction[a]);
    clean[t] = zero_unless(is_finite(taps[t]), taps[t]);
    wild += zero_unless(~is_finite(taps[t]) & (weight != 0), weight * taps[t]);
  }
  return is_finite(plain) ? plain : blend<Taps, D>(clean, fraction) + wild;
}

// The taps of one packet, wherever it lies. Every offset is inside the image, whatever the input.
template <class R, int D, int Taps>
struct Stencil {
  static constexpr int kCount = power(Taps, D);
  static constexpr bool kCareful = true;  // It handles pixels that are not finite.
  alignas(kVectorBytes) Int<R> offset[kCount][kLanes<R>];
  Ints<R> present[kCount];  // Elsewhere the tap is `fill`.
  Ints<R> index[D][Taps];   // the taps' coordinates along each axis
  Ints<R> live;             // Elsewhere the whole sample is `fill`.
  Ints<R> mirrored[D];
  Vec<R> fraction[D];

  INLINE Stencil(const Points<R, D>& points, int p, const Layout<D>& image, Padding padding)
      : Stencil(points.at[p], points.origin, image, padding) {}

  INLINE Stencil(const Vec<R> (&at)[D], const int64_t (&origin)[D], const Layout<D>& image,
                 Padding padding) {
    Ints<R> along[D][Taps], inside[D][Taps];
    live = ~Ints<R>{};
    UNROLL for (int a = 0; a < D; ++a) {
      const R size = R(image.size[a]), low = R(-origin[a]), high = low + size - 1;
      Vec<R> x = at[a];
      if (Taps == 1) x += R(nudge_of(image.size[a]));
      live &= padding == Padding::constant ? (x >= low - R(Taps) / 2) & (x <= high + R(Taps) / 2)
                                           : is_finite(x);
      mirrored[a] = Ints<R>{};
      if (padding == Padding::reflection) {
        const Ints<R> outside = (x < low - R(0.5)) | (x > high + R(0.5));
        Vec<R> phase = x - (low - R(0.5));
        phase -= 2 * size * floor(phase / (2 * size));
        mirrored[a] = outside & (phase > size);
        x = outside ? (mirrored[a] ? 2 * size - phase : phase) + (low - R(0.5)) : x;
      }
      x = clamp(x, splat(low - 3), splat(high + 3));
      Vec<R> first = floor(Taps == 1 ? x + R(0.5) : x);
      fraction[a] = x - first;
      const Ints<R> last = Ints<R>{} + Int<R>(image.size[a] - 1);
      UNROLL for (int t = 0; t < Taps; ++t) {
        Ints<R> i = to_ints(first) + Int<R>(origin[a] + t - (Taps == 4));
        inside[a][t] = padding == Padding::constant ? (i >= 0) & (i <= last) : ~Ints<R>{};
        if (Taps == 4 && padding == Padding::reflection) {
          i = i < 0 ? -1 - i : i > last ? 2 * last + 1 - i : i;
        }
        index[a][t] = clamp(i, Ints<R>{}, last);
        along[a][t] = index[a][t] * Int<R>(image.stride[a]);
      }
    }
    UNROLL for (int tap = 0; tap < kCount; ++tap) {
      Ints<R> sum{};
      present[tap] = live;
      UNROLL for (int a = 0; a < D; ++a) {
        sum += along[a][place(tap, a)];
        present[tap] &= inside[a][place(tap, a)];
      }
      store(offset[tap], sum);
    }
  }

  static constexpr int place(int tap, int axis) { return tap / power(Taps, axis) % Taps; }

  INLINE Vec<R> weight(int tap) const {
    Vec<R> product = tap_weight<Taps, false>(place(tap, 0), fraction[0]);
    UNROLL for (int a = 1; a < D; ++a) product *=
        tap_weight<Taps, false>(place(tap, a), fraction[a]);
    return product;
  }

  // Turns a derivative along the image's axis into one by the position, which reflection may
  // reverse.
  INLINE Vec<R> oriented(int axis, Vec<R> slope) const {
    return zero_unless(live, mirrored[axis] ? -slope : slope);
  }

  // Cubic weights add up to 1 only to rounding, and `fill` must be exact.
  INLINE Vec<R> or_fill(Vec<R> value, const R* fill) const { return live ? value : splat(*fill); }
};

// This stands in for the Stencil of a packet that lies wholly inside the image.
template <class R>
struct Inside {
  static constexpr bool kCareful = false;
  const Vec<R>* fraction;

  INLINE Vec<R> oriented(int, Vec<R> slope) const { return slope; }
  INLINE Vec<R> or_fill(Vec<R> value, const R*) const { return value; }
};

// Sets the derivatives of one packet's blend by its positions.
template <int Taps, int D, class V, class Place>
INLINE void set_slopes(const V* taps, const Place& place, V (&slopes)[D]) {
  slopes[0] = place.oriented(0, blend<Taps, D, 0>(taps, place.fraction));
  slopes[1] = place.oriented(1, blend<Taps, D, 1>(taps, place.fraction));
  if constexpr (D == 3) slopes[2] = place.oriented(2, blend<Taps, D, 2>(taps, place.fraction));
}

// Adds to one packet's slopes. `taps` are the sums over channels of gradient times pixel.
template <int Taps, int D, class V, class Place>
INLINE void add_slopes(const V* taps, const Place& place, V* slopes) {
  V own[D];
  set_slopes<Taps, D>(taps, place, own);
  UNROLL for (int a = 0; a < D; ++a) slopes[a] += own[a];
}

}  // namespace
}  // namespace torchpersp
