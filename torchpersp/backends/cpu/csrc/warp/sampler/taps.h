// Fetching taps into memory, behind function pointers. The paths that use these are compiled once,
// not once for each type of pixel.
#pragma once

#include "core/pixel.h"

namespace torchpersp {
namespace {

template <class R>
struct TapReaders {
  // Loads `count` vectors of pixels, each from its own vector of offsets.
  void (*scattered)(const char* plane, const Int<R>* offsets, int count, Vec<R>* taps);
  // Loads some rows of four pixels, starting one row and one column before each offset. Each of the
  // packed channels gets 16 vectors.
  void (*wide)(const char* plane, int64_t down, int rows, const Int<R>* offsets,
               Vec<R>* taps) = nullptr;

  // `packed` is as in Sampler.
  TapReaders(Type type, int packed) {
    with_pixel_type<R>(type, [&](auto pixel) {
      using P = decltype(pixel);
      scattered = read_scattered<P>;
      if constexpr (std::is_same_v<R, float>) {
        wide = packed == 1 ? read_wide<P, 1> : packed == 3 ? read_wide<P, 3> : read_wide<P, 4>;
      }
    });
  }

 private:
  template <class P>
  static void read_scattered(const char* plane, const Int<R>* offsets, int count, Vec<R>* taps) {
    for (int t = 0; t < count; ++t) {
      taps[t] = gather<R>(reinterpret_cast<const P*>(plane), offsets + t * kLanes<R>);
    }
  }

  template <class P, int Packed>
  static void read_wide(const char* plane, int64_t down, int rows, const Int<R>* offsets,
                        Vec<R>* taps) {
    const P* row = reinterpret_cast<const P*>(plane) - Packed;
    _Pragma("GCC unroll 1") for (int y = 0; y < rows; ++y) {
      Floats values[4 * Packed];
      gather_adjacent(row + (y - 1) * down, offsets, values);
      UNROLL for (int i = 0; i < 4 * Packed; ++i) taps[i % Packed * 16 + 4 * y + i / Packed] =
          values[i];
    }
  }
};

}  // namespace
}  // namespace torchpersp
