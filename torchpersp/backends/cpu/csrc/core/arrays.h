// Scratch memory, and entries of the caller's arrays.
#pragma once

#include "core/vec.h"

namespace torchpersp {
namespace {

// A zeroed array. Unlike std::vector, its code cannot be shared between the instruction sets.
template <class T>
class Scratch {
 public:
  explicit Scratch(int64_t count) : data_(new T[count]()) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { delete[] data_; }
  T& operator[](int64_t i) const { return data_[i]; }

 private:
  T* data_;
};

// An entry of an array of float or double.
INLINE double real_at(const Array& array, int64_t offset) {
  return array.type == Type::f64 ? array.item<double>(0)[offset] : array.item<float>(0)[offset];
}

// Writes `count` values to a dense array of float or double, starting at entry number * count.
INLINE void store_reals(const Array& array, int64_t number, int64_t count, const double* values) {
  for (int64_t n = 0; n < count; ++n) {
    if (array.type == Type::f64) array.item<double>(0)[number * count + n] = values[n];
    if (array.type == Type::f32) array.item<float>(0)[number * count + n] = float(values[n]);
  }
}

INLINE bool is_set(const Array& flags, int64_t item) {
  return !flags || *flags.item<std::uint8_t>(item);
}

}  // namespace
}  // namespace torchpersp
