// Small matrices and shapes, an item in each lane, in double.
#pragma once

#include "core/matrix.h"

namespace torchpersp {
namespace {

constexpr int kItems = kLanes<double>;

// The items in the lanes of one vector: kItems of them, or with step 0, one in every lane.
struct Group {
  int64_t first, step;

  template <class T>
  INLINE Doubles read(const Array& array, int row, int column) const {
    const T* entry = array.item<T>(first) + row * array.stride[1] + column * array.stride[2];
    typedef T Narrow __attribute__((vector_size(kItems * sizeof(T))));
    Narrow values{};
    UNROLL for (int l = 0; l < kItems; ++l) values[l] = entry[l * step * array.stride[0]];
    return __builtin_convertvector(values, Doubles);
  }
  INLINE Doubles read_real(const Array& array, int row, int column) const {
    return array.type == Type::f64 ? read<double>(array, row, column)
                                   : read<float>(array, row, column);
  }
  INLINE Ints64 read_flags(const Array& flags) const {
    Ints64 set{};
    for (int l = 0; l < kItems; ++l) set[l] = -int(is_set(flags, first + l * step));
    return set;
  }
  INLINE void write_flags(const Array& flags, Ints64 set) const {
    for (int l = 0; flags && l < kItems; ++l) {
      *flags.item<std::uint8_t>(first + l * step) = set[l] & 1;
    }
  }
  template <class T>
  INLINE void write(const Array& array, int row, int column, Doubles values) const {
    T* entry = array.item<T>(first) + row * array.stride[1] + column;
    const int64_t stride = step * array.stride[0];
    typedef T Narrow __attribute__((vector_size(kItems * sizeof(T))));
    const Narrow narrow = __builtin_convertvector(values, Narrow);
    UNROLL for (int l = 0; l < kItems; ++l) entry[l * stride] = narrow[l];
  }
  template <class T, int N>
  INLINE void write_matrix(const Array& array, const Doubles (&m)[N][N], Ints64 valid) const {
    UNROLL for (int e = 0; e < N * N; ++e) {
      const int r = e / N, c = e % N;
      write<T>(array, r, c, valid ? m[r][c] : splat(double(r == c)));
    }
  }
  // Stores the matrices, with the identity for invalid ones.
  template <int N>
  INLINE void finish(const Array& array, const Array& flags, const Doubles (&m)[N][N],
                     Ints64 valid) const {
    if (array.type == Type::f64) write_matrix<double>(array, m, valid);
    if (array.type == Type::f32) write_matrix<float>(array, m, valid);
    write_flags(flags, valid);
  }
};

// Calls run(job, group) for all the items. `cost` is roughly the nanoseconds that an item takes.
// The job is copied, so that the compiler knows that writing a result does not change it.
template <class Job, class Run>
void for_each_group(const Job& shared, int64_t items, int64_t cost, Threads threads, Run run) {
  constexpr int64_t kPerTask = 256;
  run_tasks(threads, ceil_div(items, kPerTask), items * cost, [&](int64_t task) {
    const Job job = shared;
    const int64_t end = min(items, (task + 1) * kPerTask);
    for (int64_t k = task * kPerTask; k < end;) {
      const bool full = k + kItems <= end;
      run(job, Group{k, full});
      k += full ? kItems : 1;
    }
  });
}

template <int N>
INLINE Doubles determinant(const Doubles (&m)[N][N]);

template <int N>
INLINE Doubles cofactor(const Doubles (&m)[N][N], int row, int column) {
  Doubles rest[N - 1][N - 1];
  UNROLL for (int r = 0; r < N - 1; ++r) {
    UNROLL for (int c = 0; c < N - 1; ++c) rest[r][c] = m[r + (r >= row)][c + (c >= column)];
  }
  return (row + column) % 2 ? -determinant(rest) : determinant(rest);
}

template <int N>
INLINE Doubles determinant(const Doubles (&m)[N][N]) {
  if constexpr (N == 1) {
    return m[0][0];
  } else {
    Doubles sum = m[0][0] * cofactor(m, 0, 0);
    UNROLL for (int c = 1; c < N; ++c) sum += m[0][c] * cofactor(m, 0, c);
    return sum;
  }
}

// The sum of the magnitudes of the determinant's terms.
template <int N>
INLINE Doubles permanent(const Doubles (&m)[N][N]) {
  if constexpr (N == 1) {
    return abs(m[0][0]);
  } else {
    Doubles sum{}, rest[N - 1][N - 1];
    UNROLL for (int column = 0; column < N; ++column) {
      UNROLL for (int r = 0; r < N - 1; ++r) {
        UNROLL for (int c = 0; c < N - 1; ++c) rest[r][c] = m[r + 1][c + (c >= column)];
      }
      sum += abs(m[0][column]) * permanent(rest);
    }
    return sum;
  }
}

template <int N>
INLINE void adjugate(const Doubles (&m)[N][N], Doubles (&out)[N][N]) {
  UNROLL for (int e = 0; e < N * N; ++e) out[e / N][e % N] = cofactor(m, e % N, e / N);
}

}  // namespace
}  // namespace torchpersp
