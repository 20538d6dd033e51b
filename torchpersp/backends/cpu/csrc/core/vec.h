// The vector layer: the compiler's vector extensions, and the few operations that they lack.
// This is the only file that differs by instruction set. The kernels' headers keep everything in an
// unnamed namespace, so that the linker cannot hand one set's code to another.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <limits>
#include <type_traits>

#include "api.h"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// Forced inlining and unrolling are for speed alone, and make a build take minutes.
#if defined(QUICK_BUILD)
#define INLINE inline
#define INLINE_LAMBDA
#define UNROLL
#else
#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#endif

namespace torchpersp {
namespace {

// The build defines this macro.
constexpr InstructionSet kThisSet = InstructionSet::INSTRUCTION_SET;

#if defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef std::uint32_t Words __attribute__((vector_size(kVectorBytes)));
typedef std::uint64_t Longs __attribute__((vector_size(kVectorBytes)));
using Ints32 = decltype(Floats{} < Floats{});
using Ints64 = decltype(Doubles{} < Doubles{});

template <class R>
struct Simd;
template <>
struct Simd<float> {
  using Reals = Floats;
  using Ints = Ints32;
  using Unsigned = Words;
  using Int = std::int32_t;
};
template <>
struct Simd<double> {
  using Reals = Doubles;
  using Ints = Ints64;
  using Unsigned = Longs;
  using Int = std::int64_t;
};

// R is float or double. Integers are as wide as R, so they serve as its masks too.
template <class R>
using Vec = typename Simd<R>::Reals;
template <class R>
using Ints = typename Simd<R>::Ints;
template <class R>
using Unsigned = typename Simd<R>::Unsigned;
template <class R>
using Int = typename Simd<R>::Int;
template <class R>
constexpr int kLanes = kVectorBytes / sizeof(R);
template <class R>
constexpr R kInfinity = std::numeric_limits<R>::infinity();
template <class R>
constexpr R kNaN = std::numeric_limits<R>::quiet_NaN();
template <class R>
constexpr R kEpsilon = std::numeric_limits<R>::epsilon();
template <int N>
using Constant = std::integral_constant<int, N>;

// The largest kernels are compiled apart for float and for double, which gets less optimisation.
#if defined(FOR_DOUBLE)
using ThisReal = double;
#else
using ThisReal = float;
#endif

// Calls `run` with the dimension as a constant.
template <class Run>
auto with_dimension(int64_t dimension, Run run) {
  return dimension == 2 ? run(Constant<2>{}) : run(Constant<3>{});
}

// Calls `run` with a value of the real type and with the dimension as a constant.
template <class Run>
auto with_real_and_dimension(Type real, int64_t dimension, Run run) {
  if (real == Type::f64) return dimension == 2 ? run(0.0, Constant<2>{}) : run(0.0, Constant<3>{});
  return dimension == 2 ? run(0.0f, Constant<2>{}) : run(0.0f, Constant<3>{});
}

template <class To>
INLINE To load(const void* from) {
  To to;
  std::memcpy(&to, from, sizeof to);
  return to;
}
template <class From>
INLINE void store(void* to, From from) {
  std::memcpy(to, &from, sizeof from);
}
template <class To, class From>
INLINE To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  return load<To>(&from);
}

// Addresses are integers here: they may lie outside any array, which a prefetch does not mind.
INLINE std::uintptr_t address_of(const void* pointer) { return std::uintptr_t(pointer); }
INLINE void prefetch(std::uintptr_t address) {
  __builtin_prefetch(reinterpret_cast<void*>(address));
}

INLINE Floats splat(float x) { return x - Floats{}; }
INLINE Doubles splat(double x) { return x - Doubles{}; }
INLINE Ints32 to_ints(Floats x) { return __builtin_convertvector(x, Ints32); }
INLINE Ints64 to_ints(Doubles x) { return __builtin_convertvector(x, Ints64); }

// Each of these gives its second argument when the first is NaN, so `clamp` bounds even NaN.
template <class V>
INLINE V min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
INLINE V max(V a, V b) {
  return a > b ? a : b;
}
#if defined(__AVX2__)  // GCC does not see that the instructions do the same.
INLINE Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }
INLINE Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#endif
template <class V>
INLINE V clamp(V x, V low, V high) {
  return min(max(x, low), high);
}
INLINE Floats abs(Floats x) { return Floats(Ints32(x) & INT32_MAX); }
INLINE Doubles abs(Doubles x) { return Doubles(Ints64(x) & INT64_MAX); }
INLINE Ints32 is_finite(Floats x) { return abs(x) < kInfinity<float>; }
INLINE Ints64 is_finite(Doubles x) { return abs(x) < kInfinity<double>; }
template <class M, class V>
INLINE V zero_unless(M mask, V x) {
  return V(mask & M(x));
}
#if defined(__SSE2__) && !defined(__AVX2__)
// GCC 12 can turn the above into a selection of 64-bit integers, which SSE2 lacks, and then
// crashes.
INLINE Doubles zero_unless(Ints64 mask, Doubles x) { return _mm_and_pd(Doubles(mask), x); }
#endif
// A product in which a weight of zero hides even NaN.
template <class V>
INLINE V weighted(V x, V weight) {
  return zero_unless(weight != 0, x * weight);
}

#if defined(__AVX2__)
INLINE Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Doubles fma(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
INLINE Floats floor(Floats x) { return _mm256_floor_ps(x); }
INLINE Doubles floor(Doubles x) { return _mm256_floor_pd(x); }
INLINE int lane_bits(Ints32 mask) { return _mm256_movemask_ps(Floats(mask)); }
INLINE int lane_bits(Ints64 mask) { return _mm256_movemask_pd(Doubles(mask)); }
#elif defined(__aarch64__)
INLINE Floats fma(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
INLINE Doubles fma(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }
INLINE Floats floor(Floats x) { return vrndmq_f32(x); }
INLINE Doubles floor(Doubles x) { return vrndmq_f64(x); }
INLINE int lane_bits(Ints32 mask) { return vaddvq_s32(int32x4_t(mask & Ints32{1, 2, 4, 8})); }
INLINE int lane_bits(Ints64 mask) { return int((mask[0] & 1) | (mask[1] & 2)); }
#else
template <class V>
INLINE V fma(V a, V b, V c) {
  return a * b + c;
}
template <class V>
INLINE V floor(V x) {
  using R = std::decay_t<decltype(x[0])>;
  const V whole_above = splat(1 / kEpsilon<R>), shift = x < 0 ? -whole_above : whole_above;
  const V nearest = abs(x) < whole_above ? (x + shift) - shift : x;
  return nearest - zero_unless(nearest > x, splat(R(1)));
}
#if defined(__SSE2__)
INLINE int lane_bits(Ints32 mask) { return _mm_movemask_ps(Floats(mask)); }
INLINE int lane_bits(Ints64 mask) { return _mm_movemask_pd(Doubles(mask)); }
#else
template <class M>
INLINE int lane_bits(M mask) {
  int bits = 0;
  for (unsigned l = 0; l < sizeof mask / sizeof mask[0]; ++l) bits |= int(mask[l] & 1) << l;
  return bits;
}
#endif
#endif

template <class M>
INLINE bool any(M mask) {
  return lane_bits(mask) != 0;
}
template <class M>
INLINE bool all(M mask) {
  return lane_bits(mask) == (1 << sizeof mask / sizeof mask[0]) - 1;
}
template <class V>
INLINE V sqrt(V x) {
  for (unsigned l = 0; l < sizeof x / sizeof x[0]; ++l) x[l] = std::sqrt(x[l]);
  return x;
}
template <class V>
INLINE auto sum_of_lanes(V x) {
  UNROLL for (unsigned half = sizeof x / sizeof x[0] / 2; half > 0; half /= 2) {
    UNROLL for (unsigned l = 0; l < half; ++l) x[l] += x[l + half];
  }
  return +x[0];
}
template <class V>
INLINE auto most_of_lanes(V x) {
  auto most = +x[0];
  UNROLL for (unsigned l = 1; l < sizeof x / sizeof x[0]; ++l) most = max(most, +x[l]);
  return most;
}
template <class R>
INLINE Vec<R> lane_numbers() {
  Vec<R> numbers{};
  for (int l = 0; l < kLanes<R>; ++l) numbers[l] = R(l);
  return numbers;
}

// Loads two adjacent 32-bit words for each lane, from base + offsets[lane]. Plain loads and two
// shuffles beat the gather instructions, which fetch each word separately.
template <class T>
INLINE void load_pairs(const T* base, const std::int32_t* offsets, Words& first, Words& second) {
  auto pair = [&](int lane) { return load<double>(base + offsets[lane]); };
#if defined(__AVX2__)
  auto four = [&](int lane) {
    auto two = [&](int l) { return _mm_set_pd(pair(l + 1), pair(l)); };
    return Floats(_mm256_set_m128d(two(lane + 4), two(lane)));
  };
  const Floats a = four(0), b = four(2);
  first = Words(_mm256_shuffle_ps(a, b, 0x88));
  second = Words(_mm256_shuffle_ps(a, b, 0xDD));
#else
  const Words a = Words(Doubles{pair(0), pair(1)}), b = Words(Doubles{pair(2), pair(3)});
  first = Words{a[0], a[2], b[0], b[2]};
  second = Words{a[1], a[3], b[1], b[3]};
#endif
}

// The same for four adjacent words.
template <class T>
INLINE void load_fours(const T* base, const std::int32_t* offsets, Words* words) {
#if defined(__AVX2__)
  Floats in[4];
  UNROLL for (int l = 0; l < 4; ++l) {
    in[l] = _mm256_set_m128(load<__m128>(base + offsets[l + 4]), load<__m128>(base + offsets[l]));
  }
  const Floats low[] = {_mm256_shuffle_ps(in[0], in[1], 0x44),
                        _mm256_shuffle_ps(in[2], in[3], 0x44)};
  const Floats high[] = {_mm256_shuffle_ps(in[0], in[1], 0xEE),
                         _mm256_shuffle_ps(in[2], in[3], 0xEE)};
  words[0] = Words(_mm256_shuffle_ps(low[0], low[1], 0x88));
  words[1] = Words(_mm256_shuffle_ps(low[0], low[1], 0xDD));
  words[2] = Words(_mm256_shuffle_ps(high[0], high[1], 0x88));
  words[3] = Words(_mm256_shuffle_ps(high[0], high[1], 0xDD));
#else
  load_pairs(base, offsets, words[0], words[1]);
  load_pairs(base + 8 / sizeof(T), offsets, words[2], words[3]);
#endif
}

// Blends two rows of two pixels, each of C floats. It reads at most eight floats of each row.
typedef float Quad __attribute__((vector_size(16)));
template <int C>
INLINE Quad blend_pixels(const float* top, const float* bottom, float x, float y) {
#if defined(__AVX2__)
  const Floats both = fma(splat(y), load<Floats>(bottom) - load<Floats>(top), load<Floats>(top));
  const Floats moved = _mm256_permutevar8x32_ps(both, __m256i(Ints32{C, C + 1, C + 2, C + 3}));
  const Quad left = _mm256_castps256_ps128(both), right = _mm256_castps256_ps128(moved);
  return _mm_fmadd_ps(_mm_set1_ps(x), right - left, left);
#else
  auto column = [&](int i) {
    return fma(splat(y), load<Quad>(bottom + i) - load<Quad>(top + i), load<Quad>(top + i));
  };
  return fma(splat(x), column(C) - column(0), column(0));
#endif
}

// Stores a[0], b[0], a[1], b[1], and so on.
template <class R, class V>
INLINE void store_interleaved(R* to, V a, V b) {
#if defined(__AVX2__)
  if constexpr (std::is_same_v<R, float>) {
    const Floats low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
    store(to, _mm256_permute2f128_ps(low, high, 0x20));
    store(to + 8, _mm256_permute2f128_ps(low, high, 0x31));
    return;
  }
#endif
  for (int l = 0; l < kLanes<R>; ++l) to[2 * l] = a[l], to[2 * l + 1] = b[l];
}

// Transposes a square matrix whose rows are vectors.
template <class V, int N>
INLINE void transpose(V (&rows)[N]) {
#if defined(__AVX2__)
  if constexpr (N == 8) {
    Floats pairs[8], fours[8];
    UNROLL for (int n = 0; n < 8; n += 2) {
      pairs[n] = _mm256_unpacklo_ps(rows[n], rows[n + 1]),
      pairs[n + 1] = _mm256_unpackhi_ps(rows[n], rows[n + 1]);
    }
    UNROLL for (int n = 0; n < 8; n += 2) {
      const int first = n / 4 * 4 + n / 2 % 2;
      fours[n] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0x44);
      fours[n + 1] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0xEE);
    }
    UNROLL for (int n = 0; n < 4; ++n) {
      rows[n] = _mm256_permute2f128_ps(fours[n], fours[n + 4], 0x20);
      rows[n + 4] = _mm256_permute2f128_ps(fours[n], fours[n + 4], 0x31);
    }
    return;
  }
#endif
  UNROLL for (int r = 1; r < N; ++r) {
    UNROLL for (int c = 0; c < r; ++c) {
      const auto kept = +rows[r][c];
      rows[r][c] = rows[c][r], rows[c][r] = kept;
    }
  }
}

// Extracts byte number `position` of each word.
INLINE Ints32 byte_of(Words words, int position) {
#if defined(__AVX2__)
  // A shuffle is one operation, where a shift and a mask are two.
  if (position == 1 || position == 2) {
    const Words picks = Words{0, 4, 8, 12, 0, 4, 8, 12} + (0x80808000u + position);
    return Ints32(_mm256_shuffle_epi8(__m256i(words), __m256i(picks)));
  }
#endif
  return Ints32(words >> 8 * position & 0xff);
}

// Rounds to bytes, ties to even, and stores them: four vectors in a row, or C channels interleaved.
#if defined(__AVX2__)
constexpr bool kStoresBytes = true;
INLINE __m256i to_bytes(Floats a, Floats b, Floats c, Floats d) {
  auto two = [](Floats x, Floats y) {
    return _mm256_packs_epi32(_mm256_cvtps_epi32(x), _mm256_cvtps_epi32(y));
  };
  return _mm256_packus_epi16(two(a, b), two(c, d));
}
INLINE void store_bytes(std::uint8_t* to, const Floats* row) {
  const Words order = {0, 4, 1, 5, 2, 6, 3, 7};
  store(to, _mm256_permutevar8x32_epi32(to_bytes(row[0], row[1], row[2], row[3]), __m256i(order)));
}
template <int C>
INLINE void store_pixels_as_bytes(std::uint8_t* to, const Floats* channels, int pitch) {
  const __m256i planar =
      to_bytes(channels[0], channels[pitch], channels[2 * pitch], channels[(C - 1) * pitch]);
  const __m128i picks = C == 3
                            ? _mm_setr_epi8(0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11, 0, 0, 0, 0)
                            : _mm_setr_epi8(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
  const __m256i halves = _mm256_shuffle_epi8(planar, _mm256_broadcastsi128_si256(picks));
  if (C == 4) return store(to, halves);
  const __m256i joined = _mm256_permutevar8x32_epi32(halves, __m256i(Words{0, 1, 2, 4, 5, 6}));
  store(to, _mm256_castsi256_si128(joined));
  store(to + 16, _mm256_extract_epi64(joined, 2));
}
#else
constexpr bool kStoresBytes = false;
INLINE void store_bytes(std::uint8_t*, const Floats*) {}
template <int C>
INLINE void store_pixels_as_bytes(std::uint8_t*, const Floats*, int) {}
#endif

// Adds two adjacent values to two others.
template <class R>
INLINE void add_pair(R* to, const R* from) {
  typedef R Pair __attribute__((vector_size(2 * sizeof(R))));
  store(to, load<Pair>(to) + load<Pair>(from));
}

// Loads one 32-bit word for each lane.
template <class T>
INLINE Words load_words(const T* base, const std::int32_t* offsets) {
  auto word = [&](int lane) { return load<float>(base + offsets[lane]); };
#if defined(__AVX2__)
  auto two = [&](int l) { return _mm256_blend_ps(splat(word(l)), splat(word(l + 1)), 0xAA); };
  auto four = [&](int l) { return _mm256_blend_ps(two(l), two(l + 2), 0xCC); };
  return Words(_mm256_blend_ps(four(0), four(4), 0xF0));
#else
  return Words(Floats{word(0), word(1), word(2), word(3)});
#endif
}

}  // namespace
}  // namespace torchpersp
