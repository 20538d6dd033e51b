// The instructions that touch only a thread's own registers, by the names that ptx.py gives them.
#pragma once

#include <cmath>
#include <limits>
#include <map>
#include <string>
#include <type_traits>
#include <utility>

#include "machine.h"

inline std::map<std::string, Handler> handlers;

// A float of 16 bits. Converting from a double rounds once, to even.
template <int kFraction>
struct Narrow {
  static constexpr int kBias = (1 << (14 - kFraction)) - 1, kInfinity = (2 * kBias + 1)
                                                                        << kFraction;
  uint16_t bits;

  Narrow() = default;
  Narrow(double x) {
    const double size = std::min(std::abs(x), std::ldexp(2, kBias));
    const int power = size > 0 ? std::max(std::ilogb(size), 1 - kBias) : 1 - kBias;
    const double steps = std::rint(std::ldexp(size, kFraction - power));
    bits =
        x != x ? 0x7fff : (((power + kBias - 1) << kFraction) + int(steps)) | std::signbit(x) << 15;
  }
  operator double() const {
    const int size = bits & 0x7fff, field = std::max(size >> kFraction, 1);
    const double finite = std::ldexp(size - ((field - 1) << kFraction), field - kBias - kFraction);
    return (size > kInfinity ? NAN : size == kInfinity ? INFINITY : finite) * (bits >> 15 ? -1 : 1);
  }
};
using Half = Narrow<10>;
using BFloat = Narrow<7>;

template <class T>
std::string suffix() {
  if (std::is_same_v<T, bool>) return ".pred";
  if (std::is_same_v<T, BFloat>) return ".bf16";
  const char* kind = !std::is_integral_v<T> ? ".f" : std::is_signed_v<T> ? ".s" : ".u";
  return kind + std::to_string(8 * sizeof(T));
}

template <class Out, class F, class... In, size_t... N>
Handler lane_by_lane(std::index_sequence<N...>) {
  return [](Warp& warp, const Instruction& i, Lanes lanes) {
    if (i.count != 1 + sizeof...(In)) throw std::runtime_error("wrong number of operands");
    uint64_t* out = warp.operand(i, 0);
    const uint64_t* in[] = {warp.operand(i, 1 + N)...};
    for_each(lanes, [&](int l) { out[l] = to_bits(Out(F()(from_bits<In>(in[N][l])...))); });
  };
}

template <class Out, class... In, class F>
void define(const std::string& name, F) {
  handlers[name] = lane_by_lane<Out, F, In...>(std::index_sequence_for<In...>());
}

template <class T>
void define_comparisons() {
  const std::string t = suffix<T>();
  define<bool, T, T>("setp.eq" + t, [](T a, T b) { return a == b; });
  define<bool, T, T>("setp.ne" + t, [](T a, T b) { return a < b || a > b; });
  define<bool, T, T>("setp.lt" + t, [](T a, T b) { return a < b; });
  define<bool, T, T>("setp.le" + t, [](T a, T b) { return a <= b; });
  define<bool, T, T>("setp.gt" + t, [](T a, T b) { return a > b; });
  define<bool, T, T>("setp.ge" + t, [](T a, T b) { return a >= b; });
  if constexpr (!std::is_integral_v<T>) {
    define<bool, T, T>("setp.equ" + t, [](T a, T b) { return !(a < b || a > b); });
    define<bool, T, T>("setp.neu" + t, [](T a, T b) { return !(a == b); });
    define<bool, T, T>("setp.ltu" + t, [](T a, T b) { return !(a >= b); });
    define<bool, T, T>("setp.leu" + t, [](T a, T b) { return !(a > b); });
    define<bool, T, T>("setp.gtu" + t, [](T a, T b) { return !(a <= b); });
    define<bool, T, T>("setp.geu" + t, [](T a, T b) { return !(a < b); });
    define<bool, T, T>("setp.num" + t, [](T a, T b) { return a == a && b == b; });
    define<bool, T, T>("setp.nan" + t, [](T a, T b) { return a != a || b != b; });
  }
}

template <class T>
void define_logic() {
  const std::string t = suffix<T>();
  define<T, T>("mov" + t, [](T a) { return a; });
  define<T, T, T>("and" + t, [](T a, T b) { return a & b; });
  define<T, T, T>("or" + t, [](T a, T b) { return a | b; });
  define<T, T, T>("xor" + t, [](T a, T b) { return a ^ b; });
  define<uint32_t, T>("popc" + t, [](T a) { return uint32_t(__builtin_popcountll(a)); });
  define<T, T>("not" + t, [](T a) { return a ^ T(-1); });
}

// `Wide` holds any product. Overflow wraps, since this is built with -fwrapv.
template <class T, class Wide>
void define_integer() {
  constexpr uint32_t kBits = 8 * sizeof(T);
  const std::string t = suffix<T>();
  define_logic<T>();
  define_comparisons<T>();
  define<T, T, T, bool>("selp" + t, [](T a, T b, bool first) { return first ? a : b; });
  define<T, T, T>("add" + t, [](T a, T b) { return a + b; });
  define<T, T, T>("sub" + t, [](T a, T b) { return a - b; });
  define<T, T>("neg" + t, [](T a) { return -a; });
  define<T, T>("abs" + t, [](T a) { return a < 0 ? -a : a; });
  define<T, T, T>("min" + t, [](T a, T b) { return std::min(a, b); });
  define<T, T, T>("max" + t, [](T a, T b) { return std::max(a, b); });
  define<T, T, T>("min.relu" + t, [](T a, T b) { return std::max(std::min(a, b), T(0)); });
  define<T, T, T>("max.relu" + t, [](T a, T b) { return std::max({a, b, T(0)}); });
  define<T, T, T>("mul.lo" + t, [](T a, T b) { return a * b; });
  define<T, T, T>("mul.hi" + t, [](T a, T b) { return Wide(a) * b >> kBits; });
  define<T, T, T, T>("mad.lo" + t, [](T a, T b, T c) { return a * b + c; });
  define<T, T, T>("div" + t, [](T a, T b) { return b ? Wide(a) / b : -1; });
  define<T, T, T>("rem" + t, [](T a, T b) { return b ? Wide(a) % b : -1; });
  define<T, T, uint32_t>("shl" + t, [](T a, uint32_t n) { return Wide(a) << std::min(n, +kBits); });
  define<T, T, uint32_t>("shr" + t, [](T a, uint32_t n) { return Wide(a) >> std::min(n, +kBits); });
  define<T, T, uint8_t, uint8_t>("bfe" + t, [](T a, uint32_t first, uint32_t length) {
    const uint32_t end = std::min(first + length, +kBits);
    return length ? Wide(T(a << (kBits - end))) >> std::min(kBits - end + first, +kBits) : 0;
  });
  define<T, T, T, uint8_t, uint8_t>("bfi" + t, [](T a, T into, int first, int length) {
    const T field = ((Wide(1) << length) - 1) << first;
    return (into & ~field) | (a << first & field);
  });
  if constexpr (kBits < 64) {
    define<Wide, T, T>("mul.wide" + t, [](T a, T b) { return Wide(a) * b; });
    define<Wide, T, T, Wide>("mad.wide" + t, [](T a, T b, Wide c) { return Wide(a) * b + c; });
  }
}

template <class T>
void define_real() {
  const std::string t = suffix<T>();
  define_comparisons<T>();
  define<T, T>("mov" + t, [](T a) { return a; });
  define<T, T, T, bool>("selp" + t, [](T a, T b, bool first) { return first ? a : b; });
  define<T, T, T>("add" + t, [](T a, T b) { return a + b; });
  define<T, T, T>("sub" + t, [](T a, T b) { return a - b; });
  define<T, T, T>("mul" + t, [](T a, T b) { return a * b; });
  define<T, T, T, T>("fma" + t, [](T a, T b, T c) { return std::fma(a, b, c); });
  define<T, T, T>("div" + t, [](T a, T b) { return a / b; });
  define<T, T, T>("div.full" + t, [](T a, T b) { return a * (1 / b); });  // and so as inexact
  define<T, T>("rcp" + t, [](T a) { return 1 / a; });
  define<T, T>("neg" + t, [](T a) { return -a; });
  define<T, T>("abs" + t, [](T a) { return std::abs(a); });
  define<T, T, T>("min" + t, [](T a, T b) { return std::fmin(a, b); });
  define<T, T, T>("max" + t, [](T a, T b) { return std::fmax(a, b); });
  define<T, T, T>("copysign" + t, [](T sign, T size) { return std::copysign(size, sign); });
  define<T, T>("sqrt" + t, [](T a) { return std::sqrt(a); });
  define<T, T>("rsqrt" + t, [](T a) { return 1 / std::sqrt(a); });
  define<T, T>("ex2" + t, [](T a) { return std::exp2(a); });
  define<T, T>("lg2" + t, [](T a) { return std::log2(a); });
}

template <class To>
To saturated(double whole) {
  if constexpr (std::is_integral_v<To>) {
    using Limits = std::numeric_limits<To>;
    if (whole != whole) return sizeof(To) == 8 ? To(uint64_t(1) << 63) : 0;
    if (whole >= double(Limits::max())) return Limits::max();
    if (whole <= double(Limits::min())) return Limits::min();
  }
  return To(whole);
}

template <class To, class From>
void define_conversion() {
  const std::string t = suffix<To>() + suffix<From>();
  if constexpr (std::is_integral_v<From> || !std::is_integral_v<To>) {
    define<To, From>("cvt" + t, [](From a) { return To(+a); });
  }
  if constexpr (!std::is_integral_v<From> && (std::is_integral_v<To> || std::is_same_v<To, From>)) {
    define<To, From>("cvt.rzi" + t, [](From a) { return saturated<To>(std::trunc(+a)); });
    define<To, From>("cvt.rmi" + t, [](From a) { return saturated<To>(std::floor(+a)); });
    define<To, From>("cvt.rpi" + t, [](From a) { return saturated<To>(std::ceil(+a)); });
    define<To, From>("cvt.rni" + t, [](From a) { return saturated<To>(std::rint(+a)); });
  }
}

template <class... Types>
void define_conversions() {
  auto to = []<class To>(To) { (define_conversion<To, Types>(), ...); };
  (to(Types()), ...);
}

inline void define_bit_moves() {
  using Word = uint32_t;
  define<Word, uint16_t, uint16_t>("pack.u32",
                                   [](Word low, Word high) { return high << 16 | low; });
  define<uint64_t, Word, Word>("pack.u64",
                               [](Word low, uint64_t high) { return high << 32 | low; });
  define<Word, float, float>("cvt.f16x2.f32",
                             [](float a, float b) { return Half(a).bits << 16 | Half(b).bits; });
  define<Word, float, float>(
      "cvt.bf16x2.f32", [](float a, float b) { return BFloat(a).bits << 16 | BFloat(b).bits; });
  define<Word, Word, Word, Word>("shf.l.wrap.u32", [](Word low, uint64_t high, Word n) {
    return (high << 32 | low) << n % 32 >> 32;
  });
  define<Word, Word, Word, Word>("shf.r.wrap.u32", [](Word low, uint64_t high, Word n) {
    return (high << 32 | low) >> n % 32;
  });
  define<Word, Word, Word, Word>("prmt.u32", [](Word low, uint64_t high, Word picks) {
    Word result = 0;
    for (int n = 0; n < 4; ++n, picks >>= 4) {
      const int8_t byte = (high << 32 | low) >> 8 * (picks & 7);
      result |= Word(uint8_t(picks & 8 ? byte >> 7 : byte)) << 8 * n;
    }
    return result;
  });
  define<Word, Word, Word, Word, Word>("lop3.u32", [](Word a, Word b, Word c, Word table) {
    Word result = 0;
    for (int row = 0; row < 8; ++row) {
      if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    }
    return result;
  });
}

inline void define_arithmetic() {
  define_logic<bool>();
  define_integer<int16_t, int32_t>();
  define_integer<uint16_t, uint32_t>();
  define_integer<int32_t, int64_t>();
  define_integer<uint32_t, uint64_t>();
  define_integer<int64_t, __int128>();
  define_integer<uint64_t, unsigned __int128>();
  define_real<float>();
  define_real<double>();
  define_comparisons<Half>();
  define_comparisons<BFloat>();
  define_conversions<int8_t, uint8_t, int16_t, uint16_t, int32_t, uint32_t, int64_t, uint64_t, Half,
                     BFloat, float, double>();
  define_bit_moves();
}
