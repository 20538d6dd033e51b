// The types that pixels are stored in, and moving them to and from vectors of reals.
#pragma once

#include "core/vec.h"

namespace torchpersp {
namespace {

using Byte = std::uint8_t;
enum class Half : std::uint16_t {};
enum class BFloat : std::uint16_t {};

// Calls `run` with a value of the pixel type. Double pixels only go with double arithmetic.
template <class R, class Run>
INLINE auto with_pixel_type(Type type, Run run) {
  if (type == Type::u8) return run(Byte{});
  if (type == Type::u16) return run(std::uint16_t{});
  if (type == Type::i16) return run(std::int16_t{});
  if (type == Type::f16) return run(Half{});
  if (type == Type::bf16) return run(BFloat{});
  if (type == Type::f64) return run(R{});
  return run(float{});
}

// Converts a half in the low 16 bits. F and U are float and uint32_t, or their vectors.
template <class F, class U>
INLINE F half_to_float(U bits) {
  const U shifted = (bits & 0x7fff) << 13, exponent = bits & 0x7c00;
  const U subnormal = bits_as<U>(bits_as<F>(shifted + (113u << 23)) - 0x1p-14f);
  const U magnitude = exponent == 0        ? subnormal
                      : exponent == 0x7c00 ? shifted | 0x7f800000u
                                           : shifted + (112u << 23);
  return bits_as<F>(magnitude | (bits & 0x8000) << 16);
}

template <class P>
INLINE auto widen(P pixel) {
  if constexpr (std::is_same_v<P, Half>) {
    return half_to_float<float>(std::uint32_t(pixel));
  } else if constexpr (std::is_same_v<P, BFloat>) {
    return bits_as<float>(std::uint32_t(pixel) << 16);
  } else {
    return pixel;
  }
}

// Rounds to the nearest pixel value, ties to even. It has no branches, so that loops vectorise.
template <class P, class R>
INLINE P narrow(R value) {
  if constexpr (std::is_floating_point_v<P>) {
    return P(value);
  } else if constexpr (std::is_integral_v<P>) {
    const std::int32_t whole = bits_as<std::int32_t>(float(value) + 0x1.8p23f) - 0x4b400000;
    return P(clamp<int>(whole, std::numeric_limits<P>::min(), std::numeric_limits<P>::max()));
  } else {
    const std::uint32_t bits = bits_as<std::uint32_t>(float(value)), size = bits & 0x7fffffff;
    if constexpr (std::is_same_v<P, BFloat>) {
      return P(size > 0x7f800000 ? 0x7fc0 : (bits + 0x7fff + (bits >> 16 & 1)) >> 16);
    } else {
      const std::uint32_t subnormal = bits_as<std::uint32_t>(bits_as<float>(size) + 0.5f) & 0x7ff;
      const std::uint32_t normal = (size - (112u << 23) + 0xfff + (size >> 13 & 1)) >> 13;
      const std::uint32_t finite = size < (113u << 23) ? subnormal : min(normal, 0x7c00u);
      return P((size > 0x7f800000 ? 0x7e00 : finite) | (bits >> 16 & 0x8000));
    }
  }
}

// Extracts pixel number `position` from those that are packed in each word.
template <class P>
INLINE Floats unpack(Words words, int position) {
  if constexpr (std::is_same_v<P, Byte>) {
    return __builtin_convertvector(byte_of(words, position), Floats);
  } else if constexpr (std::is_same_v<P, std::uint16_t>) {
    return __builtin_convertvector(Ints32(words >> 16 * position & 0xffff), Floats);
  } else if constexpr (std::is_same_v<P, std::int16_t>) {
    return __builtin_convertvector(Ints32(words << 16 * (1 - position)) >> 16, Floats);
  } else if constexpr (std::is_same_v<P, Half>) {
    return half_to_float<Floats>(words >> 16 * position);
  } else if constexpr (std::is_same_v<P, BFloat>) {
    return Floats(position ? words & 0xffff0000 : words << 16);
  } else {
    return Floats(words);
  }
}

// Loads one pixel for each lane, from base + offsets[lane].
template <class R, class P>
INLINE Vec<R> gather(const P* base, const Int<R>* offsets) {
  if constexpr (std::is_same_v<R, double>) {
    Doubles values{};
    UNROLL for (int l = 0; l < kLanes<R>; ++l) values[l] = widen(base[offsets[l]]);
    return values;
  } else if constexpr (std::is_same_v<P, float>) {
    return Floats(load_words(base, offsets));
  } else {
    Words words{};
    UNROLL for (int l = 0; l < kLanes<R>; ++l) words[l] = std::uint32_t(base[offsets[l]]);
    return unpack<P>(words, 0);
  }
}

// Loads N adjacent values for each lane. It reads whole words, so up to two bytes more than it
// needs.
template <int N, class P>
INLINE void gather_adjacent(const P* base, const std::int32_t* offsets, Floats (&values)[N]) {
  constexpr int kPerWord = 4 / sizeof(P), kWords = (N + kPerWord - 1) / kPerWord;
  Words words[kWords];
  UNROLL for (int w = 0; w + 3 < kWords; w += 4) {
    load_fours(base + w * kPerWord, offsets, words + w);
  }
  UNROLL for (int w = kWords / 4 * 4; w + 1 < kWords; w += 2) {
    load_pairs(base + w * kPerWord, offsets, words[w], words[w + 1]);
  }
  if (kWords % 2) words[kWords - 1] = load_words(base + (kWords - 1) * kPerWord, offsets);
  UNROLL for (int i = 0; i < N; ++i) values[i] = unpack<P>(words[i / kPerWord], i % kPerWord);
}

// Kernels work on planes of reals that lie `Pitch` apart. The two functions below move `count`
// pixels of `channels` channels between such planes and an array's row. The compiler vectorises
// only loops whose strides it knows, so this one passes the common strides as constants.
template <class Run>
INLINE void with_known_strides(int channels, int64_t channel_stride, int64_t stride, Run run) {
  const bool packed = channel_stride == 1 && stride == channels;
  if (packed && channels == 2) return run(0, Constant<2>{}, Constant<2>{});
  if (packed && channels == 3) return run(0, Constant<3>{}, Constant<3>{});
  if (packed && channels == 4) return run(0, Constant<4>{}, Constant<4>{});
  for (int c = 0; c < channels; ++c) {
    if (stride == 1) {
      run(c, Constant<1>{}, Constant<1>{});
    } else if (stride == 0) {  // The gradient of a sum is an expanded scalar.
      run(c, Constant<1>{}, Constant<0>{});
    } else {
      run(c, Constant<1>{}, stride);
    }
  }
}

// How many rows to move, and their strides in the array and in the planes.
struct Rows {
  int count = 1;
  int64_t stride = 0, pitch = 0;
};

template <int Pitch, class R, class P>
INLINE void read_row(const P* __restrict row, int channels, int64_t channel_stride, int64_t stride,
                     int count, R* __restrict planes, Rows rows = {}) {
  with_known_strides(channels, channel_stride, stride, [&](int first, auto n, auto step) {
    for (int y = 0; y < rows.count; ++y) {
      const P* __restrict from = row + first * channel_stride + y * rows.stride;
      R* __restrict to = planes + first * Pitch + y * rows.pitch;
      for (int64_t i = 0; i < count; ++i) {
        for (int c = 0; c < n; ++c) to[c * Pitch + i] = R(widen(from[i * step + c]));
      }
    }
  });
}

template <int Pitch, class R, class P>
INLINE void write_row(P* __restrict row, int channels, int64_t channel_stride, int64_t stride,
                      int count, const R* __restrict planes, Rows rows = {}) {
  with_known_strides(channels, channel_stride, stride, [&](int first, auto n, auto step) {
    for (int y = 0; y < rows.count; ++y) {
      P* __restrict to = row + first * channel_stride + y * rows.stride;
      const R* __restrict from = planes + first * Pitch + y * rows.pitch;
      for (int64_t i = 0; i < count; ++i) {
        for (int c = 0; c < n; ++c) to[i * step + c] = narrow<P>(from[c * Pitch + i]);
      }
    }
  });
}

}  // namespace
}  // namespace torchpersp
